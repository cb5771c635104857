"""Makes a replay of sums list the same calls as the original run, even those the capture lacks."""

from collections import deque
from collections.abc import Sequence

from fc.sums.outcome import UNFINISHED, Summed
from hil.runs.writing.sums import SumLog
from testbed.link.messages import MOST_NUMBERS, Call
from testbed.recording.format import SumRecord
from testbed.vectors import reals_per_number


class ReplayedCalls:
    """Logs the replayed sums, and between them the original run's calls that the journal lacks.

    A journal lacks the calls that came after the disk filled or the fusion center was killed.
    Before 0.4.0 it also lacked the sums whose vectors were all zero.
    """

    def __init__(self, log: SumLog, live: Sequence[SumRecord]) -> None:
        """Prepare to log a replay's sums into `log`.

        `live` are the original run's calls, or none if the capture has been moved out of its run
        directory.
        """
        self.count = 0  # the number of calls that have been logged
        self.lacking = 0  # how many calls fail in the replay but are not known to have failed live
        self._log, self._live = log, deque(live)

    def add(self, summed: Summed) -> None:
        """Log the replayed outcome of the journal's next call, after any earlier calls that only
        the original run has."""
        while self._live and self._live[0].call < summed.call.number:
            self._add_from_run(self._live.popleft())
        is_known = self._live and self._live[0].call == summed.call.number
        live = self._live.popleft() if is_known else None
        if live and (live.failure or summed.failure):
            self._add_from_run(live)
            return
        self.count += 1
        self.lacking += summed.failure == UNFINISHED
        self._log.add(summed)

    def finish(self) -> None:
        """Log the original run's calls that came after the end of the capture's journal."""
        # If the journal has no call at all, nothing is logged, so that the replay can report that
        # there is nothing to replay.
        while self._live and self.count:
            self._add_from_run(self._live.popleft())
        self._log.flush()

    def _add_from_run(self, live: SumRecord) -> None:
        self.count += 1
        numbers = live.length * reals_per_number(live.is_complex)
        if live.failure:
            self._log.add_failed(live)
        elif not live.frames and 0 < numbers <= MOST_NUMBERS:  # This call summed only zeros.
            call = Call(live.call, numbers, (), 0.0, live.is_complex, entries=live.entries)
            zeros = memoryview(bytes(8 * numbers))
            self._log.add(Summed(call, zeros, time=live.time, air_time=live.air_time))
        else:
            self.lacking += 1
            about = (live.call, live.length, live.is_complex, live.nodes, live.time)
            self._log.add_failed(SumRecord(*about, failure=UNFINISHED))
