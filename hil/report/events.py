"""Builds the report's section on a run's events: a timeline, and a list of the first and last."""

from collections import Counter, defaultdict, deque

from hil.report.markup import Html, join, number, table, tag
from hil.runs.reading.run import Run
from testbed.errors import short
from testbed.recording.format import Event, EventKind

# A report lists this many of a run's first events, and as many of its last. events.jsonl has all.
_LISTED = 150
_MOST_KINDS = 24
_TICKS = 500  # the number of positions along the events' timeline
_GOOD = (
    EventKind.START,
    EventKind.TABLE,
    EventKind.LOCKED,
    EventKind.JOINED,
    EventKind.TRACKING,
    EventKind.RECOVERED,
    EventKind.TAKEN_BACK,
)


def events_section(run: Run, air_time: float) -> Html:
    """Give the HTML for a run's events: a timeline over `air_time` seconds for each kind, and a
    list.
    """
    counts: Counter[str] = Counter()
    ticks: dict[str, set[int]] = defaultdict(set)
    first: list[Event] = []
    last: deque[Event] = deque(maxlen=_LISTED)
    for event in run.events():
        if event.kind == EventKind.FEED:
            continue
        kind = event.kind if event.kind in counts or len(counts) < _MOST_KINDS else "other"
        counts[kind] += 1
        if event.time is not None and air_time > 0:
            ticks[kind].add(round(min(max(event.time / air_time, 0), 1) * _TICKS))
        (first if len(first) < _LISTED else last).append(event)
    total = counts.total()
    if not total:
        return Html()

    lanes = [(short(kind, 40), number(n), _lane(kind, ticks[kind])) for kind, n in counts.items()]
    axis = tag("div", *(tag("span", f"{air_time * k / 4:.4g} s") for k in range(5)), class_="axis")
    rows = [_row(event) for event in first]
    if left_out := total - len(first) - len(last):
        rows.append(("…", "", "", f"{left_out:,} more are in events.jsonl"))
    rows += [_row(event) for event in last]
    listing = table(("Time (s)", "Kind", "Node", "What happened"), rows, "text")
    return join(
        [
            tag("h3", "Events"),
            table(("Kind", "Count", axis if air_time > 0 else ""), lanes, "lanes"),
            tag("details", tag("summary", f"List of {total:,} events"), listing),
        ]
    )


def _lane(kind: str, ticks: set[int]) -> Html:
    path = tag("path", d="".join(f"M{tick} 0v10" for tick in sorted(ticks)))
    mood = "good" if kind in _GOOD else "fault" if kind == EventKind.FAULT else "trouble"
    box = f"-1 0 {_TICKS + 2} 10"
    return tag("svg", path, viewBox=box, preserveAspectRatio="none", class_=mood)


def _row(event: Event) -> tuple[str, ...]:
    texts = short(event.kind, 40), short(event.node or "", 64), short(event.text, 300)
    return number(event.time, ".3f"), *texts
