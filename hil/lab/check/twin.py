"""Writes twin.yaml: an experiment on `loopback` that behaves like the bench that was measured.

The twin takes the user's own choices, such as the process and the policy, from the experiment.
Everything about the bench comes from the findings, even if the bench was itself simulated.
"""

import math
import statistics
import textwrap
from collections import defaultdict
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from hil.channels.emulation.described import simulated_paths
from hil.lab.check import thresholds
from hil.lab.check.diagnose import Cause, diagnose
from hil.lab.check.findings import Findings, Stability
from hil.lab.check.queue import times_of, usb_load
from hil.sim.air import _SELF_PATH as SELF_PATH
from hil.sim.fading import Fading
from hil.sim.levels import ROUNDING_NOISE, Levels
from hil.sim.radio import ADC_NOISE, DAC_FULL_SCALE
from testbed.errors import printable
from testbed.experiment import Experiment, loads
from testbed.experiment.keys import keys_of
from testbed.experiment.schema import (
    ASSUMED_FULL_SCALE,
    CHANNEL_KEYS,
    DEFAULT_RX_GAIN,
    DEFAULT_TX_GAIN,
    KALMAN,
    POLICIES,
    Fc,
    Node,
    Section,
    Simulator,
)
from testbed.experiment.sharing import has_shared_radio, nodes_label, transmitters
from testbed.experiment.writer import dumps_briefly
from testbed.frame import FULL_SCALE, Layout
from testbed.radio.capabilities import PLUTO
from testbed.radio.interface import round_tx_gain

_HEADING = (
    "The bench that `testbed check` measured, as a simulation. It names no real radio, host or "
    "key. Run it with `testbed run twin.yaml`."
)
_WIDTH = 100
_UNHEARD_SNR = 0.0  # dB that the pilots of a node get that was not heard
_WILD_CLOCK = 1e-7  # the Allan deviation that a crystal gets whose phase could not be followed
_SAME_CLOCK = 1.0  # Hz. Radios whose carriers are closer than this are taken to share a clock.
_MOST_OFFSET = 0.099  # of the sample rate: the simulator refuses a crystal that may be off by 0.1
_MOVING = 0.5  # dB rms from which a channel's movement is remarked on
_LEAST_ALLOWANCE = 1e-4  # s


def twin_text(experiment: Experiment, findings: Findings) -> str:
    """Give the text of twin.yaml for a bench that has streamed.

    Raises InputError if the simulator cannot play such a bench, as at a carrier that no Pluto has.
    """
    twin = _Twin(experiment, findings)
    lines = _comment(_HEADING)
    for line in ["backend: loopback", *dumps_briefly(twin.experiment).splitlines()]:
        for note in twin.notes.pop(line.partition(":")[0], []):
            lines += _comment(note)
        lines.append(line)
    for notes in twin.notes.values():  # These are about sections that have only their defaults.
        lines += [line for note in notes for line in _comment(note)]
    text = "\n".join(lines) + "\n"
    loads(text)
    return text


class _Twin:
    """Builds the twin as `experiment`, and as `notes` the comments for each top-level key."""

    def __init__(self, bench: Experiment, findings: Findings) -> None:
        self._bench, self._findings = bench, findings
        self._causes = diagnose(findings, bench.air.carrier).nodes
        self._layout = Layout(replace(bench.air, access="coherent"), len(bench.nodes))  # as checked
        self._radios = transmitters(bench)
        # One node stands for each radio that has another crystal than the fusion center's.
        self._crystals = [findings.nodes[x.nodes[0]] for x in self._radios if not x.receives]
        # Unless a radio is shared, `loopback` makes a described channel itself, and has no paths.
        self._is_described = bench.emulates and not has_shared_radio(bench)
        self.notes: dict[str, list[str]] = defaultdict(list)
        # Only the keys that are named here are taken over, so that no address or secret can be.
        self.experiment = Experiment(
            seed=bench.seed,
            steps=bench.steps,
            backend="loopback",
            process=bench.process,
            policy=bench.policy,
            air=replace(bench.air, emulate=bench.emulates and not self._is_described),
            fc=Fc(noise_variance=bench.fc.noise_variance, lock_timeout=bench.fc.lock_timeout),
            nodes=tuple(self._node(node) for node in bench.nodes),
            receiver=bench.receiver,
            filter=bench.filter,
            sums=bench.sums,
            expect=bench.expect,
        )
        self._leave_out_user_code()
        self._take_tables()
        self._name_shared_radios()
        self._set_noise()
        if bench.emulates:
            self._take_described_channels()
        if not self._is_described:
            self._set_levels()
        self._set_offsets()
        self._set_wander()
        self._set_times()
        self._note_troubles()

    def _node(self, node: Node) -> Node:
        return Node(
            name=node.name,
            tx_gain=node.tx_gain,
            full_scale=node.full_scale,
            noise_variance=node.noise_variance,
            power_limit=node.power_limit,
            column=node.column,
            offset=0.0 if node.sensor else node.offset,
        )

    def _change(self, section: str, **values: object) -> None:
        changed = replace(getattr(self.experiment, section), **values)
        self.experiment = replace(self.experiment, **{section: changed})

    def _change_node(self, index: int, **values: object) -> None:
        nodes = list(self.experiment.nodes)
        nodes[index] = replace(nodes[index], **values)
        self.experiment = replace(self.experiment, nodes=tuple(nodes))

    def _leave_out_user_code(self) -> None:
        """Put built-in parts in the place of the user's modules, which lie beside another file."""
        bench = self._bench
        for section, usual, is_own in (
            ("policy", POLICIES[0], bench.policy.kind not in POLICIES),
            ("filter", KALMAN, bench.filter.kind != KALMAN),
        ):
            self._change(section, options={})
            if is_own:
                self._change(section, kind=usual)
                self.notes[section].append(
                    f"Not carried over: your {section} {getattr(bench, section).kind} and its "
                    f"options. The twin has {usual}. To use yours, copy this file next to your "
                    f"module, and set {section}.kind."
                )
        if sensing := [node.name for node in bench.nodes if node.sensor]:
            text = (
                f"Not carried over: the sensor of {nodes_label(sensing)}. Readings are generated."
            )
            self.notes["nodes"].append(text)

    def _take_tables(self) -> None:
        process = self._bench.process
        tables = [path for path in (process.source, process.readings) if path]
        if not all(Path(path).is_file() for path in tables):
            self._change("process", source=None, readings=None, column=None, by=None)
            text = "Not carried over: a table that was not found. The process is generated."
            self.notes["process"].append(text)
        elif tables:
            text = "Tables are named by their full paths. Change those on another computer."
            self.notes["process"].append(text)

    def _set_noise(self) -> None:
        """Give the simulated receiver the measured noise, as a share of the ADC's full scale."""
        findings, described = self._findings, self._is_described
        noise = findings.noise / findings.receiver.full_scale * PLUTO.full_scale  # counts rms
        thermal = max(noise**2 - ADC_NOISE - ROUNDING_NOISE, 1e-3)
        level = 10 * math.log10(thermal / PLUTO.full_scale**2)  # dBFS at the bench's gain
        # The simulator's noise is stated for the default gain, and only within a range. A described
        # channel has its described size only at the default gains.
        least, most = _limits(Simulator, "noise_level")
        wanted = DEFAULT_RX_GAIN if described else round(self._bench.fc.rx_gain)
        gain = _within(wanted, level - most + DEFAULT_RX_GAIN, level - least + DEFAULT_RX_GAIN)
        gain = wanted if described else _within(round(gain), *PLUTO.rx_gain)
        stated = level - gain + DEFAULT_RX_GAIN
        self._change("fc", rx_gain=float(gain))
        self._change("simulator", noise_level=round(_within(stated, least, most), 2))
        if gain != round(self._bench.fc.rx_gain):
            self.notes["fc"].append(
                f"The bench has an rx_gain of {self._bench.fc.rx_gain:g} dB. The twin needs "
                "another one to give the measured levels."
            )
        if not least - 1 < stated < most + 1:
            self.notes["simulator"].append(
                f"Not carried over: the receiver's noise of {level:.0f} dBFS, which is outside the "
                "simulator's range. The SNRs are the measured ones even so."
            )

    def _name_shared_radios(self) -> None:
        """Group the nodes as on the bench, under names that no driver would take for an address."""
        if not has_shared_radio(self._bench):
            self._change("air", share_radios=False)
            return
        for number, radio in enumerate(self._radios, start=1):
            name = "simulated receiver" if radio.receives else f"simulated radio {number}"
            for node in radio.nodes:
                self._change_node(node, radio=name)
            if radio.receives:
                self._change("fc", radio=name)

    def _set_levels(self) -> None:
        """Give each radio's pilots the measured SNR, by its distance or else by its gain.

        The simulator fixes the path of the fusion center's own radio, and each path on which the
        nodes emulate a channel.
        """
        twin, found, by_gain = self.experiment, self._findings.nodes, []
        for radio, snr in zip(self._radios, _simulated_snrs(twin, self._layout), strict=True):
            heard = [x for i in radio.nodes if (x := found[i].pilot_snr) is not None]
            excess = snr - (statistics.mean(heard) if heard else _UNHEARD_SNR)  # dB
            for i in radio.nodes:
                node = twin.nodes[i]
                if radio.receives or twin.emulates:
                    self._lower_tx_gain(i, excess)
                    by_gain.append(node.name)
                else:
                    distance = _within(
                        node.distance * 10 ** (excess / 20), *_limits(Node, "distance")
                    )
                    self._change_node(i, distance=_rounded(distance))
        notes, nodes = self.notes["nodes"], self._findings.nodes
        if len(by_gain) < len(nodes):
            notes.append("Each distance is the one that gives the measured pilot SNR.")
        if by_gain:
            notes.append(
                f"The simulator fixes the path of {nodes_label(by_gain)}, so tx_gain is set to "
                "give the measured pilot SNR, and full_scale to give the bench's tx_power_dbm."
            )
        if unheard := [node.name for node in nodes if node.pilot_snr is None]:
            notes.append(f"A guess: the level of {nodes_label(unheard)}, which was not heard.")
        if moving := [node.name for node in nodes if (node.fading or 0.0) > _MOVING]:
            most = max(node.fading or 0.0 for node in nodes)
            notes.append(
                f"Not carried over: the level of {nodes_label(moving)} moved by up to {most:.1f} "
                "dB rms. The twin's channels stand still, and its clocks take on the phases' "
                "movement. For fading, set simulator.fading and simulator.doppler."
            )

    def _lower_tx_gain(self, index: int, decibels: float) -> None:
        """Lower a node's gain, and raise its `full_scale` so that its power in dBm is the same."""
        node = self.experiment.nodes[index]
        before = round_tx_gain(node.tx_gain)
        gain = round_tx_gain(_within(before - decibels, *PLUTO.tx_gain))
        if gain != before:
            dbm = ASSUMED_FULL_SCALE if node.full_scale is None else node.full_scale
            dbm = _within(dbm + before - gain, *_limits(Node, "full_scale"))
            self._change_node(index, tx_gain=gain, full_scale=round(dbm, 2))

    def _take_described_channels(self) -> None:
        """Give the twin the channels that the bench's nodes emulate."""
        bench = self._bench
        self._change("simulator", **{key: getattr(bench.simulator, key) for key in CHANNEL_KEYS})
        for i, node in enumerate(bench.nodes):
            gain = DEFAULT_TX_GAIN if self._is_described else node.tx_gain
            self._change_node(i, distance=node.distance, tx_gain=gain)
        text = "The bench has air.emulate, so the distances are those of the described channels."
        if self._is_described:
            text += " Not carried over: the real paths, the gains, and so tx_power_dbm."
        self.notes["nodes"].append(text)

    def _set_offsets(self) -> None:
        """Set the ranges from which the seed draws each crystal's frequency error and drift."""
        if not self._crystals:  # The only radio's crystal cancels, whatever it does.
            return
        air, found = self._bench.air, self._crystals
        offsets = [0.0, *(node.offset for node in found if node.offset is not None)]  # Hz
        drifts = [0.0, *(node.clock.drift for node in found if node.clock)]
        notes = self.notes["simulator"]
        if len(offsets) == 1:
            notes.append("A guess: clock_ppm, as no node's frequency was measured.")
        apart = max(offsets) - min(offsets)
        ppm = _uniform_range(offsets) / air.carrier * 1e6 if apart > _SAME_CLOCK else 0.0
        most = min(
            _MOST_OFFSET * air.sample_rate / air.carrier * 1e6, _limits(Simulator, "clock_ppm")[1]
        )
        ppm = min(Simulator().clock_ppm if len(offsets) == 1 else ppm, most)
        drift = min(_uniform_range(drifts), _limits(Simulator, "clock_drift")[1])
        self._change("simulator", clock_ppm=_rounded(ppm), clock_drift=_rounded(drift))
        notes.append(
            "A guess: each crystal's own frequency error and drift. The seed draws them, with the "
            "spread that was measured."
        )

    def _set_wander(self) -> None:
        """Give each crystal the Allan deviation at which it is as hard to predict as it was."""
        if not self._crystals:
            text = "A guess: the crystal. The bench has one radio, whose wander cannot be measured."
            self.notes["simulator"].append(text)
            return
        findings, most = self._findings, _limits(Simulator, "clock_allan_deviation")[1]
        usual, guessed = Simulator().clock_allan_deviation, []

        def allan(clock: Stability | None, otherwise: float) -> float:
            if clock is None:
                return otherwise
            measured = clock.allan_deviation if clock.as_simulated is None else clock.as_simulated
            return _rounded(min(measured, most))

        for i in [radio.nodes[0] for radio in self._radios if not radio.receives]:
            node = findings.nodes[i]
            otherwise = _WILD_CLOCK if self._causes[i] is Cause.CLOCK else usual
            self._change_node(i, clock_allan_deviation=allan(node.clock, otherwise))
            if node.clock is None or node.clock.as_simulated is None:
                guessed.append(node.name)
        self._change("simulator", clock_allan_deviation=allan(findings.fc_clock, usual))
        notes = self.notes["nodes"]
        notes.append(
            "Each clock_allan_deviation makes the simulated crystal as hard to predict over the "
            "measured feedback delay as the real one was. It may differ from the check's figure "
            "for 0.1 s, and fits a much longer or shorter queue less well."
        )
        if guessed:
            notes.append(
                f"A guess: the clock of {nodes_label(guessed)}, which held no lock for long."
            )
        text = "clock_allan_deviation is the fusion center's."
        if len(self._crystals) - len(guessed) < 2:
            text += " A guess: with fewer than two other crystals, it is given half of the wander."
        self.notes["simulator"].append(text)

    def _set_times(self) -> None:
        """Set USB's times, and as `allowance` the rest of the time that a command took."""
        findings, air, notes = self._findings, self._bench.air, self.notes["simulator"]
        times, duration = times_of(findings.radios, air, findings), air.block / air.sample_rate
        slipped = findings.overflows or any(node.underflows for node in findings.nodes)
        load = usb_load(*times, duration)
        share = 1.0 if slipped or load <= thresholds.USB_LOAD else thresholds.USB_LOAD / load
        most = _limits(Simulator, "block_time")[1]
        attribute_time, block_time = (_rounded(min(share * time, most)) for time in times)
        if block_time or attribute_time:
            self._change("simulator", attribute_time=attribute_time, block_time=block_time)
            notes.append("attribute_time and block_time are those of the slowest radio.")
        if share < 1 or block_time < max(x.block_time or 0.0 for x in findings.radios) * 0.99:
            notes.append(
                "A guess: USB's times. The measured ones would have made the bench slip, and it "
                "did not, so the twin's are shorter."
            )
        command_time = _command_time(findings, self._layout)
        if command_time is None:
            notes.append("A guess: allowance, as no command's time was measured.")
            return
        allowance = command_time - block_time
        most = _limits(Simulator, "allowance")[1]
        self._change("simulator", allowance=_rounded(_within(allowance, _LEAST_ALLOWANCE, most)))
        notes.append(
            "allowance is the time that commands took to the slowest node, less block_time."
        )
        if allowance > most:
            notes.append(f"Not carried over: the measured allowance is {allowance:.2g} s.")

    def _note_troubles(self) -> None:
        """Say what the check saw that the twin does not have."""
        findings, nodes = self._findings, self._findings.nodes
        slips = findings.overflows + sum(node.underflows + node.stalls for node in nodes)
        lacking = ["echoes", "the radios' own leakage and distortion"]
        if findings.hosts:
            lacking.append("the jitter and the dropouts of the hosts' links")
        if findings.interference > thresholds.INTERFERENCE:
            lacking.append(f"a foreign signal {findings.interference:.0f} dB over the noise")
        self.notes["simulator"].append(
            f"Not carried over: {', '.join(lacking)}, and slips and stalls, of which the check saw "
            f"{slips} in {findings.air_time:.1f} s. simulator.faults can add those."
        )


def _simulated_snrs(twin: Experiment, layout: Layout) -> list[float]:
    """Give the SNR in dB that the simulator would give a node's pilots on each transmitter."""
    levels, rx_amplitude = Levels(twin, layout), 10 ** ((twin.fc.rx_gain - DEFAULT_RX_GAIN) / 20)
    noise = levels.counts_per_unit(rx_amplitude) * math.sqrt(twin.fc.noise_variance / layout.codes)
    channels = abs((simulated_paths(twin) or Fading(twin)).at(np.zeros(1))[0])
    at_dac = FULL_SCALE * DAC_FULL_SCALE * 10 ** (-twin.air.pilot_backoff / 20)  # counts
    snrs = []
    for radio in transmitters(twin):
        first, count = radio.nodes[0], len(radio.nodes)
        path = levels.paths[first] * channels[first]  # ADC counts for each DAC count
        if radio.receives:
            path = SELF_PATH * count if twin.emulates else SELF_PATH
        tx_amplitude = 10 ** ((round_tx_gain(twin.nodes[first].tx_gain) - DEFAULT_TX_GAIN) / 20)
        pilot = at_dac / count * levels.fir_gain * tx_amplitude * path * rx_amplitude
        snrs.append(20 * math.log10(pilot / noise))
    return snrs


def _command_time(findings: Findings, layout: Layout) -> float | None:
    """Give the seconds that a command took to reach the slowest node, or None if not known.

    Each node shows this time only to within a frame, but the nodes' frames start at different
    places in their blocks. The nodes that are about as slow therefore narrow it down.
    """
    times = [node.command_time for node in findings.nodes if node.command_time is not None]
    if not times:
        return None
    slow = [time for time in times if time > max(times) - layout.duration]
    return (max(slow) + min(slow)) / 2


def _uniform_range(values: list[float]) -> float:
    """Give the limit x for which numbers that are uniform within +-x spread as `values` do."""
    return math.sqrt(3) * statistics.stdev(values) if len(values) > 1 else 0.0


def _limits(section: type[Section], name: str) -> tuple[float, float]:
    """Give the least and the greatest value of a key."""
    limits = dict(keys_of(section)[name].limits)
    return limits.get("ge", 0.0), limits["le"]


def _within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, initial_indent="# ", subsequent_indent="# ")
