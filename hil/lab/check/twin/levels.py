"""The twin's levels: the receiver's noise, and the signal of each node."""

import math
import statistics

import numpy as np

from hil.channels.emulation.described import simulated_paths
from hil.lab.check.antennas import useful
from hil.lab.check.twin.draft import Draft, limits, rounded, within
from hil.sim.air import SELF_PATH
from hil.sim.fading import Fading
from hil.sim.levels import ROUNDING_NOISE, Levels
from hil.sim.settings import DAC_FULL_SCALE
from testbed.experiment import Experiment
from testbed.experiment.makes import Make, make_of
from testbed.experiment.rules import MOST_SIMULATED_ANTENNAS
from testbed.experiment.schema import (
    CHANNEL_KEYS,
    DEFAULT_TX_GAIN,
    Node,
    Simulator,
)
from testbed.experiment.sharing import nodes_label, transmitters
from testbed.experiment.watts import full_scale_of
from testbed.frame import FULL_SCALE, Layout
from testbed.radio.capabilities import PLUTO
from testbed.radio.interface import round_tx_gain

_UNHEARD_SNR = 0.0  # the pilot SNR in dB that the twin gives a node that was not heard
_MOVING = 0.5  # dB rms of fading from which twin.yaml notes that a channel moved


def set_levels(draft: Draft) -> None:
    """Give the twin the measured noise and SNRs, or the channels that the bench emulates."""
    _set_antennas(draft)
    _set_noise(draft)
    if draft.bench.emulates:
        _take_described_channels(draft)
    if not draft.is_described:
        _set_signals(draft)


def _set_antennas(draft: Draft) -> None:
    """Give the twin as many antennas as were of use. The simulator makes them all alike."""
    if not (antennas := draft.findings.antennas):
        return
    count = min(len(useful(antennas)), MOST_SIMULATED_ANTENNAS)
    draft.change("fc", antennas=count)
    if count < len(antennas):
        draft.notes["fc"].append(
            f"The twin has {count} of the bench's {len(antennas)} antennas. It leaves out any that "
            f"adds little or nothing, and can have {MOST_SIMULATED_ANTENNAS} at most."
        )
    if count > 1:
        draft.notes["fc"].append(
            "A guess: each node's pilot SNR is shared evenly among the antennas, and the seed "
            "draws the phases between them. A run's MSE depends on both, so try several seeds."
        )


def _set_noise(draft: Draft) -> None:
    """Give the simulated receiver the measured noise, as a share of the ADC's full scale."""
    findings, described = draft.findings, draft.is_described
    make = make_of(draft.experiment, 0)
    default, present = make.default_rx_gain, draft.bench.fc.rx_gain
    # The simulator counts every make's levels on a Pluto's scale.
    noise = findings.noise / findings.receiver.full_scale * PLUTO.full_scale  # counts rms
    thermal = max(noise**2 - make.adc_noise - ROUNDING_NOISE * make.adc_step**2, 1e-3)
    level = 10 * math.log10(thermal / PLUTO.full_scale**2)  # dBFS at the bench's gain
    # The twin's rx_gain may have to differ from the bench's, because the simulator's noise is
    # stated for the default gain, and only within a range. An emulated channel has its stated
    # magnitude only at the default gains.
    least, most = limits(Simulator, "noise_level")
    gain = within(present, level - most + default, level - least + default)
    gain = default if described else _nearest_gain(make, gain)
    stated = level - gain + default
    draft.change("fc", rx_gain=float(gain))
    draft.change("simulator", noise_level=round(within(stated, least, most), 2))
    if gain not in (round(present), findings.receiver.nearest_rx_gain(present)):
        draft.notes["fc"].append(
            f"The bench has an rx_gain of {draft.bench.fc.rx_gain:g} dB. The twin needs "
            "another one to give the measured levels."
        )
    if not least - 1 < stated < most + 1:
        draft.notes["simulator"].append(
            f"Not carried over: the receiver's noise of {level:.0f} dBFS, which is outside the "
            "simulator's range. The SNRs are the measured ones even so."
        )


def _nearest_gain(make: Make, gain: float) -> float:
    """Give the RX gain in dB nearest to `gain` among a make's own steps, or else in whole dB."""
    radio = make.capabilities
    return radio.nearest_rx_gain(gain if radio.rx_gain_steps else round(gain))


def _take_described_channels(draft: Draft) -> None:
    """Give the twin the channels that the bench's nodes emulate."""
    bench = draft.bench
    draft.change("simulator", **{key: getattr(bench.simulator, key) for key in CHANNEL_KEYS})
    for i, node in enumerate(bench.nodes):
        gain = DEFAULT_TX_GAIN if draft.is_described else node.tx_gain
        draft.change_node(i, distance=node.distance, tx_gain=gain)
    text = "The bench has air.emulate, so the distances are those of the described channels."
    if draft.is_described:
        text += " Not carried over: the real paths, the gains, and so tx_power_dbm."
    draft.notes["nodes"].append(text)


def _set_signals(draft: Draft) -> None:
    """Give each radio's pilots the measured SNR, by its distance or else by its gain.

    The simulator fixes the path of the fusion center's own radio, and each path on which the
    nodes emulate a channel.
    """
    twin, found, by_gain = draft.experiment, draft.findings.nodes, []
    for radio, snr in zip(draft.radios, _simulated_snrs(twin, draft.layout), strict=True):
        heard = [x for i in radio.nodes if (x := found[i].pilot_snr) is not None]
        excess = snr - (statistics.mean(heard) if heard else _UNHEARD_SNR)  # dB
        for i in radio.nodes:
            node = twin.nodes[i]
            if radio.receives or twin.emulates:
                _lower_tx_gain(draft, i, excess)
                by_gain.append(node.name)
            else:
                distance = within(node.distance * 10 ** (excess / 20), *limits(Node, "distance"))
                draft.change_node(i, distance=rounded(distance))
    notes, nodes = draft.notes["nodes"], draft.findings.nodes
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


def _lower_tx_gain(draft: Draft, index: int, decibels: float) -> None:
    """Lower a node's gain, and raise its `full_scale` so that its power in dBm is the same."""
    node = draft.experiment.nodes[index]
    before = round_tx_gain(node.tx_gain)
    gain = round_tx_gain(within(before - decibels, *PLUTO.tx_gain))
    dbm = full_scale_of(draft.experiment, node)
    if math.isnan(dbm):  # The bench gives no power in dBm for this node, so the twin gives none.
        draft.change_node(index, tx_gain=gain)
    elif gain != before:
        dbm = within(dbm + before - gain, *limits(Node, "full_scale"))
        draft.change_node(index, tx_gain=gain, full_scale=round(dbm, 2))


def _simulated_snrs(twin: Experiment, layout: Layout) -> list[float]:
    """Give the SNR in dB that the simulator would give a node's pilots on each transmitter."""
    levels = Levels(twin, layout)
    rx_amplitude = 10 ** ((twin.fc.rx_gain - make_of(twin, 0).default_rx_gain) / 20)
    noise = levels.counts_per_unit(rx_amplitude) * math.sqrt(twin.fc.noise_variance / layout.codes)
    at_antennas = np.atleast_2d((simulated_paths(twin) or Fading(twin)).at(np.zeros(1))[0])
    channels = np.linalg.norm(at_antennas, axis=0)  # through each node's own best combiner
    at_dac = FULL_SCALE * DAC_FULL_SCALE * 10 ** (-twin.air.pilot_backoff / 20)  # counts
    snrs = []
    for radio in transmitters(twin):
        first, count = radio.nodes[0], len(radio.nodes)
        path = levels.paths[first] * channels[first]  # ADC counts for each DAC count
        if radio.receives:
            path = SELF_PATH * count if twin.emulates else SELF_PATH
            path *= math.sqrt(twin.fc.antennas)
        tx_amplitude = 10 ** ((round_tx_gain(twin.nodes[first].tx_gain) - DEFAULT_TX_GAIN) / 20)
        pilot = at_dac / count * levels.fir_gain * tx_amplitude * path * rx_amplitude
        snrs.append(20 * math.log10(pilot / noise))
    return snrs
