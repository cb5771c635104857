"""The twin's crystals: their frequency errors, drifts and wander."""

import math
import statistics

from hil.lab.check.diagnose import Cause, diagnose
from hil.lab.check.findings import Stability
from hil.lab.check.twin.draft import Draft, limits, rounded
from testbed.experiment.makes import make_of
from testbed.experiment.schema import Air, Simulator
from testbed.experiment.sharing import nodes_label
from testbed.radio.capabilities import Range

_WILD_CLOCK = 1e-7  # the Allan deviation that a crystal gets whose phase could not be followed
_SAME_CLOCK = 1.0  # Hz. Radios whose carriers are closer than this are taken to share a clock.
_MOST_OFFSET = 0.198  # the largest offset between two radios over the sample rate; 0.2 is refused


def set_clocks(draft: Draft) -> None:
    """Give the twin crystals that behave as the measured ones did."""
    # One node stands for each radio that has another crystal than the fusion center's.
    if nodes := [radio.nodes[0] for radio in draft.radios if not radio.receives]:
        _set_offsets(draft, nodes)
        _set_wander(draft, nodes)
    else:
        crystals = [make_of(draft.experiment, 0).crystal] * 2
        ppm = _playable(Simulator().clock_ppm, draft.bench.air, crystals)
        draft.change("simulator", clock_ppm=ppm)
        text = "A guess: the crystal. The bench has one radio, whose wander cannot be measured."
        draft.notes["simulator"].append(text)


def _set_offsets(draft: Draft, nodes: list[int]) -> None:
    """Set the ranges from which the seed draws each crystal's frequency error and drift.

    `nodes` holds the index of one node for each crystal, here and in `_set_wander`.
    """
    air, found = draft.bench.air, [draft.findings.nodes[i] for i in nodes]
    offsets = [0.0, *(node.offset for node in found if node.offset is not None)]  # Hz
    drifts = [0.0, *(node.clock.drift for node in found if node.clock)]
    notes = draft.notes["simulator"]
    if len(offsets) == 1:
        notes.append("A guess: clock_ppm, as no node's frequency was measured.")
    apart = max(offsets) - min(offsets)
    # A coarse tuner shifts every offset by up to half of its step, even with a shared clock.
    shares_a_clock = apart <= _SAME_CLOCK + draft.findings.receiver.tuning_step / 2
    crystals = [make_of(draft.experiment, agent).crystal for agent in (0, *(i + 1 for i in nodes))]
    ppm = 0.0 if shares_a_clock else _error_scale(offsets, crystals) / air.carrier * 1e6
    ppm = _playable(Simulator().clock_ppm if len(offsets) == 1 else ppm, air, crystals)
    drift = min(_uniform_range(drifts), limits(Simulator, "clock_drift")[1])
    draft.change("simulator", clock_ppm=ppm, clock_drift=rounded(drift))
    notes.append(
        "A guess: each crystal's own frequency error and drift. The seed draws them, with the "
        "spread that was measured."
    )


def _set_wander(draft: Draft, nodes: list[int]) -> None:
    """Give each crystal the Allan deviation at which it is as hard to predict as it was."""
    findings, most = draft.findings, limits(Simulator, "clock_allan_deviation")[1]
    causes = diagnose(findings, draft.bench.air.carrier).nodes
    usual, guessed = Simulator().clock_allan_deviation, []

    def allan(clock: Stability | None, otherwise: float) -> float:
        if clock is None:
            return otherwise
        measured = clock.allan_deviation if clock.as_simulated is None else clock.as_simulated
        return rounded(min(measured, most))

    # Faint pilots make any crystal look poor, so such a node gets a crystal like the others'.
    sound = [allan(findings.nodes[i].clock, usual) for i in nodes if causes[i] is Cause.NONE]
    typical = statistics.median_low(sound) if sound else usual
    for i in nodes:
        node = findings.nodes[i]
        clock = None if causes[i] in (Cause.WEAK, Cause.DROWNED) else node.clock
        otherwise = _WILD_CLOCK if causes[i] is Cause.CLOCK else typical
        draft.change_node(i, clock_allan_deviation=allan(clock, otherwise))
        if clock is None or clock.as_simulated is None:
            guessed.append(node.name)
    draft.change("simulator", clock_allan_deviation=allan(findings.fc_clock, usual))
    notes = draft.notes["nodes"]
    notes.append(
        "Each clock_allan_deviation makes the simulated crystal as hard to predict over the "
        "measured feedback delay as the real one was. It may differ from the check's figure "
        "for 0.1 s, and fits a much longer or shorter queue less well."
    )
    if guessed:
        notes.append(
            f"A guess: the clock of {nodes_label(guessed)}, whose phase was not followed well."
        )
    text = "clock_allan_deviation is the fusion center's."
    if len(nodes) - len(guessed) < 2:
        text += " A guess: with fewer than two other crystals, it is given half of the wander."
    draft.notes["simulator"].append(text)


def _error_scale(offsets: list[float], crystals: list[Range]) -> float:
    """Give the frequency in Hz that `clock_ppm` must stand for, if the simulated crystals are to
    spread as widely as the measured `offsets` in Hz.

    `crystals` has each radio's `Make.crystal`: the range in which the magnitude of its error is
    drawn, as a multiple of `clock_ppm`.
    """
    squares = [(low**2 + low * high + high**2) / 3 for low, high in crystals]
    return statistics.stdev(offsets) / math.sqrt(statistics.mean(squares))


def _playable(ppm: float, air: Air, crystals: list[Range]) -> float:
    """Limit a `clock_ppm` to what the simulator allows at this carrier and sample rate.

    `crystals` has the `Make.crystal` of the fusion center's radio, and then of the nodes' radios.
    """
    (_, receiver), *nodes = crystals
    widest = receiver + max(high for _, high in nodes)
    most = _MOST_OFFSET * air.sample_rate / air.carrier * 1e6 / widest
    return rounded(min(ppm, most, limits(Simulator, "clock_ppm")[1]))


def _uniform_range(values: list[float]) -> float:
    """Give the limit x for which numbers that are uniform within +-x spread as `values` do."""
    return math.sqrt(3) * statistics.stdev(values) if len(values) > 1 else 0.0
