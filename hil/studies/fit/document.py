"""Writes out a fitted model as a commented experiment file, and as a table for the terminal."""

import math
import os
import textwrap
import unicodedata
from pathlib import Path

from hil.studies.fit.estimate import Fit
from hil.studies.fit.sensors import Sensors
from hil.studies.fit.verdict import DISTANCE, BenchSettings
from testbed.experiment import Experiment
from testbed.experiment.keys import keys_of
from testbed.experiment.rules import MOST_NAME_LENGTH, RECEIVER
from testbed.experiment.schema import Node, Process
from testbed.experiment.writer import format_value

_TABLE_KEYS = {
    "column": "holds the readings",
    "by": "names each row's sensor",
    "time": "the time column",
    "time_format": "as for strptime",
    "missing": "these stand for no reading",
    "transpose": "the table has a row for each sensor",
}


def experiment_text(
    sensors: Sensors, fit: Fit, link: BenchSettings, notes: list[str], out: Path
) -> str:
    """Give the YAML of the experiment file for a fitted model, with `notes` as comments at its top.

    `out` is where the file will be saved.
    """
    lines = ["# Written by `testbed fit`. Run it with `testbed run FILE`; it ends with the table."]
    for note in notes:
        printable = "".join(c if c.isprintable() else "?" for c in note)
        lines += ["#", *textwrap.wrap(printable, 100, initial_indent="# ", subsequent_indent="# ")]
    interval = f"{sensors.interval:.6g} s" if sensors.interval else None
    lines += [
        "",
        "seed: 1",
        _line("backend: loopback", "model | loopback | virtual | pluto"),
        "",
        _line("process:", "a sensor reads mean + offset + scale * (theta + noise)"),
        _line(f"  readings: {_text(_path(sensors.path, out))}", "paths start from this folder"),
    ]
    for key, comment in _TABLE_KEYS.items():
        if value := getattr(sensors.choices, key):
            lines.append(_line(f"  {key}: {format_value(value, keys_of(Process)[key])}", comment))
    lines += [
        "  real: true",
        f"  mean: {_level(fit.mean, fit)}",
        _line(f"  scale: {_number(fit.scale, 5)}", "the quantity's standard deviation"),
        _line(f"  alpha: {_alpha(fit)}", "theta[n] = alpha * theta[n-1] + u[n]"),
        _line("  variance: 1", "of theta"),
        _line(f"  unit: {_text(sensors.unit)}" if sensors.unit else "  # unit: K", "for plots"),
        _line(f"  interval: {interval}" if interval else "  # interval: 5 s", "between readings"),
        "",
        "policy:",
        _line("  kind: sensor-power", "the least MSE within each node's power_limit"),
        "",
        "air:",
        _line(f"  headroom: {fit.headroom:g} dB", "only a spike is large enough to be clipped"),
        "",
        "# At these limits and distances, the receiver's noise adds "
        f"{100 * link.air_share:.2g}% to the sensors' noise.",
        "# For `backend: pluto`, give `fc` and each node a `radio`.",
        "nodes:",
    ]
    for k, (name, column) in enumerate(zip(_names(sensors.names), sensors.names, strict=True)):
        noise = fit.model.noises[k]
        deviation = f"{fit.scale * math.sqrt(noise):.3g} {sensors.unit}".strip()
        lines += [
            f"  - name: {_text(name)}",
            f"    column: {_text(column)}",
            _line(f"    offset: {_level(fit.biases[k], fit)}", "its bias, in the readings' units"),
            _line(f"    noise_variance: {_number(noise, 4)}", f"({deviation} / scale)^2"),
            f"    power_limit: {link.power_limit:.0f}",
            f"    distance: {DISTANCE:g}",
        ]
    if link.allan_deviation:
        setting = f"  clock_allan_deviation: {_number(link.allan_deviation, 1)}"
        lines += ["", "simulator:", _line(setting, "leave out for stock crystals")]
    return "".join(f"{line}\n" for line in lines)


def live_settings(fitted: Experiment) -> list[str]:
    """A fitted experiment's model, as KEY=VALUE overrides for a bench with the same nodes."""
    process = fitted.process
    settings = {"process.real": "true", "process.alpha": repr(complex(process.alpha).real)}
    settings |= {f"process.{key}": getattr(process, key) for key in ("mean", "scale", "variance")}
    for node in fitted.nodes:
        for key in ("offset", "noise_variance"):
            settings[f"nodes.{node.name}.{key}"] = getattr(node, key)
    return [f"{key}={value}" for key, value in settings.items()]


def figures(sensors: Sensors, fit: Fit) -> str:
    """A table of the fitted values for the terminal, in the readings' units."""
    is_exact = not fit.pairs.drifts and not fit.is_trend and fit.drive_factor == 1
    lines = [
        f"mean   {_level(fit.mean, fit)} {sensors.unit}",
        f"scale  {fit.scale:.5g} {sensors.unit}",
        f"alpha  {_alpha(fit)}" + (f" (standard error {fit.alpha_error:.2g})" if is_exact else ""),
        "",
    ]
    rows = [("sensor", "offset", "noise (rms)", "noise_variance")]
    for name, bias, noise in zip(_names(sensors.names), fit.biases, fit.model.noises, strict=True):
        rows.append((name, _level(bias, fit), f"{fit.scale * noise**0.5:.3g}", f"{noise:.4g}"))
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines += ["".join(map(str.ljust, row, widths)) for row in rows]
    return "\n".join(line.rstrip() for line in lines)


def _line(setting: str, comment: str) -> str:
    return f"{setting:30}  # {''.join(filter(str.isprintable, comment))}"


def _text(text: str) -> str:
    return format_value(text, keys_of(Node)["name"])


def _number(value: float, digits: int) -> str:
    """Format a number with a decimal point before any exponent, because some YAML readers take 1e-5
    for text.
    """
    text = f"{value:.{digits}g}"
    return text if "." in text else text.replace("e", ".0e")


def _level(value: float, fit: Fit) -> str:
    """Format a mean or a bias in the readings' units, rounded to about a hundredth of the smallest
    standard deviation (of any sensor's noise, or of theta).

    A fixed number of digits would lose that precision for readings that are far from zero.
    """
    finest = fit.scale * math.sqrt(min(fit.model.noises.min(), 1))
    return _number(round(float(value), 2 - math.floor(math.log10(finest))) + 0.0, 15)


def _alpha(fit: Fit) -> str:
    """Format alpha so that 1 - |alpha|, which sets the filter's gain, has four digits."""
    alpha = fit.model.alpha
    return f"{alpha:.{3 - math.floor(math.log10(1 - abs(alpha)))}f}"


def _names(columns: list[str]) -> list[str]:
    """Make a valid node name from each column's name: short, printable, distinct, and not the
    fusion center's."""
    names: list[str] = []
    for column in columns:
        printable = "".join(filter(str.isprintable, unicodedata.normalize("NFC", column)))
        name = stem = printable[: MOST_NAME_LENGTH - 4].strip() or "sensor"
        count = 1
        while name == RECEIVER or name in names:
            name = f"{stem}-{(count := count + 1)}"
        names.append(name)
    return names


def _path(table: Path, out: Path) -> str:
    """Give the table's path as it is written in the experiment file `out`.

    The path is relative if the table is near `out`, so that both files can be moved together.
    """
    table, folder = table.parent.resolve() / table.name, out.parent.resolve()
    is_near = table.is_relative_to(folder) or (
        len(folder.parts) > 2 and table.is_relative_to(folder.parent)
    )
    path = os.path.relpath(table, folder) if is_near else str(table)
    return f"./{path}" if path.startswith("~") else path
