"""Decides which keys a replay may change, namely those that did not affect the transmitted
signals.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from testbed.errors import InputError
from testbed.experiment import Experiment, changed_keys, override
from testbed.experiment.schema import KALMAN

_FREE = ("receiver.", "filter.", "expect.", "steps", "air.guard")
_ALLOWED = "A replay can change receiver.*, filter.*, air.guard, expect.* and steps"
_ADVICE = {
    "process.alpha": "To change what the filter believes, set filter.alpha",
    "process.variance": "To change what the filter believes, set filter.variance",
    "fc.noise_variance": "The receiver measures its own noise, so no estimate would change",
    "policy": "To try another policy on this air, use `testbed run --channels RUN`",
}
# The keys for the backend, the simulator, security, files and addresses say only where a run took
# place, so they may differ between the user's experiment file and a capture.
_SETTING = (
    "backend",
    "simulator.",
    "security.",
    "process.source",
    "process.readings",
    "fc.listen",
    "fc.feed",
)
_SETTING_ENDS = (".radio", ".host", "_timeout")


def changed(experiment: Experiment, overrides: Sequence[str]) -> Experiment:
    """Give the experiment with a replay's `--set` `overrides` applied.

    A key that would have changed the transmitted signals raises InputError.
    """
    # The original run's `expect` limits are dropped, because they do not apply to a replay.
    experiment = override(replace(experiment, expect={}), [])
    new = override(experiment, overrides)
    for key in changed_keys(experiment, new):
        if not key.startswith(_FREE):
            advice = _ADVICE.get(key) or _ADVICE.get(key.partition(".")[0]) or _ALLOWED
            raise InputError(f"--set {key}: that would have changed what was sent. {advice}")
    return new


def with_kalman_filter(stored: Experiment) -> Experiment:
    """Give a stored experiment with the built-in Kalman filter in the place of the user's
    estimator, because code that a stored run names is never imported.
    """
    return replace(stored, filter=replace(stored.filter, kind=KALMAN, options={}))


def keeping_options(base: Experiment, stored: Experiment, overrides: Sequence[str]) -> Experiment:
    """Apply the `--set` `overrides` to `base`. If they name the stored run's estimator again, that
    estimator keeps its stored options."""
    new, kind = changed(base, overrides), stored.filter.kind
    if new.filter.kind != kind or base.filter.kind == kind:
        return new
    kept = replace(base.filter, kind=kind, options=stored.filter.options)
    return changed(replace(base, filter=kept), overrides)


def for_capture(stored: Experiment, own: Experiment | None, overrides: Sequence[str]) -> Experiment:
    """Give the experiment to replay a capture with.

    It is the `stored` one, with the receiver and filter of the user's `own` file, and the `--set`
    `overrides`.
    """
    base = with_kalman_filter(stored)
    if own:
        if own.process.real is None:  # The original run worked `process.real` out from its table.
            own = replace(own, process=replace(own.process, real=stored.process.real))
        for key in changed_keys(stored, own):
            if not (key.startswith(_FREE + _SETTING) or key.endswith(_SETTING_ENDS)):
                raise InputError(
                    f"{key} in the experiment file is not the capture's, and would have changed "
                    "what was sent. Leave the file out: this capture holds its own"
                )
        air = replace(stored.air, guard=own.air.guard)
        base = replace(
            stored, receiver=own.receiver, filter=own.filter, air=air, location=own.location
        )
    new = keeping_options(base, stored, overrides)
    if stored.steps and (new.steps or 0) > stored.steps:
        raise InputError(f"--set steps: the captured run had {stored.steps}; give that or fewer")
    return replace(new, steps=new.steps or stored.steps)
