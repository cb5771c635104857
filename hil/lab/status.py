"""Whether a run could start: what each host and each radio says. Nothing transmits."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from hil.backends.base import Backend
from hil.backends.remote.orders import Ask, Facts
from hil.backends.remote.parcel import parcel_for
from hil.backends.remote.radio import RemoteRadio
from testbed.errors import TestbedError, printable
from testbed.experiment import Experiment
from testbed.link import access
from testbed.radio.driver import Driver, State
from testbed.radio.drivers import reserved
from testbed.recording.provenance import Host

_TRIPS = 5
_HEADS = (
    "agent",
    "host",
    "reachable",
    "version",
    "round trip",
    "radio",
    "firmware",
    "use",
    "transmitter",
)


@dataclass
class Row:
    radio: Driver
    host: Host | None = None  # None if it cannot be reached
    round_trip: float | None = None  # s
    state: State | None = None  # None if the radio cannot be reached
    problems: list[str] = field(default_factory=list)


def survey(backend: Backend) -> tuple[list[Row], list[str]]:
    """A row for each radio, and all that would keep a run from starting."""
    experiment, radios = backend.experiment, backend.radios()
    with ThreadPoolExecutor(len(radios)) as pool:
        rows = list(pool.map(_row, radios))
    problems = [text for row in rows for text in row.problems]
    if not problems:
        try:
            _rehearse_start(experiment, backend, radios)
        except TestbedError as error:
            problems.append(str(error))
    return rows, list(dict.fromkeys(problems))


def table(rows: list[Row]) -> str:
    lines = [_HEADS, *map(_cells, rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(_HEADS))]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def notes(rows: list[Row]) -> list[str]:
    """What is worth knowing, and keeps no run from starting."""
    own = Host.here().software
    others = {
        f"host {row.radio.served_by} runs {row.host.software}, and this is {own}": None
        for row in rows
        if row.host and row.host.software != own and isinstance(row.radio, RemoteRadio)
    }
    on = [x.radio.label for x in rows if x.state and x.state.on and not x.state.busy]
    return [*others, *[f"`testbed off` silences the transmitter of {', '.join(on)}"] * bool(on)]


def _row(radio: Driver) -> Row:
    row = Row(radio)
    try:
        if isinstance(radio, RemoteRadio):
            row.host, row.round_trip = _greet(radio)
        else:
            row.host = Host.here()
        row.state = radio.look()
        if row.state.busy:
            where = f"host {radio.served_by}: " if isinstance(radio, RemoteRadio) else ""
            row.problems.append(where + row.state.busy)
        if isinstance(radio, RemoteRadio):
            radio.require_allowed()
    except TestbedError as error:
        row.problems.append(str(error))
    return row


def _greet(radio: RemoteRadio) -> tuple[Host, float]:
    """The host, and the median round trip once the connection stands."""
    with radio.line() as line:
        host, trips = line.ask(Ask(), Facts).host, []
        for _ in range(_TRIPS):
            start = time.perf_counter()
            line.ask(Ask(), Facts)
            trips.append(time.perf_counter() - start)
    return host, sorted(trips)[_TRIPS // 2]


def _rehearse_start(experiment: Experiment, backend: Backend, radios: list[Driver]) -> None:
    """Raise what a run would for its keys, its tables, or two names of one radio."""
    access.server_keys(experiment.security, experiment.names)
    for radio in backend.hosts():
        parcel_for(experiment, radio - 1)
    with reserved([radio for radio in radios if not isinstance(radio, RemoteRadio)]):
        pass


def _cells(row: Row) -> tuple[str, ...]:
    state, info = row.state, row.state and row.state.info
    cells = (
        row.radio.label,
        row.radio.served_by if isinstance(row.radio, RemoteRadio) else "this host",
        "yes" if row.host else "NO",
        row.host.software.removeprefix("af-testbed ").partition(" ")[0] if row.host else "",
        "" if row.round_trip is None else f"{row.round_trip * 1e3:.1f} ms",
        row.radio.address + " (simulated)" * bool(info and info.simulated),
        info.firmware if info else "",
        ("in use" if state.busy else "free") if state else "NOT FOUND" * bool(row.host),
        {True: "ON", False: "off", None: "not known"}[state.on] if state else "",
    )
    return tuple(printable(cell) or "-" for cell in cells)
