"""What a run shows on the terminal: a progress line, its events, and a table at the end."""

import shutil
import sys
import time
from contextlib import suppress
from typing import Any

from hil.progress import Notice, Progress, Status
from hil.runs.reader import Run
from testbed.experiment import Experiment
from testbed.experiment.schema import DEFAULT_FEED
from testbed.recording import format as fmt

_PLAIN_EVERY = 1.0  # s between progress lines that are not on a terminal
_EVENTS_A_SECOND = 5  # the rest are only in the log
_ALWAYS = ("warning", "fault", "killed", fmt.EventKind.TABLE)
_PREFIXES = {"warning": "warning: ", "refused": "turned a node away: "}
_ROUTINE = ("locked", "not locked", fmt.EventKind.IGNORED, "jump", "feed", "joined")


class Display:
    """A launcher's listener."""

    def __init__(self, experiment: Experiment) -> None:
        self._nodes, self._steps = len(experiment.nodes), experiment.steps
        self._terminal = sys.stderr.isatty()
        self._next_line, self._begun = 0.0, False
        self._events: list[float] = []
        self._last: tuple[str | None, str] | None = None

    def __call__(self, who: str, status: Status) -> None:
        now = time.monotonic()
        if isinstance(status, Progress):
            starts = status.steps > 0 and not self._begun
            if now >= self._next_line or starts or status.steps == self._steps:
                self._begun |= starts
                self._next_line = now + (0.1 if self._terminal else _PLAIN_EVERY)
                self._write(self._progress(status), stays=not self._terminal)
        elif isinstance(status, Notice):
            self._event(status.event, now)

    def _event(self, event: fmt.Event, now: float) -> None:
        self._events = [t for t in self._events if t > now - 1]
        repeated, self._last = self._last == (event.node, event.text), (event.node, event.text)
        if event.kind == "feed" and event.text != DEFAULT_FEED:
            self._write(f"to see it live: testbed watch {event.text}")
        room = len(self._events) < _EVENTS_A_SECOND and not repeated
        if event.kind in _ALWAYS or (room and event.kind not in _ROUTINE):
            self._events.append(now)
            when = "" if event.time is None else f"{event.time:.3f} s: "
            node = f"node {event.node}: " if event.node else ""
            node = "" if event.text.startswith(node.rstrip(": ")) else node
            text = "".join(c if c.isprintable() else " " for c in event.text)
            self._write(f"{_PREFIXES.get(event.kind, '')}{when}{node}{text}")

    def close(self) -> None:
        if self._terminal:
            self._write("", stays=False)

    def _progress(self, status: Progress) -> str:
        parts = [f"locked {status.locked}/{self._nodes}"]
        if status.steps:
            parts.insert(0, f"step {status.steps}" + (f"/{self._steps}" if self._steps else ""))
            parts.append(f"coherence {_number(status.coherence, '.3f')}")
            if status.mse is not None:
                parts.append(f"MSE {status.mse:.4g}")
            parts.append(f"expected MSE {_number(status.expected_mse)}")
        return "  ".join(parts)

    def _write(self, line: str, stays: bool = True) -> None:
        if self._terminal:
            line = "\r\x1b[K" + (line if stays else line[: shutil.get_terminal_size().columns - 1])
        with suppress(OSError):  # a closed terminal must not end the run
            print(line, end="\n" if stays else "", file=sys.stderr, flush=True)


def summary_table(run: Run) -> str:
    s = run.summary
    early = "" if s["complete"] or run.experiment.steps is None else " (ended early)"
    rows = [
        ("steps", f"{s['steps']}{early}, {s['erased_steps']} erased"),
        ("MSE, measured", _known(s["mse"])),
        ("MSE, expected", _with_ratio(s["expected_mse"], s["mse_over_expected"])),
        ("MSE, ideal", _with_ratio(s["ideal_mse"], s["mse_over_ideal"])),
        ("MSE to wired filter", _known(s["mse_to_wired"])),
        ("consistency", _known(s["consistency"], ".3g", "  (1 when the model fits)")),
        (f"coherence, {s['coherence_source']}", _known(s["coherence"], ".3f")),
        ("mean power", _by_node(s["mean_power"])),
        ("measured power", _by_node(s["measured_power"])),
        ("feedback delay", _delay(s["feedback_delay"], s["late_fraction"])),
        (
            "target out of reach",
            f"{s['infeasible_frames']} frames" if s["infeasible_frames"] else None,
        ),
        ("locks lost", str(s["slips"]) if s["slips"] else None),
        ("real-time factor", _number(s["realtime_factor"], ".2f")),
        ("results", str(run.folder)),
        ("plot", str(run.folder / fmt.PLOT) if (run.folder / fmt.PLOT).exists() else None),
    ]
    return "\n".join(f"{label:<22}{text}" for label, text in rows if text)


def _number(value: Any, style: str = ".4g") -> str:
    return "-" if value is None else format(value, style)


def _known(value: float | None, style: str = ".4g", note: str = "") -> str | None:
    return None if value is None else format(value, style) + note


def _by_node(values: dict[str, float | None]) -> str | None:
    if all(x is None for x in values.values()):
        return None
    return ", ".join(f"{name} {_number(x)}" for name, x in values.items())


def _delay(seconds: float | None, late: float | None) -> str | None:
    if not seconds:
        return None
    return f"{seconds * 1e3:.1f} ms" + (f", late in {late:.1%} of the frames" if late else "")


def _with_ratio(value: float | None, ratio: float | None) -> str | None:
    if value is None:
        return None
    return f"{value:.4g}" + ("" if ratio is None else f"  (measured is {ratio:.3f} times this)")
