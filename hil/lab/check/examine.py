"""Runs a check from start to end, and leaves every transmitter off."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from hil.backends import backend_for
from hil.backends.base import Backend
from hil.lab.check import radios
from hil.lab.check.findings import Findings, Spectra
from hil.launch.launcher import Launcher
from hil.launch.run import prepared
from hil.process.progress import Interrupted, Notice, Result, Status
from hil.runs.output import remove_run
from hil.runs.writing.recorder import Recorder
from testbed.errors import InputError, RunError
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES, FilterSettings
from testbed.inputs.recorded import resolved
from testbed.payload import require_tracking
from testbed.radio.drivers import reserved
from testbed.recording import format as fmt
from testbed.recording.writer import create_run

_NEVER = 1e6  # s


def examine(
    experiment: Experiment, out: Path | None, interrupted: Interrupted
) -> tuple[Findings, Spectra | None, Path]:
    """The findings, the spectra if the bench got to stream, and the new folder for them."""
    require_tracking(experiment)
    backend = backend_for(experiment)
    backend.require_agents("radios to check", "--backend pluto, virtual or loopback")
    backend.experiment = replace(prepared(without_user_code(experiment)), steps=None)
    found = list(map(radios.visit, drivers := backend.radios()))
    answering = [driver for driver, radio in zip(drivers, found, strict=True) if not radio.error]
    with reserved(answering):
        existed = out is not None and out.exists()
        folder = create_run(experiment, out)
        findings, spectra = Findings(radios=found), None
        try:
            if answering == drivers and not interrupted():
                findings, spectra = _stream(backend, folder, interrupted)
                findings.radios = findings.radios or found
        except InputError:
            remove_run(folder, keep_folder=existed)
            raise
        finally:
            still_on = radios.silence_all(answering)
    findings.warnings += still_on
    for text in still_on:
        Recorder(folder, lambda who, status: None).warn(text)
    if interrupted() and not findings.nodes:
        remove_run(folder, keep_folder=existed)
        raise RunError("\n".join(["the check was interrupted", *findings.warnings]))
    for name in (fmt.HEADER, fmt.TRUTH, fmt.PROVENANCE):  # the folder is not a run's
        (folder / name).unlink(missing_ok=True)
    return findings, spectra, folder


def without_user_code(experiment: Experiment) -> Experiment:
    """The same bench, tracking a generated process for as long as the check likes."""
    policy, process = experiment.policy, experiment.process
    with suppress(InputError):  # the table may be on another host, and only says if theta is real
        process = resolved(experiment).process
    return replace(
        experiment,
        steps=None,
        process=replace(process, source=None, readings=None, column=None, by=None),
        filter=FilterSettings(),
        air=replace(experiment.air, access="coherent"),  # which shows all that either needs
        policy=policy if policy.kind in POLICIES else replace(policy, kind="sum-power", options={}),
        fc=replace(experiment.fc, lock_timeout=_NEVER),
        nodes=tuple(replace(node, sensor=None) for node in experiment.nodes),
    )


def _stream(
    backend: Backend, folder: Path, interrupted: Interrupted
) -> tuple[Findings, Spectra | None]:
    values: dict[str, Any] = {}
    warnings, failure = [], ""

    def listen(who: str, status: Status) -> None:
        if isinstance(status, Result):
            values.update(status.values)
        elif isinstance(status, Notice) and status.event.kind == fmt.EventKind.WARNING:
            warnings.append(status.event.text)

    try:
        Launcher(backend, folder, Recorder(folder, listen), interrupted).run(
            center="hil.lab.check.role"
        )
    except RunError as error:
        failure = str(error)
    findings = msgspec.convert(values.get("findings", {}), Findings)
    findings.error, findings.warnings = failure, warnings
    return findings, msgspec.convert(values.get("spectra"), Spectra | None)
