"""The warnings about a sum that is poorer than its user may think, each with its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from fc.sums.outcome import Summed, Unsteady
from hil.channels.traces.trace import load_trace
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.recording.format import Event
from testbed.vectors import reals_per_number

_USEFUL = -20.0  # A bench warns when one cause alone gives a higher NMSE than this, in dB.
_AGAIN = 6.0  # The warning is given again when its cause has become so many dB worse.
_LOOKS_GOOD = 0.1  # A user takes a sum for good if its error has under this share of its power.


class Advisor:
    """Judges each sum of one bench, and remembers what it has already warned of."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        # `_warned` holds, for each cause, the dB by which a sum may miss a useful NMSE without a
        # new warning.
        self._warned = {"noise": 0.0, "misalignment": 0.0}
        self._has_lost_numbers = self._has_sent_nothing = False
        self._frame_duration = Layout(experiment.air, len(experiment.nodes)).duration
        trace = load_trace(experiment)
        # A trace of one row is a still channel, which cannot run out.
        self._trace_end = float(trace.times[-1]) if trace and len(trace.times) > 1 else math.inf

    def warnings(self, summed: Summed, terms: np.ndarray | None) -> Iterator[Event]:
        """The warnings about one sum, whose weighted vectors were `terms` [nodes, length].

        `terms` is None if the vectors were made on the nodes.
        """
        if not summed.frames:
            return
        yield from self._end_of_trace(summed)
        yield from self._nothing_sent(summed)
        misalignment = summed.expected_mse - summed.noise - summed.bias
        # The control least-mse accepts a bias only because the link is noisy, so its bias counts
        # towards the warning about a weak link. Any other control's bias is the user's choice, and
        # gets no warning.
        is_traded = self._experiment.sums.control == "least-mse"
        noise = summed.noise + summed.bias if is_traded else summed.noise
        if shortfall := self._shortfall("noise", noise, summed):
            yield self._weak_link(summed, shortfall)
        # On a weak link the phases are poor too, because the pilots are noisy.
        if misalignment >= noise and (
            shortfall := self._shortfall("misalignment", misalignment, summed)
        ):
            yield self._misaligned(summed.unsteady, shortfall)
        if terms is not None:
            yield from self._lost_numbers(summed, terms)

    def _shortfall(self, cause: str, error: float, summed: Summed) -> str:
        """Say in words by how many dB this `error` misses a useful NMSE. The text is empty if it
        does not, or if the user has been warned of about as much."""
        power = np.square(summed.call.sizes).sum()
        missing = 10 * math.log10(error / power) - _USEFUL if error > 0 else 0.0
        if missing <= self._warned[cause]:
            return ""
        self._warned[cause] = missing + _AGAIN
        return f"{math.ceil(missing)} dB are missing for an NMSE of {_USEFUL:g} dB"

    def _weak_link(self, summed: Summed, shortfall: str) -> Event:
        """The warning about too much noise, which names the node that is nearest to its limit."""
        nodes = self._experiment.nodes
        loads = np.divide(summed.powers, [node.power_limit for node in nodes])
        remedy = (
            f"Node {nodes[int(loads.argmax())].name} is the weakest. Raise its tx_gain or bring it "
            "closer, or in the simulator raise its power_limit"
        )
        if summed.turned_down:
            remedy = (
                "Nodes were turned down because the receiver clipped, so first lower fc.rx_gain"
            )
        text = f"the link is too weak for a useful sum: {shortfall}. {remedy}"
        return Event.warning("weak_link", text)

    def _misaligned(self, cause: Unsteady, shortfall: str) -> Event:
        """The warning about nodes that do not arrive as the control means them to."""
        real = "sums.packing: real, " if self._experiment.sums.packing == "complex" else ""
        if cause == Unsteady.ESTIMATES:
            return Event.warning(
                "poor_estimates",
                f"the channel estimates are too poor for a useful sum: {shortfall}. Lower "
                "simulator.channel_error",
            )
        if cause == Unsteady.MOVEMENT:
            return Event.warning(
                "moving_channel",
                f"a moving channel fades too fast for a useful sum: {shortfall}. Use {real}a "
                "smaller air.block or a stiller room, or in the simulator a lower "
                "simulator.doppler",
            )
        return Event.warning(
            "unsteady_phases",
            f"the nodes' phases are too unsteady for a useful sum: {shortfall}. Use {real}a "
            "smaller air.block or steadier clocks",
        )

    def _nothing_sent(self, summed: Summed) -> Iterator[Event]:
        """The warning about the first sum in which the control let no vector arrive at all."""
        if self._has_sent_nothing or np.dot(summed.call.sizes, np.abs(summed.weights)) > 1e-9:
            return
        self._has_sent_nothing, sums = True, self._experiment.sums
        cause = "the control gave every node gains of 0"
        if sums.control == "truncated":
            cause = "every channel was under sums.options.threshold. See bench.channels()"
        yield Event.warning("nothing_sent", f"call {summed.call.number} is only noise, as {cause}")

    def _end_of_trace(self, summed: Summed) -> Iterator[Event]:
        """The warning about the first sum that outlasted the trace of channels."""
        # `model` takes a frame's channel at the frame's start. The air needs it to the frame's end.
        last = self._frame_duration if self._experiment.has_samples else -self._frame_duration
        if summed.time + summed.air_time + last > self._trace_end + 1e-9:
            end, self._trace_end = self._trace_end, math.inf
            yield Event.warning(
                "trace_ended",
                f"the trace ran out at call {summed.call.number}: "
                f"{self._experiment.simulator.channels.trace} covers {end:.3g} s of air, and its "
                "last row holds from there on. Use a longer trace, or for an array a longer "
                "simulator.channels.interval",
            )

    def _lost_numbers(self, summed: Summed, terms: np.ndarray) -> Iterator[Event]:
        """The warning about the first sum whose few large numbers hide that the rest are lost."""
        call = summed.call
        if call.entries:  # Each entry of a dict has been scaled by its own rms.
            return
        if self._has_lost_numbers or summed.expected_mse > _LOOKS_GOOD * sum(np.square(call.sizes)):
            return
        error = math.sqrt(summed.expected_mse * reals_per_number(call.is_complex)) * call.unit
        present = np.delete(terms, call.absent, axis=0) if call.absent else terms
        magnitudes = abs(present.sum(axis=0))
        count = np.count_nonzero(magnitudes)
        lost = np.count_nonzero((magnitudes > 0) & (magnitudes < error))
        if 2 * lost > count:
            self._has_lost_numbers = True
            yield Event.warning(
                "lost_numbers",
                f"in call {call.number}, {lost:,} of the sum's {count:,} numbers that are not zero "
                f"are lost in its error of {error:.2g} rms, which the largest numbers set (up to "
                f"{abs(present).max():.3g} in a vector). Scale the parts of the vectors to a like "
                "size, or give them as the entries of a dict",
            )
