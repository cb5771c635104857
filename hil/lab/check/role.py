"""The fusion center's session for the check: it leads the stages, and measures what it heard."""

import time
from contextlib import suppress

from msgspec.structs import replace

from fc.center import FrameResult, FusionCenter
from hil.backends.base import Backend
from hil.backends.radios import Radios
from hil.lab.check.examine import Examined, identified
from hil.lab.check.findings import Findings, Radio
from hil.lab.check.measure import measure
from hil.lab.check.sequence import CheckSequence
from hil.launch.fc_role import Session
from hil.process.progress import Result
from hil.sim.settings import usb_times
from testbed.errors import RadioError

_BUFFERS = 10  # With so many buffers, eight blocks can be timed without waiting for the air.


class Checking(Session[FrameResult]):
    """Times the radios' transfers, runs a CheckSequence, and reports an `Examined` result."""

    real_paths = True

    def make_hub(self) -> FusionCenter:
        self._sequence = CheckSequence(self.experiment, self.capabilities[0], self.capture())
        self._radios = _timed(self.backend)
        # The radios' rows are sent at once, so that they survive a failure of the streams.
        self.notify(Result.of(Examined(Findings(radios=self._radios))))
        return self._sequence.center

    def on_frame(self, result: FrameResult | None) -> None:
        self._sequence.step()

    def is_done(self) -> bool:
        return self._sequence.done

    def finish(self) -> None:
        """Measure what the sequence kept, and send the findings to the launcher."""
        sequence, radios = self._sequence, self._radios
        if not sequence.done:
            return
        span = (sequence.began[1], time.monotonic()) if sequence.began else None
        findings, spectra = measure(sequence) if sequence.began else (Findings(), None)
        findings.radios = radios
        for number, node in enumerate(findings.nodes, start=1):
            if number in self.capabilities:
                node.least_tx_gain = self.capabilities[number].tx_gain[0]
        for radio, name in zip(radios, [None, *self.experiment.names], strict=True):
            radio.error = sequence.radio_errors.get(name, radio.error)
        for radio, member in zip(radios[1:], sequence.center.roster.members, strict=True):
            if member.first_heard is None and not radio.error:
                radio.error = (
                    f"{radio.label} never connected. Check fc.listen and security.keys, "
                    "or raise fc.connect_timeout"
                )
        self.notify(Result.of(Examined(findings, spectra, span)))


def _timed(backend: Backend) -> list[Radio]:
    """Every radio with its transfer times, the fusion center's first. The TX LOs stay off."""
    experiment, drivers = backend.experiment, backend.radios()
    simulated = [Radio(label=label, model="simulated") for label in backend.labels]
    radios = identified(Radios(drivers)) or simulated
    air = replace(experiment.air, tx_buffers=_BUFFERS, rx_buffers=_BUFFERS)
    with suppress(RadioError):  # The streams will meet the same failure, and report it.
        for i, radio in enumerate(radios):
            radio.attribute_time, radio.block_time = (
                drivers[i].transfer_times(air, backend.gains[i], transmits=i > 0)
                if drivers
                else usb_times(experiment.simulator)
            )
    return radios
