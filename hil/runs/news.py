"""Gathers a run's latest events and unresolved problems, for `testbed watch` to show."""

from collections import Counter, deque
from contextlib import suppress
from pathlib import Path

import msgspec

from testbed.errors import DAMAGE, printable
from testbed.recording.format import EVENTS, Event, EventKind

LATEST = 6
_MOST_STANDING = 24
_LONGEST = 600  # the most characters of an event's text that `testbed watch` is sent
_NOT_SHOWN = (EventKind.FEED, EventKind.JUMP)
_TROUBLES = (EventKind.SOURCE, EventKind.RADIO, EventKind.LOST, EventKind.KILLED)
_ENDED_BY: dict[str, tuple[str, ...]] = {
    EventKind.RECOVERED: (EventKind.SOURCE, EventKind.RADIO),
    EventKind.JOINED: (EventKind.LOST, EventKind.KILLED),
}


class Item(msgspec.Struct, frozen=True):
    """One event of a run, in the form in which it is sent to `testbed watch`."""

    number: int  # the event's position among the run's events
    event: Event
    standing: bool = False  # true for a warning, and for a node's problem that is still unresolved


class News(msgspec.Struct, frozen=True):
    """A run's latest events and all its unresolved problems, so that a watcher that comes late
    still learns what is wrong."""

    run: int  # a random number that identifies the run
    items: list[Item]


class Newsreader:
    """Follows a run's event log, which all its processes add to, and keeps the latest events and
    the unresolved problems.
    """

    def __init__(self, folder: Path) -> None:
        self._path, self._read, self._count = folder / EVENTS, 0, 0
        self._told = 0  # the number of events at the last call of `catch_up`
        self._unlogged = Counter[Event]()  # events given to `add` that are not yet in the log file
        self._latest: deque[Item] = deque(maxlen=LATEST)
        self._warnings: deque[Item] = deque(maxlen=LATEST)
        self._troubles: dict[tuple[str, str], Item] = {}  # unresolved problems, by (node, kind)

    def add(self, event: Event) -> None:
        """Add an event of this process to the latest events at once, since the run may end before
        the event reaches the log file.
        """
        self._unlogged[event] += 1
        self._take(event)

    def catch_up(self) -> bool:
        """Read the new lines of the run's event log, and return whether there are any new
        events."""
        with suppress(OSError), self._path.open("rb") as file:
            file.seek(self._read)
            while (line := file.readline()).endswith(b"\n"):
                self._read += len(line)
                with suppress(*DAMAGE):
                    event = msgspec.json.decode(line, type=Event)
                    if event in self._unlogged:
                        self._unlogged -= Counter([event])
                    else:
                        self._take(event)
        before, self._told = self._told, self._count
        return self._count > before

    def items(self) -> list[Item]:
        """Give the latest events, the recent warnings and the unresolved problems, oldest first."""
        standing = [*list(self._troubles.values())[-_MOST_STANDING:], *self._warnings]
        by_number = {item.number: item for item in (*self._latest, *standing)}
        return [by_number[number] for number in sorted(by_number)]

    def _take(self, event: Event) -> None:
        if event.kind in _NOT_SHOWN:
            return
        self._count += 1
        event = msgspec.structs.replace(event, text=event.text[:_LONGEST])
        self._latest.append(Item(self._count, event))
        if event.kind in (EventKind.WARNING, EventKind.CLIPPING):
            self._warnings.append(Item(self._count, event, True))
        elif event.node and event.kind in _TROUBLES:
            self._troubles[event.node, event.kind] = Item(self._count, event, True)
        for kind in _ENDED_BY.get(event.kind, ()):
            # A node's sensor and its radio recover separately, so a recovery clears only the
            # problem that the event's text names.
            if event.kind == EventKind.JOINED or kind in event.text:
                self._troubles.pop((event.node or "", kind), None)


def in_words(event: Event) -> str:
    """The event as one printable line, with its time."""
    prefix = "warning: " if event.is_warning else ""
    if event.kind == EventKind.REFUSED:
        prefix = "turned a node away: "
    when = "" if event.time is None else f"{event.time:.3f} s: "
    return printable(prefix + when + event.message)
