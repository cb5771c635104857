"""Runs a check from start to end, and leaves every transmitter off."""

from collections import Counter
from pathlib import Path

import msgspec
from msgspec.structs import replace

from hil.backends.inventory import take_inventory
from hil.backends.radios import Radios
from hil.lab.check.findings import Findings, Radio, Spectra
from hil.lab.check.hosts import Probes
from hil.lab.plain import streaming_backend
from hil.launch.launcher import Launcher
from hil.process.progress import Interrupted, Notice, Result, Status
from hil.runs.output import is_there, remove_run
from hil.runs.writing.recorder import Recorder
from testbed.errors import EmergencyStop, InputError, RunError, TestbedError
from testbed.experiment import Experiment
from testbed.payload import require_tracking
from testbed.recording import format as fmt
from testbed.recording.format import Event
from testbed.recording.writer import create_run

_SESSION = "hil.lab.check.session:Checking"


class Examined(msgspec.Struct):
    """What the fusion center's process measured in a check, as it is sent to the launcher."""

    findings: Findings
    spectra: Spectra | None = None  # None if the bench never streamed
    span: tuple[float, float] | None = None  # the streams' start and end, by `time.monotonic`


def examine(
    experiment: Experiment, out: Path | None, interrupted: Interrupted, capture: bool = False
) -> tuple[Examined, Experiment, Path, list[str]]:
    """Measure the bench. Gives the measurements, the experiment with the `fc.rx_gain` that was
    used, the new folder for the results, and closing notes on the state of the transmitters.

    The folder gets radios.json, and with `capture` all the samples that were received.
    """
    require_tracking(experiment)
    backend = streaming_backend(experiment, "radios to check")
    with Radios(backend.radios()) as radios:
        found = identified(radios)
        radios.reserve()
        collector = _Collector()
        for event in (*radios.warnings, *backend.fit_gain()):
            collector.warn(event)
        fc = replace(experiment.fc, rx_gain=backend.experiment.fc.rx_gain)
        experiment = replace(experiment, fc=fc)
        existed = is_there(out)
        folder = create_run(experiment, out)
        log = Recorder(folder, collector.listen)
        probes = Probes(experiment, backend.hosts().values())
        try:
            if radios.absent or interrupted():
                # A Pluto boots with its carrier on, so even radios that were not used are silenced.
                for event in radios.turn_off():
                    log.event(event)
                take_inventory(radios).save(folder)
            else:
                with probes:
                    launcher = Launcher(backend, radios, folder, log, interrupted)
                    launcher.run(capture, _SESSION, inventory=True)
        except (InputError, EmergencyStop):
            remove_run(folder, keep_folder=existed)
            raise
        except RunError as error:
            collector.examined.findings.error = str(error)
    findings = collector.examined.findings
    findings.radios, findings.warnings = findings.radios or found, collector.warnings
    # The launcher and the fusion center may both have seen a dropout, so the higher count is used.
    dropouts = collector.absences | Counter({node.name: node.dropouts for node in findings.nodes})
    findings.hosts = probes.links(dropouts, collector.examined.span)
    if interrupted() and not findings.nodes:
        remove_run(folder, keep_folder=existed)
        raise RunError("\n".join(["the check was interrupted", *findings.warnings]))
    header = msgspec.json.decode((folder / fmt.HEADER).read_bytes(), type=fmt.Header)
    findings.created, findings.versions = header.created, header.versions
    # The run header and the truth are removed, or the check's folder would be taken for a run's.
    for name in (fmt.HEADER, fmt.TRUTH):
        (folder / name).unlink(missing_ok=True)
    return collector.examined, experiment, folder, radios.closing_notes()


def identified(radios: Radios) -> list[Radio]:
    """Ask each radio for its model, firmware and serial, or note its error. Nothing is changed."""
    found = []
    for driver, info in zip(radios.drivers, radios.identify(), strict=True):
        found.append(radio := Radio(label=driver.label, uri=driver.address))
        if isinstance(info, TestbedError):
            radio.error = str(info)
        else:
            radio.model, radio.firmware = info.model, info.firmware
            radio.serial, radio.xo_correction = info.serial, info.xo_correction
    return found


class _Collector:
    """Keeps the newest result of the check's session, and each warning once."""

    def __init__(self) -> None:
        self.examined = Examined(Findings())
        self.warnings: list[str] = []
        self.absences: Counter[str] = Counter()  # how often each node's host stopped answering

    def listen(self, who: str, status: Status) -> None:
        if isinstance(status, Result):
            self.examined = status.read(Examined)
        elif isinstance(status, Notice) and status.event.is_warning:
            self.warn(status.event)

    def warn(self, event: Event) -> None:
        if event.message not in self.warnings:
            self.warnings.append(event.message)
        if event.node and event.code == "host_away":
            self.absences[event.node] += 1
