"""Finds the cause of each node's trouble, so that of several possible faults one is blamed."""

from dataclasses import dataclass
from enum import Enum, auto

from hil.lab.check import thresholds
from hil.lab.check.findings import Findings, HostLink, NodeFindings, Stability
from hil.lab.check.stability import phase_error


class Cause(Enum):
    """Why a node fails the check."""

    NONE = auto()  # The node does not fail.
    HIDDEN = auto()  # A fault of the bench, its link or another node hides this node's state.
    UNHEARD = auto()  # Nothing of the node's signal showed.
    WEAK = auto()  # The node's pilots are too near the noise.
    DROWNED = auto()  # A much stronger node masks this one.
    CLOCK = auto()  # The node's phase wanders too fast.


@dataclass(frozen=True)
class Diagnosis:
    """The faults of the whole bench, and each node's cause of failure and phase wander."""

    slips: int  # underflows, overflows and stalls, except those of nodes behind a broken link
    slow_host: bool  # The slips are so many that they break a run.
    unsteady: bool  # Nodes keep losing their locks, and no measurement explains why.
    saturated: bool  # The receiver clips so much that the other measurements cannot be trusted.
    too_coarse: bool  # Locks do not hold, and the gain is so low that rounding distorts the pilots.
    broken_link: bool  # The link to some host would break a run.
    nodes: list[Cause]
    # `wander` is each node's phase variance over the feedback delay in rad^2, or None where it
    # cannot be judged.
    wander: list[float | None]
    fc_wander: float | None  # the fusion center's phase variance over the delay, in rad^2

    @property
    def healthy(self) -> bool:
        """Whether nothing fails."""
        broken = self.slow_host or self.unsteady or self.saturated or self.broken_link
        return not (broken or self.too_coarse) and set(self.nodes) <= {Cause.NONE}


def diagnose(findings: Findings, carrier: float) -> Diagnosis:
    """Find the faults of a bench that has streamed. `carrier` is in Hz."""
    nodes = findings.nodes
    cut_off = {name for link in findings.hosts if breaks_a_run(link) for name in link.nodes}
    reachable = [node for node in nodes if node.name not in cut_off]
    slips = findings.overflows + sum(node.underflows + node.stalls for node in reachable)
    slow = slips >= max(thresholds.LEAST_SLIPS, thresholds.SLIPS * findings.air_time) and _harmed(
        findings
    )
    saturated = findings.clipped > thresholds.SATURATED or any(map(saturates, nodes))
    strongest = max((node.pilot_snr or 0.0 for node in nodes), default=0.0)

    def wander(clock: Stability | None) -> float | None:
        """Give the variance in rad^2 that a crystal adds to a predicted phase, if it is known."""
        if clock is None or slow or saturated:
            return None
        # A lone node has no other to add with, so its phase matters only for holding the lock.
        if clock.bound == "at most" or (len(nodes) == 1 and nodes[0].locked >= thresholds.HELD):
            return 0.0
        if clock.phase_error is not None:
            return clock.phase_error
        return phase_error(clock.allan_deviation, carrier, findings.delay or thresholds.USUAL_DELAY)

    def cause(node: NodeFindings) -> Cause:
        if slow or saturated or node.name in cut_off:
            return Cause.HIDDEN
        if node.pilot_snr is None:
            return Cause.UNHEARD
        if node.pilot_snr < thresholds.WEAK_SNR:
            return Cause.WEAK
        poor = (wander(node.clock) or 0.0) > thresholds.POOR_CLOCK
        if node.locked >= thresholds.HELD:
            return Cause.CLOCK if poor else Cause.NONE
        if strongest - node.pilot_snr > thresholds.WIDEST_SPREAD:
            return Cause.DROWNED
        if node.pilot_snr < thresholds.LOW_SNR and not poor:
            return Cause.WEAK
        if node.on_fc_radio:
            return Cause.HIDDEN
        # The node is strong and its stream has no gaps, so only an unsteady phase can explain why
        # it does not stay locked.
        return Cause.CLOCK if poor or node.clock is None else Cause.HIDDEN

    causes = [cause(node) for node in nodes]
    for i in _overshadowed(nodes, causes):
        if causes[i] is Cause.CLOCK or (
            causes[i] is Cause.NONE and (wander(nodes[i].clock) or 0.0) > thresholds.FAIR_CLOCK
        ):
            causes[i] = Cause.HIDDEN
    wanders = [
        wander(node.clock) if c in (Cause.NONE, Cause.CLOCK) else None
        for node, c in zip(nodes, causes, strict=True)
    ]
    fc_wander = wander(findings.fc_clock) if any(w is not None for w in wanders) else None
    blameless = not (slow or saturated or cut_off) and set(causes) <= {Cause.NONE, Cause.HIDDEN}
    unexplained = blameless and (Cause.HIDDEN in causes or findings.erased > thresholds.ERASED)
    return Diagnosis(
        slips=slips,
        slow_host=slow,
        unsteady=unexplained and not is_coarse(findings),
        saturated=saturated,
        too_coarse=unexplained and is_coarse(findings),
        broken_link=bool(cut_off),
        nodes=causes,
        wander=wanders,
        fc_wander=fc_wander,
    )


def is_coarse(findings: Findings) -> bool:
    """Whether the receiver's noise is too small for the steps of its ADC to show."""
    return findings.noise < thresholds.COARSE_NOISE * findings.receiver.adc_step


def breaks_a_run(link: HostLink) -> bool:
    """Whether a host's link would break a run: the host dropped out, many packets are lost, or the
    round trip is too long."""
    lossy = link.held_up >= max(thresholds.LEAST_HELD_UP, thresholds.HELD_UP_SHARE * link.probes)
    return link.dropouts > 0 or lossy or (link.round_trip or 0.0) > thresholds.LONGEST_TRIP


def _harmed(findings: Findings) -> bool:
    """Whether slips cost many frames or locks. One stall sets many flags, and may cost little."""
    strong = [n.locked for n in findings.nodes if (n.pilot_snr or 0.0) >= thresholds.WEAK_SNR]
    return (
        findings.erased > thresholds.ERASED
        or not strong
        or sum(strong) < thresholds.HELD * len(strong)
    )


def _overshadowed(nodes: list[NodeFindings], causes: list[Cause]) -> list[int]:
    """Give the nodes whose clocks may look poor only because a stronger node's clock is.

    The pilots of a node whose phase cannot be tracked leak into the pilots of weaker nodes.
    """
    wild = [node.clock is None or node.clock.bound == "at least" for node in nodes]
    if all(wild):
        return []
    snrs = [node.pilot_snr or 0.0 for node in nodes]
    culprits = [snr for i, snr in enumerate(snrs) if wild[i] and causes[i] is Cause.CLOCK]
    return [i for i, snr in enumerate(snrs) if culprits and snr < max(culprits) - 3]


def saturates(node: NodeFindings) -> bool:
    """Whether this node clips the receiver by itself."""
    return node.clipped > thresholds.SATURATED
