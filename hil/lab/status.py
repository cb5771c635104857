"""Whether a run could start: what each host and each radio says. Nothing transmits."""

from hil.backends.base import Backend
from hil.backends.radios import Radios, Survey
from hil.backends.remote.bundle import bundle_for
from testbed.errors import TestbedError, printable
from testbed.link import access
from testbed.recording.provenance import Host

_TRANSMITTER = {True: "ON", False: "off", None: "not known"}


def survey(backend: Backend) -> tuple[list[Survey], list[str]]:
    """Give a row of findings for each radio, and the problems that would keep a run from
    starting."""
    experiment, radios = backend.experiment, Radios(backend.radios())
    rows = radios.survey()
    problems = [text for row in rows for text in row.problems]
    if not problems:
        backend.fit_gain()
        # A run would also refuse a setting that a radio lacks, its keys, its tables, or two names
        # of one radio.
        try:
            backend.require_capable()
            access.server_keys(experiment.security, experiment.names)
            for radio in backend.hosts():
                bundle_for(experiment, radio - 1)
            radios.rehearse()
        except TestbedError as error:
            problems.append(str(error))
    return rows, list(dict.fromkeys(problems))


def table(rows: list[Survey]) -> str:
    """Format the radios' rows as the table that `testbed status` prints."""
    cells = [_cells(row) for row in rows]
    lines = [list(cells[0]), *([printable(x) or "-" for x in row.values()] for row in cells)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def notes(rows: list[Survey]) -> list[str]:
    """Give remarks on the radios that are worth knowing, but keep no run from starting."""
    own = Host.here().software
    lines = [
        f"host {row.radio.served_by} runs {row.host.software}, and this is {own}"
        for row in rows
        if row.host and row.host.software != own
    ]
    if on := [x.radio.label for x in rows if x.state and x.state.on and not x.state.busy]:
        lines.append(f"`testbed off` silences the transmitter of {', '.join(on)}")
    return list(dict.fromkeys(lines))


def _cells(row: Survey) -> dict[str, str]:
    """One line of the table, by the columns' headings."""
    radio, host, state = row.radio, row.host, row.state
    info, use = state.info if state else None, ""
    version = host.software.removeprefix("af-testbed ").partition(" ")[0] if host else row.version
    if state:
        use = "in use" if state.busy else "free"
    elif host:
        use = "NOT FOUND"
    transmitter = _TRANSMITTER[state.on] if state else ""
    return {
        "agent": radio.label,
        "host": radio.served_by or "this host",
        "reachable": "yes" if version else "NO",
        "version": version,
        "round trip": "" if row.round_trip is None else f"{row.round_trip * 1e3:.1f} ms",
        "radio": f"{radio.address} (simulated)" if info and info.simulated else radio.address,
        "firmware": info.firmware if info else "",
        "use": use,
        "transmitter": transmitter if radio.known_capabilities().has_transmitter else "none",
    }
