"""Keeps the recent data of the live feed for `testbed watch`, in bounded memory."""

import math
from collections import deque

from hil.runs.feed import Update
from hil.runs.news import Item, News, in_words
from testbed.errors import MessageError

_TRACK = 400  # the points kept when the live view shows only the newest steps
# A live plot of a whole run drops every second point once it has more than this many.
_WHOLE_TRACK = 6000
_UPDATES = 600  # how many updates the MSE and coherence curves go back
_MOST_NODES = 256
_MOST_UNPRINTED = 40  # the most new events that are queued for printing in the terminal


class History:
    """The recent steps, figures and events of the run that `testbed watch` is showing."""

    def __init__(self) -> None:
        # `track` holds the plotted steps, each as (step, time, theta, estimate, MSE, *readings).
        self.track: list[tuple[float, ...]] = []
        # `trend` has an entry for each update: (time, measured MSE, expected MSE, coherence, step).
        self.trend: deque[tuple[float, ...]] = deque(maxlen=_UPDATES)
        # `_seen` counts the points received, of which one in `_every` is kept for plotting.
        self._every, self._seen = 1, 0
        self.newest: Update | None = None  # the newest update that had steps in it
        # `arrived` is the earliest `time.monotonic()` at which the newest update can have come.
        self.arrived = -math.inf
        self.ended = False
        self.items: list[Item] = []  # the latest events
        self._unprinted: deque[str] = deque(maxlen=_MOST_UNPRINTED)
        self._seen_item = (-1, 0)  # the id of the last run seen, and the number of its newest event

    def add_news(self, news: News) -> None:
        """Take in the feed's list of latest events, and queue the new ones for printing."""
        run, newest = self._seen_item
        fresh = [item for item in news.items if news.run != run or item.number > newest]
        self._unprinted.extend(in_words(item.event) for item in fresh)
        self.items = news.items
        if fresh:
            self._seen_item = (news.run, fresh[-1].number)

    def new_event_lines(self) -> list[str]:
        """Give a line of text for each event that has arrived since the last call."""
        lines = list(self._unprinted)
        self._unprinted.clear()
        return lines

    def add(self, update: Update) -> None:
        """Add an update from the feed to the curves of the estimate and of the MSE.

        An update from a new run clears the curves first.
        """
        if len(update.names) > _MOST_NODES:
            raise MessageError("a malformed update: too many nodes")
        if update.time:
            old = self.newest
            if old and (self.ended or update.steps <= old.steps or _kind(update) != _kind(old)):
                # A new run has begun, so the old run's curves are cleared.
                self.track, self._every, self._seen = [], 1, 0
                self.trend.clear()
            self._extend(update)
            expected = sum(update.expected_mse) / len(update.time)
            figures = (update.squared_error, expected, update.coherence)
            self.trend.append((update.time[-1], *figures, self.track[-1][0]))
            self.newest = update
        self.ended = update.last

    def _extend(self, update: Update) -> None:
        numbers = update.numbers or [math.nan] * len(update.time)
        series = update.time, update.theta, update.estimate, update.expected_mse, *update.readings
        points = list(zip(numbers, *series, strict=True))
        self.track += points[-self._seen % self._every :: self._every]
        self._seen += len(points)
        if not update.terms.shows_whole:
            del self.track[:-_TRACK]
        elif len(self.track) > _WHOLE_TRACK:
            self.track, self._every = self.track[::2], 2 * self._every

    def line(self, is_stale: bool = False) -> str:
        """One line of text with the newest figures, which is marked STALE if `is_stale`."""
        if (update := self.newest) is None:
            return "waiting for step 0" if self.items else "waiting for a run"
        time, measured, expected, coherence, _ = self.trend[-1]
        locked = sum(size > 0 for size in update.channels)
        parts = [f"step {update.steps}", f"{time:.4g} s", f"locked {locked}/{len(update.names)}"]
        if is_stale:
            parts[0], parts[2] = f"STALE: {parts[0]}", f"was {parts[2]}"
        figures = {"coherence": coherence, "MSE": measured, "expected MSE": expected}
        parts += [f"{name} {x:.4g}" for name, x in figures.items() if math.isfinite(x)]
        if update.erased > 0:
            cause = "".join(c if c.isalpha() else " " for c in update.cause[:20])
            parts.append(f"erased {100 * update.erased:.3g}%" + (f" ({cause})" if cause else ""))
        return "  ".join([*parts[:2], f"estimate {_estimate(update)}", *parts[2:]])


def _estimate(update: Update) -> str:
    """The newest estimate as text, with enough digits to show its error."""
    real, imaginary, mse = update.newest or (update.estimate[-1], 0.0, update.expected_mse[-1])
    ratio = math.hypot(real, imaginary) / math.sqrt(mse) if mse > 0 else 0.0
    digits = min(12, 3 + int(math.log10(ratio))) if 10 < ratio < math.inf else 4
    text = f"{real:.{digits}g}" + (f"{imaginary:+.{digits}g}j" if imaginary else "")
    return f"{text} {''.join(filter(str.isprintable, update.terms.unit[:40]))}".rstrip()


def _kind(update: Update) -> tuple[object, ...]:
    return update.names, update.terms, len(update.readings)
