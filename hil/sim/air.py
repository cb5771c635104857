"""The physics of a simulated bench: its radios, the channels between them, and their faults.

Nothing here knows a wall clock or a socket. `hil.backends.loopback.lockstep` and
`hil.sim.pacing` decide when time advances.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hil.process.jobs import Impair
from hil.sim.clock import Clock
from hil.sim.fading import ChannelSource, Fading
from hil.sim.faults import FC, ScheduledFault, command_delay, schedule_faults
from hil.sim.kernels import KNOT, spaced
from hil.sim.levels import Levels
from hil.sim.propagation import Propagation, digitise, quantise
from hil.sim.queues import Gap
from hil.sim.radio import Captured, SimRadio
from hil.sim.truth import Probe, Truth
from hil.sim.wideband import Path
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.experiment.makes import make_of
from testbed.experiment.schema import DEFAULT_RX_GAIN, DEFAULT_TX_GAIN
from testbed.experiment.sharing import has_shared_radio, radio_numbers, transmitters
from testbed.frame import IF, Layout
from testbed.payload import payload_of
from testbed.radio.interface import LEAST_TX_GAIN, round_tx_gain
from testbed.seeds import complex_normal, stream

_PIECE = 8192  # the most samples that the air simulates at a time
# `_CABLE_PATH` is the gain from a radio's DAC through a cable to its own ADC, in counts per count
# at the default gain settings. It assumes that full scale is 7 dBm at a TX gain of 0 dB with no
# FIR, and that 0 dBm fills the ADC at an RX gain of 0 dB.
_CABLE_PATH = 10 ** ((7 + DEFAULT_TX_GAIN + DEFAULT_RX_GAIN) / 20)
# Two antennas side by side are taken to lose 20 dB more than a cable.
# A radio's own signal can therefore clip its receiver at a high RX gain.
SELF_PATH = _CABLE_PATH * 10 ** (-20 / 20)
_FADE_EDGE = 0.01  # s over which an injected fade sets in, and over which it ends
_INTERFERER_HOLD = 8  # samples in one symbol of injected interference, which fills 1/8 of the band
_FORGET_EVERY = 0.03  # s between two clear-outs of the simulated air's history
_PLAN_AHEAD = 0.5  # s by which faults are planned ahead of the transmit queue


class _Coupling(NamedTuple):
    """The gains from each transmitting radio to one receiving radio."""

    senders: list[int]
    # `gains` is in ADC counts per DAC count, as [antennas, senders, intervals], with one interval
    # for each 128 samples, or only one if the channels are constant.
    gains: Complex
    magnitudes: Real  # [antennas, nodes]: the true channels' magnitudes, in the paper's units


class Medium:
    """A bench's simulated radios and the air between them, which turns sent samples into received
    samples.

    `trace` replaces the generated fading. `radios` has each agent's radio, the fusion center's
    first. A shared radio appears there several times, and has the clock and the path of its first
    agent.
    """

    def __init__(
        self,
        experiment: Experiment,
        trace: ChannelSource | None = None,
        on_truth: Callable[[Truth], None] = lambda truth: None,
        on_fault: Callable[[ScheduledFault], None] = lambda fault: None,
    ) -> None:
        self.experiment = experiment
        self.layout = Layout(experiment.air, len(experiment.nodes))
        self.levels = Levels(experiment, self.layout)
        numbers = radio_numbers(experiment)
        self._distinct = {i: _make_radio(experiment, i) for i in dict.fromkeys(numbers)}
        self.radios = [self._distinct[number] for number in numbers]
        # `_transmitters` maps each node's number to the transmitter that the node uses.
        self._transmitters = {i + 1: x for x in transmitters(experiment) for i in x.nodes}
        self._on_fc = next((x for x in self._transmitters.values() if x.receives), None)
        self.faults: list[ScheduledFault] = []  # the faults planned or in force, in true time
        payload = payload_of(experiment)
        self.radios[FC].rx.antennas = antennas = experiment.fc.antennas
        self.probe = Probe(
            self.layout, on_truth, payload.uses_subcarriers, has_shared_radio(experiment), antennas
        )
        self._channels = trace or Fading(experiment)
        self._from_step_0 = trace is not None
        # The radios' filters are simulated in full only with echoes or subcarriers. For a narrow
        # band they act as a pure delay, which is far quicker to simulate.
        wide = experiment.simulator.echoes or payload.uses_subcarriers
        # `each` lists the antennas that need a frequency response of their own. Without echoes, one
        # serves them all.
        each = range(antennas if experiment.simulator.echoes else 1)
        paths = [[Path(experiment, node, a) for a in each] for node in range(self.layout.nodes)]
        self._at_if = np.array(
            [[abs(x.response(np.array([IF]))[0]) for x in row] for row in paths]
        ).T
        firsts = [x.number for x in self._transmitters.values()] if wide else []
        by_radio = {self.radios[number]: paths[number - 1] for number in firsts}
        self._propagation = Propagation(stream(experiment.seed, "phase noise"), by_radio)
        self._interferer = stream(experiment.seed, "interference")
        # Signals that do not come from a node (interference and the radio's own leakage) reach each
        # antenna with a different random phase.
        turns = stream(experiment.seed, "antenna phases").random(antennas - 1)
        self._antenna_phases = np.exp(2j * np.pi * np.append(0.0, turns))
        self._on_fault = on_fault
        self._schedule = schedule_faults(experiment, self.layout)
        self._next_fault = next(self._schedule, None)
        self.has_faults = self._next_fault is not None
        self._unannounced: list[ScheduledFault] = []
        self._forgotten = 0.0
        # `_still` caches the last gains between the radios, with the settings that gave them. It is
        # used only while the channels are constant.
        self._still: tuple[list[object], _Coupling] | None = None
        air = experiment.air
        queued = (air.tx_buffers + 5) * air.block
        queued += max(radio.make.host_queue + radio.make.radio_queue for radio in self.radios)
        self._queue_time = queued / air.sample_rate + self.layout.duration

    def tune(self, index: int, time: float) -> None:
        """Set a radio up as its driver would, with its transmitter powered down."""
        experiment, air = self.experiment, self.experiment.air
        settings = self.radios[index].settings
        if index == FC and self._on_fc and settings.tx_lo == settings.rx_lo == air.carrier:
            # A shared radio is not tuned again, which would turn its nodes' transmitter off.
            return
        gain = experiment.nodes[index - 1].tx_gain if index else LEAST_TX_GAIN
        rx_gain = experiment.fc.rx_gain
        if not self.radios[index].make.capabilities.rx_gain_steps:
            rx_gain = round(rx_gain)  # The Pluto driver sets whole decibels.
        self.radios[index].configure(
            time,
            sample_rate=air.sample_rate,
            tx_lo=air.carrier,
            rx_lo=air.carrier,
            tx_on=False,
            tx_gain=round_tx_gain(gain),
            fir_gain=self.levels.fir_gain,
            rx_gain=rx_gain,
            agc=False,
            dds=False,
        )

    def capture(self, radio: SimRadio, until: float, partly: bool = False) -> None:
        """Fill a radio's receive buffers with samples up to the true time `until`, in seconds.

        A block that is not complete by then is left for later, unless `partly` is set.
        """
        rx, now = radio.rx, math.floor(radio.index(until) + 1e-3)
        while rx.open and rx.has_room(now):
            end = rx.block_end()
            if end > now and not partly and now - rx.next < _PIECE:
                return
            count = min(end, now, rx.next + _PIECE) - rx.next
            if count <= 0:
                return
            if not rx.captured:
                rx.filling = Captured(start=radio.time(rx.next))
            self._receive(radio, rx.next, count, rx.filling)
            rx.next, rx.captured = rx.next + count, (rx.captured + count) % rx.block
            if not rx.captured:
                rx.filling.end = radio.time(rx.transfer_end(rx.next))
                rx.ready.append(rx.filling)

    def deliver(self, radio: SimRadio) -> np.ndarray:
        """Take the oldest full block from a radio's receive queue.

        The block is int16 [block, 2 * antennas], with the I and the Q of each antenna in turn.
        """
        block = radio.rx.ready.popleft()
        radio.rx.waiting = False
        if radio is self.radios[FC]:
            self.probe.take(block)
        return block.iq

    def plan(self, now: float) -> None:
        """Put into effect the injected faults that begin soon after the true time `now`.

        Nothing is done before step 0, because the faults' times count from there.
        """
        origin = self.probe.first_data
        if origin is None:
            return
        horizon = now + self._queue_time + _PLAN_AHEAD
        while self._next_fault and origin + self._next_fault.start < horizon:
            # A fault begins no sooner after step 0 than the transmit queue is long, because samples
            # that were already queued can no longer be changed.
            start = origin + max(self._next_fault.start, self._queue_time)
            self._install(replace(self._next_fault, start=start))
            self._next_fault = next(self._schedule, None)

    def announce(self, now: float) -> None:
        """Report each fault that has begun to `on_fault`, with its time counted from step 0."""
        while self._unannounced and self._unannounced[0].start <= now:
            fault = self._unannounced.pop(0)
            self._on_fault(replace(fault, start=fault.start - (self.probe.first_data or 0.0)))

    def in_force(self, radio: int, time: float, *kinds: str) -> ScheduledFault | None:
        """Give a fault of one of `kinds` that affects an agent at a true time, or None."""
        for fault in self.faults:
            if fault.kind in kinds and fault.start <= time < fault.end and self._hits(fault, radio):
                return fault
        return None

    def kills_process(self, node: int, time: float) -> ScheduledFault | None:
        """Give the `node-dies` fault that kills the process of node number `node` at a true time,
        or None.

        A node that shares its radio is never killed, since other nodes run in its process.
        """
        is_alone = len(self._transmitters[node].nodes) == 1
        return self.in_force(node, time, "node-dies") if is_alone else None

    def impairment(self, node: int, time: float) -> Impair:
        """Give what the faults in force do to a node: delay or lose its commands, or mute it. A
        fault that kills the node's whole process is not included."""
        delay = command_delay(self.faults, node, time)
        dead = self.in_force(node, time, "node-dies") and not self.kills_process(node, time)
        return Impair(node, delay if delay < math.inf else None, bool(dead))

    def _hits(self, fault: ScheduledFault, agent: int) -> bool:
        """Whether a fault affects an agent. `node-dies` affects one node, `stall` all the nodes of
        one process, and any other fault every agent on the radio."""
        if fault.kind == "node-dies":
            return fault.radio == agent
        if fault.kind == "stall":
            return self._transmitters.get(fault.radio) is self._transmitters.get(agent)
        return self.radios[fault.radio] is self.radios[agent]

    def forget(self, time: float) -> None:
        """Free the stored clock errors and sent samples from before the true time `time`, except
        those that a receiver still needs.
        """
        if time < self._forgotten + _FORGET_EVERY:
            return
        self._forgotten = time
        for radio in self._distinct.values():
            if radio.rx.open:
                time = min(time, radio.time(radio.rx.next))
        time -= 0.01
        for radio in self._distinct.values():
            radio.clock.forget(time)
            radio.tx.forget(int(radio.index(time)))
        self.faults = [fault for fault in self.faults if fault.end > time - 1]

    def _install(self, fault: ScheduledFault) -> None:
        radio, carrier = self.radios[fault.radio], self.experiment.air.carrier
        if fault.kind in ("underflow", "overflow"):
            queue = radio.tx if fault.kind == "underflow" else radio.rx
            queue.gaps.append(Gap(int(radio.index(fault.start)), int(fault.size), fault.flag))
        elif fault.kind == "phase-step":
            radio.clock.step(fault.start, seconds=fault.size / 360 / carrier)
        elif fault.kind == "frequency-step":
            radio.clock.step(fault.start, frequency=fault.size / carrier)
        self.faults.append(fault)
        self._unannounced.append(fault)

    def _receive(self, rx: SimRadio, first: int, count: int, block: Captured) -> None:
        """Make a radio's `count` samples from its index `first` on, and add them to `block`."""
        antennas = rx.rx.antennas
        if rx.settings.loopback:
            # In digital loopback, the first transmitter's samples come back on the first receiver,
            # and any other receiver gives zeros.
            looped = quantise(rx.dac(first, first + count))
            block.pieces.append(np.pad(looped, ((0, 0), (0, 2 * antennas - 2))))
            return
        knots = -(-count // KNOT)
        times = spaced(rx.time(first), rx.time(first + knots * KNOT), knots)
        total = np.zeros((antennas, knots * KNOT), np.complex64)
        signal, listener = total[:, :count], self.radios.index(rx)
        # A radio's receivers beyond the experiment's number of antennas are unconnected, and give
        # only their own noise.
        connected = min(antennas, self.experiment.fc.antennas if listener == FC else 1)
        senders, gains, magnitudes = self._coupling(listener, times)
        if senders and rx.settings.rx_on:
            radios = [self.radios[i] for i in senders]
            arrivals = self._propagation.carry(radios, rx, times, gains, total[:connected])
            if listener == FC and rx.rx.block == self.experiment.air.block:
                rows = [i or self._on_fc.number for i in senders] if self._on_fc else senders
                self.probe.hear(block, rows, rx.rx.captured, arrivals[..., :count])
        if listener == FC:
            self._interfere(signal[:connected], first, times)
            block.channels = magnitudes
        bandwidth = rx.settings.sample_rate / self.experiment.air.sample_rate
        noise = self.levels.thermal_noise * bandwidth
        # After a gap in reception, the automatic gain is first set to suit the signal, because a
        # real one would have settled during the gap.
        if rx.settings.agc and rx.rx.heard_until != first:
            before = rx.rx_amplitude
            rx.control_gain(signal[0], noise)
            signal *= rx.rx_amplitude / before
        noises = [noise] * antennas
        if antennas == 2 and rx.settings.second_rx_gain is not None:
            factor = rx.second_receiver_factor(signal[1], noise)
            signal[1] *= factor
            noises[1] *= factor**2
        each = [digitise(rx, *row) for row in zip(signal, noises, strict=True)]
        block.pieces.append(each[0] if antennas == 1 else np.hstack(each))
        rx.rx.heard_until = first + count
        if rx.settings.agc:
            rx.control_gain(signal[0], noise)

    def _coupling(self, listener: int, times: Real) -> _Coupling:
        """The gains from every transmitter to one radio, for each interval between the `times`.

        The result is cached for as long as the channels and the radios' settings stay the same.
        """
        rx = self.radios[listener]
        fades = [u for u in self.faults if u.kind == "fade" and u.start < times[-1]]
        still = self._channels.frozen and not fades
        state = [listener, rx.rx.gain, *[radio.settings for radio in self._distinct.values()]]
        if still and self._still and self._still[0] == state:
            return self._still[1]
        middles = times[:-1] + (times[1] - times[0]) / 2
        channels = self._channels_at(middles[:1] if still else middles, fades)
        levels = np.array([tx.tx_amplitude for tx in self.radios]) * rx.rx_amplitude
        senders = [
            i for i, tx in self._distinct.items() if tx.settings.tx_on or tx.settings.calibrating
        ]
        gains = (self._paths(listener, channels) * levels).transpose(1, 2, 0)[:, senders]
        scale = self.levels.counts_per_unit(1.0) / self.levels.counts_per_unit(rx.rx_amplitude)
        scale /= self.levels.fir_gain
        magnitudes = abs(channels[len(channels) // 2]) * self._at_if * levels[1:] * scale
        coupling = _Coupling(senders, np.ascontiguousarray(gains), magnitudes)
        self._still = (state, coupling) if still else None
        return coupling

    def _channels_at(self, times: Real, fades: list[ScheduledFault]) -> Complex:
        """Give the channels at `times` with the injected fades applied, as
        [times, antennas, nodes].

        For nodes on the fusion center's own radio, the value is a factor on that radio's leakage
        from TX to RX.
        """
        origin = (self.probe.first_data or times[-1]) if self._from_step_0 else 0.0
        channels = self._channels.at(times - origin).reshape(len(times), -1, self.layout.nodes)
        if own := self._on_fc:
            channels = channels.copy()
            channels[..., own.nodes[0]] = len(own.nodes) if self.experiment.emulates else 1
        for fade in fades:
            depth = np.clip(np.minimum(times - fade.start, fade.end - times) / _FADE_EDGE, 0, 1)
            channels = channels.copy()
            node = self._transmitters[fade.radio].nodes[0]
            channels[..., node] *= 10 ** (-fade.size * depth[:, None] / 20)
        return channels

    def _paths(self, listener: int, channels: Complex) -> Complex:
        """Give the gain from each radio's DAC to the listener's ADC, as [times, antennas, radios],
        in ADC counts per DAC count at the default gain settings."""
        paths = np.empty((*channels.shape[:2], len(self.radios)), complex)
        paths[..., 1:] = channels * self.levels.paths
        # Channels are taken to be reciprocal. The path between two nodes is not modelled, so it is
        # given the fusion center's channel to the node with the higher number.
        if listener != FC:
            paths[..., :listener] = paths[..., listener, None]
        own = _CABLE_PATH if self.experiment.simulator.self_cable else SELF_PATH
        paths[..., listener] = own * self._antenna_phases
        if listener == FC and self._on_fc:
            paths[..., FC] *= channels[..., self._on_fc.nodes[0]]
        return paths

    def _interfere(self, signal: Complex, first: int, times: Real) -> None:
        """Add any interference to `signal` [antennas, samples], which starts at index `first`."""
        for burst in self.faults:
            if burst.kind == "interference" and burst.start < times[-1] and burst.end > times[0]:
                n = np.arange(signal.shape[1])
                instants = times[0] + n * (times[1] - times[0]) / KNOT
                symbols = complex_normal(self._interferer, len(n) // _INTERFERER_HOLD + 1)
                power = self.levels.thermal_noise * 10 ** (burst.size / 10) / _INTERFERER_HOLD
                wave = symbols[n // _INTERFERER_HOLD] * np.exp(2j * np.pi * (IF * (first + n) % 1))
                on = (instants >= burst.start) & (instants < burst.end)
                wave = on * wave * math.sqrt(power) * self.radios[FC].rx_amplitude
                signal += self._antenna_phases[: len(signal), None] * wave


def _make_radio(experiment: Experiment, index: int) -> SimRadio:
    sim, node = experiment.simulator, experiment.nodes[index - 1] if index else None
    own = node.clock_allan_deviation if node else None
    rng = stream(experiment.seed, "radio", index)
    make, draw = make_of(experiment, index), rng.uniform(-1, 1)
    least, most = make.crystal
    offset = math.copysign(least + abs(draw) * (most - least), draw) * sim.clock_ppm * 1e-6
    allan = sim.clock_allan_deviation if own is None else own
    drift = stream(experiment.seed, "drift", index).uniform(-1, 1) * sim.clock_drift * 1e-9
    clock = Clock(offset, allan, stream(experiment.seed, "clock", index), drift)
    return SimRadio(node.name if node else "fc", clock, rng, make)
