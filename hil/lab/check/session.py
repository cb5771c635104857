"""The fusion center's session for the check: it leads the stages, and measures what it heard."""

import time
from contextlib import suppress

from msgspec.structs import replace

from fc.center import FrameResult, FusionCenter
from hil.backends.base import Backend
from hil.backends.radios import Radios
from hil.lab.check.examine import Examined, identified
from hil.lab.check.findings import Findings, NodeFindings, Radio
from hil.lab.check.measure import measure
from hil.lab.check.queue import queued_samples
from hil.lab.check.sequence import CheckSequence
from hil.launch.fc_role import Session
from hil.process.progress import Result
from hil.sim.settings import usb_times
from testbed.errors import RadioError
from testbed.experiment.schema import Air
from testbed.experiment.sharing import nodes_label, transmitters
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import TIMED_BUFFERS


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
            drivers = self.backend.radios(number)
            radio_can = drivers[0].known_capabilities() if drivers else self.capabilities[number]
            _note_radio(node, radio_can, self.experiment.air)
        names, members = self.experiment.names, sequence.center.roster.members
        radios[0].error = sequence.radio_errors.get(None, radios[0].error)
        for radio, transmitter in zip(radios[1:], transmitters(self.experiment), strict=True):
            radio.error = sequence.radio_errors.get(names[transmitter.nodes[0]], radio.error)
            unheard = [names[i] for i in transmitter.nodes if members[i].first_heard is None]
            if unheard and not radio.error:
                radio.error = (
                    f"{nodes_label(unheard)} never connected. Check fc.listen and security.keys, "
                    "or raise fc.connect_timeout"
                )
        self.notify(Result.of(Examined(findings, spectra, span)))


def _note_radio(node: NodeFindings, radio: Capabilities, air: Air) -> None:
    """Add to a node's findings what the advice must know of its radio."""
    node.kind, node.least_tx_gain, node.tx_queue = radio.kind, radio.tx_gain[0], radio.tx_queue
    if radio.tx_queue and node.command_time is not None:
        # The command's time was estimated for a queue of `air.tx_buffers` blocks, so the rest of
        # this radio's own queue was counted as time that the command took.
        assumed = (air.tx_buffers - 1) * air.block
        node.command_time -= (
            queued_samples(node, air.block, air.tx_buffers) - assumed
        ) / air.sample_rate


def _timed(backend: Backend) -> list[Radio]:
    """Identify the receiver and then each transmitter, and time their transfers. Nothing is
    transmitted."""
    experiment, senders = backend.experiment, transmitters(backend.experiment)
    numbers, names = [0, *(x.number for x in senders)], experiment.names
    drivers = [driver for number in numbers for driver in backend.radios(number)]
    radios = identified(Radios(drivers)) or [
        Radio(label="", model=f"simulated {backend.capabilities(number).name}")
        for number in numbers
    ]
    radios[0].label, radios[0].both_ways = backend.labels[0], any(x.receives for x in senders)
    for radio, sender in zip(radios[1:], senders, strict=True):
        radio.label, radio.both_ways = (
            nodes_label([names[i] for i in sender.nodes]),
            sender.receives,
        )
    air = replace(experiment.air, tx_buffers=TIMED_BUFFERS, rx_buffers=TIMED_BUFFERS)
    with suppress(RadioError):  # The streams will meet the same failure, and report it.
        for i, (radio, number) in enumerate(zip(radios, numbers, strict=True)):
            radio.attribute_time, radio.block_time = (
                drivers[i].transfer_times(air, backend.gains[number], transmits=number > 0)
                if drivers
                else usb_times(experiment.simulator)
            )
    return radios
