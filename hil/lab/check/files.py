"""Saves a check: every number as JSON, and the spectra as a table and a picture."""

import csv
import io
from pathlib import Path

import msgspec
import numpy as np

from hil.lab.check.findings import Findings, Spectra
from hil.lab.check.judge import Verdict
from hil.runs.output import write_whole
from testbed import burst
from testbed.experiment import Experiment
from testbed.frame import IF
from testbed.radio.driver import says_simulated

_MOST_PANELS = 8  # further nodes share them


def save(
    folder: Path,
    experiment: Experiment,
    findings: Findings,
    verdict: Verdict,
    spectra: Spectra | None,
) -> None:
    everything = {"passed": not verdict.failures}
    everything |= msgspec.to_builtins(findings) | msgspec.to_builtins(verdict)
    write_whole(folder / "check.json", msgspec.json.format(msgspec.json.encode(everything)) + b"\n")
    if spectra:
        write_whole(folder / "spectrum.csv", _table(experiment.names, spectra))
        simulated = any(says_simulated(radio.model) for radio in findings.radios)
        write_whole(folder / "spectrum.png", _picture(experiment, spectra, "simulated" * simulated))


def _table(names: list[str], spectra: Spectra) -> bytes:
    writer = csv.writer(text := io.StringIO())
    # A name never starts a cell, so no spreadsheet takes it for a formula.
    writer.writerow(["offset_hz", "silent_dbfs", *(f"only_{name}_dbfs" for name in names)])
    writer.writerows(zip(spectra.frequency, spectra.silent, *spectra.alone, strict=True))
    return text.getvalue().encode()


def _picture(experiment: Experiment, spectra: Spectra, mark: str) -> bytes:
    from matplotlib.figure import Figure

    from hil.runs.views.track import mark_figure

    khz, rate = np.array(spectra.frequency) / 1e3, experiment.air.sample_rate / 1e3
    count = min(len(spectra.alone), _MOST_PANELS) + 1
    figure = Figure(figsize=(9, 1 + 1.4 * count), layout="constrained")
    panels = figure.subplots(count, sharex=True, sharey=True)
    panels[0].plot(khz, spectra.silent, "k", lw=0.8, label="all silent")
    for i, (name, alone) in enumerate(zip(experiment.names, spectra.alone, strict=True)):
        label = f"node {name} alone".replace("$", r"\$")
        panels[1 + i % _MOST_PANELS].plot(khz, alone, f"C{i % 10}", lw=0.8, label=label)
    for panel in panels:
        panel.set(ylabel="dBFS a bin", xmargin=0)
        panel.legend(loc="upper left", frameon=False)
        panel.grid(alpha=0.3)
    top = panels[0].secondary_xaxis("top")
    top.set_xticks([np.mean(burst.BAND) * rate, IF * rate], ["joining bursts", "frames"])
    panels[-1].set_xlabel(f"kHz from {experiment.air.carrier / 1e6:g} MHz")
    mark_figure(figure, mark)
    figure.savefig(png := io.BytesIO(), format="png", dpi=100)
    return png.getvalue()
