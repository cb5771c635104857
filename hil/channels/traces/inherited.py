"""Makes a stored run's experiment safe to run again, on the channels that the run recorded."""

from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from hil.runs.reading.records import Records
from testbed.errors import InputError
from testbed.experiment import Experiment, override
from testbed.experiment.schema import CONTROLS, KALMAN, POLICIES, Channels, Security

# `_UNNAMED` is a placeholder for a stored run's custom policy, which must not be imported. If the
# user names no policy in its place, the run is refused.
_UNNAMED = "__stored__:code"
# Fades, phase steps and frequency steps are already part of a run's recorded channels, so they are
# not injected again when those channels are replayed.
_IN_THE_TRACE = ("fade", "phase-step", "frequency-step")


def inherited(folder: Path, overrides: Sequence[str]) -> tuple[Experiment, list[str]]:
    """Give the experiment of the run in `folder` with `overrides` applied, and warnings about what
    could not be kept.

    The stored code, radios, addresses and security keys are dropped, because a run directory may
    come from anyone.
    """
    run = Records(folder)
    stored, warnings = run.experiment, []
    base = _simulated(stored, run.steps or None)
    if any(node.sensor for node in stored.nodes):
        warnings.append(
            f"{folder} read real sensors, which are not imported: this run tracks a generated "
            "process instead. Give the experiment file to read them"
        )
    if stored.policy.kind not in POLICIES:
        base = replace(base, policy=replace(base.policy, kind=_UNNAMED, options={}))
    if stored.filter.kind != KALMAN:
        base = replace(base, filter=replace(base.filter, kind=KALMAN, options={}))
    if stored.sums.control not in CONTROLS:
        base = replace(base, sums=replace(base.sums, control="inversion", options={}))
    named = override(base, overrides)
    if named.policy.kind == _UNNAMED:
        raise InputError(
            f"{folder} ran the policy {stored.policy.kind}, and code that only a run directory "
            "names is never imported. Name a policy with --set policy.kind=..., or give the "
            "experiment file"
        )
    if stored.filter.kind not in (KALMAN, named.filter.kind):
        warnings.append(
            f"{folder} ran the estimator {stored.filter.kind}, and this run uses "
            f"{named.filter.kind}. To use it again, name it with --set filter.kind=..."
        )
    if named.sums.control == stored.sums.control:
        base = replace(base, sums=stored.sums)
    elif stored.sums.control not in CONTROLS:
        warnings.append(
            f"{folder} had the control {stored.sums.control}, and this run has "
            f"{named.sums.control}. To use it again, name it with --set sums.control=..."
        )
    # A policy or estimator that the user names again keeps its stored options.
    for section in ("policy", "filter"):
        if getattr(named, section).kind == getattr(stored, section).kind:
            base = replace(base, **{section: getattr(stored, section)})
    return override(base, overrides), warnings


def _simulated(stored: Experiment, steps: int | None) -> Experiment:
    simulator, real = stored.simulator, not stored.uses_simulator
    faults = tuple(fault for fault in simulator.faults if fault.kind not in _IN_THE_TRACE)
    return replace(
        stored,
        steps=steps,
        backend="loopback" if real else stored.backend,
        # The recorded channels already include the loss from sharing radios, so sharing is turned
        # off.
        air=replace(stored.air, share_radios=False),
        fc=replace(stored.fc, radio=None, listen=None, feed=None),
        nodes=tuple(replace(node, radio=None, host=None, sensor=None) for node in stored.nodes),
        simulator=replace(simulator, channels=Channels(), faults=() if real else faults),
        security=Security(),
        # The recorded run's pass/fail limits are dropped, since the new run may try another policy.
        expect={},
    )
