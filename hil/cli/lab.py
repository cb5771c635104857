"""The commands for a lab's radios and hosts, such as check, scope, off, status and selftest."""

import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import Backend, File, OptionalFile, Overrides, flag, loaded, option
from hil.process.interruption import interruption
from testbed.errors import InputError, RadioError, RunError, TestbedError

app = typer.Typer()

_OTHER_RADIOS = """\
Other radios are not listed, because SoapySDR would search the network for them. Look up a serial:
  RTL-SDR  rtl_test                            radio: soapy:driver=rtlsdr,serial=SERIAL
  USRP     uhd_find_devices --args type=b200   radio: soapy:driver=uhd,type=b200,serial=SERIAL"""


@app.command()
def check(
    file: File,
    backend: Backend = None,
    out: Path | None = option("DIR", "A new folder; else one under runs/."),
    overrides: Overrides = None,
    capture: bool = flag("--capture", "Keep all received samples, as SigMF."),
    junit: Path | None = option("FILE", "Also write the rows as JUnit XML."),
) -> None:
    """Check the radios, streams, signals and clocks of a bench. It transmits for about 5 s."""
    with interruption() as interrupted:
        from hil.lab.check.command import check_bench
        from hil.runs.junit import junit_report

        with junit_report(junit, "check") as cases:
            experiment = loaded(file, overrides, backend)
            where = experiment.backend if experiment.uses_simulator else "its radios"
            print(f"Checking {file} on {where} ...", file=sys.stderr, flush=True)
            check_bench(experiment, out, capture, interrupted, cases.extend)


@app.command()
def scope(
    file: File,
    out: Path | None = option("PNG", "Keep this picture up to date."),
    seconds: float | None = option("S", "Stop after this long.", min=0),
    plain: bool = flag("--plain", "Print lines; open no window."),
    force: bool = flag("--force", "Replace the picture if it exists."),
    backend: Backend = None,
    overrides: Overrides = None,
) -> None:
    """Show the spectrum, the ADC's level and each node's pilots live, for cabling. It transmits."""
    with interruption() as interrupted:
        from hil.lab.plain import streaming_backend
        from hil.lab.scope.command import look
        from hil.lab.scope.printer import Printer
        from hil.lab.scope.view import View
        from hil.process.terminal import never_wait_for_output

        bench = streaming_backend(loaded(file, overrides, backend), "signals to look at")
        printer = Printer(*never_wait_for_output())
        outputs, receiver = (out, plain, force), bench.capabilities(0)
        with View(bench.experiment, printer, interrupted, seconds, *outputs, receiver) as view:
            notes = look(bench, view)
    for text in notes:
        print(text, file=sys.stderr)


@app.command()
def virtual(
    file: OptionalFile = None,
    port: int = option("N", "The first radio's port; else any.", 0),
    out: Path | None = option("FILE", "Save the experiment with these URIs."),
    overrides: Overrides = None,
) -> None:
    """Serve a virtual radio for each radio of the file, print their URIs, and wait for Ctrl-C."""
    from hil.channels.emulation.described import simulated_paths
    from hil.runs.output import create_text
    from hil.sim.air import Medium
    from hil.sim.live import LiveBench
    from hil.virtual import VirtualPlutos, on_radios
    from testbed.experiment import dumps

    experiment = loaded(file, overrides, "virtual")
    if out and (out.exists() or not out.parent.is_dir()):
        why = "exists already" if out.exists() else "is in a folder that does not exist"
        raise InputError(f"{out} {why}; give another --out")
    air = Medium(experiment, simulated_paths(experiment))
    with (
        interruption() as interrupted,
        LiveBench(experiment, air=air) as bench,
        VirtualPlutos(bench, port) as plutos,
    ):
        if out:
            create_text(out, dumps(on_radios(experiment, plutos.uris)), "give another --out")
        width = max(map(len, names := ["fc", *experiment.names]))
        lines = [f"{name:<{width}}  {uri}" for name, uri in zip(names, plutos.uris, strict=True)]
        print("\n".join(lines), flush=True)
        while not interrupted():
            time.sleep(0.1)


@app.command()
def radios() -> None:
    """List the Plutos on USB, ready to paste into an experiment file."""
    from testbed.radio.pluto import list_usb
    from testbed.radio.pluto.usb import unreachable

    found = list_usb()
    serials = Counter(radio.serial.lower() for radio in found)
    for radio in found:
        if radio.serial and serials[radio.serial.lower()] == 1:
            print(f"radio: serial:{radio.serial}    # now at {radio.uri}")
        else:
            print(f"radio: {radio.uri}    # no serial of its own; this changes with every replug")
    if skipped := unreachable(found):
        raise RadioError("\n".join(device.obstacle() for device in skipped))
    if not found:
        print("No Pluto on USB. Use its middle socket and a data cable, and give it 10 s to boot.")
    print(_OTHER_RADIOS, file=sys.stderr)


@app.command()
def off(file: File, overrides: Overrides = None) -> None:
    """Power down every radio that the file names, and end whatever uses them."""
    from hil.backends.radios import Radios
    from hil.backends.real import RealRadios

    bench, drivers, failures = RealRadios(loaded(file, overrides)), [], []
    if not any(bench.uris()):
        raise InputError(f"{file} names no radio")
    for index in dict.fromkeys(bench.radio_numbers):
        try:
            drivers += bench.radios(index)
        # If one radio's driver does not load, the other radios must still be turned off.
        except TestbedError as error:
            failures.append(str(error))
    radios = Radios(drivers)
    for radio, failure, user in radios.stop():
        if failure:
            failures.append(str(failure))
        elif not radio.known_capabilities().has_transmitter:
            print(f"{radio.label}: nothing to turn off, as its radio has no transmitter")
        elif not radio.known_capabilities().transmits:
            print(f"{radio.label}: at its least TX gain. Only unplugging turns such a radio off")
        else:
            note = f", but can be turned on again by {user}" if user else ""
            print(f"{radio.label}: off{note}")
    if failures:
        raise RadioError("these may still be transmitting:\n  " + "\n  ".join(failures))
    for text in radios.closing_notes():
        print(text, file=sys.stderr)


@app.command()
def firmware(
    file: File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")],
    overrides: Overrides = None,
) -> None:
    """Write each Pluto's config.txt, and its clock and receiver scripts. Nothing is flashed."""
    from firmware_cfg import write_files

    for path in write_files(loaded(file, overrides), out):
        print(path)


@app.command()
def keys(
    file: OptionalFile = None,
    out: Path | None = option("DIR", "Else security.keys, or ./keys."),
    overrides: Overrides = None,
) -> None:
    """Make CURVE key pairs for the fusion center, the hosts, each node and `watch`.

    Existing ones are kept.
    """
    from testbed.link.access import host_files, make_keys

    experiment = loaded(file, overrides)
    folder = out or Path(experiment.security.keys or "keys")
    made = make_keys(folder, experiment.names)
    print(
        f"{folder}: "
        + (f"new keys for {', '.join(made)}" if made else "every key is there already")
    )
    print(f"To use them, set security.keys to {folder.absolute()}.")
    hosts = dict.fromkeys(node.host for node in experiment.nodes if node.host)
    for host in hosts or ["each `testbed host`"]:
        print(f"Copy to {host}: {' '.join(map(str, host_files(folder)))}")
    print("A `testbed node` that you start by hand needs the .key files and its own .key_secret.")


@app.command()
def host(
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="Such as tcp://*:5560.")],
    radio: Annotated[
        list[str], typer.Option(metavar="URI", help="A radio that it may open. May be repeated.")
    ],
    keys: Path | None = option("DIR", "From `testbed keys`. Needed on all but loopback."),
    max_tx_gain: str | None = option("DB", "The highest tx_gain that a run may ask for."),
    band: str | None = option("LOW..HIGH", "Where its signal must lie, as 902MHz..928MHz."),
    sensor: list[str] | None = option(
        "MODULE:FUNCTION", "A sensor that it may import. May be repeated."
    ),
    program: list[str] | None = option(
        "MODULE:CLASS", "A program that it may run. May be repeated."
    ),
) -> None:
    """Serve this host's radios to one run after another, and keep them off in between."""
    with interruption() as interrupted:
        from hil.lab.host.log import log_to_stderr
        from hil.lab.host.permissions import Permissions
        from hil.lab.host.server import serve
        from testbed.link.access import host_keys

        permissions = Permissions.parsed(max_tx_gain, band, sensor or [], program or [])
        log_to_stderr()

        def listening(address: str) -> None:
            with suppress(OSError):
                print(f"listening on {address}", flush=True)

        serve(listen, host_keys(listen, keys), radio, permissions, listening, interrupted)


@app.command()
def status(file: File, overrides: Overrides = None) -> None:
    """Show each host and radio of the file, and exit with 1 if a run could not start."""
    from hil.backends import backend_for
    from hil.lab.status import notes, survey, table
    from hil.launch.run import prepared

    backend = backend_for(experiment := prepared(loaded(file, overrides)))
    if not backend.radios():
        print(
            f"`{experiment.backend}` uses no radio and no host; add --set backend=radios for those"
        )
        return
    rows, problems = survey(backend)
    print(table(rows), flush=True)
    for text in notes(rows):
        print(text, file=sys.stderr)
    if problems:
        raise RunError("a run could not start:\n  " + "\n  ".join(problems))


@app.command()
def selftest(
    file: File,
    backend: Backend = None,
    overrides: Overrides = None,
    out: Path | None = option("DIR", "A new folder; else one under runs/."),
    junit: Path | None = option("FILE", "Also write the rows as JUnit XML."),
) -> None:
    """Test on each radio what the driver and the simulator assume. It transmits."""
    with interruption() as interrupted:
        from hil.lab.selftest import command
        from hil.runs.junit import junit_report

        with junit_report(junit, "selftest") as cases:
            command.selftest(loaded(file, overrides, backend), out, interrupted, cases.extend)
