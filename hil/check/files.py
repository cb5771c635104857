"""Saves a check: every number as JSON, and the spectra as a table and a picture."""

import csv
from pathlib import Path

import msgspec
import numpy as np

from hil.check.findings import Findings, Spectra
from hil.check.judge import Verdict
from testbed import burst
from testbed.experiment import Experiment
from testbed.frame import IF
from testbed.radio.driver import says_simulated
from testbed.recording.writer import writing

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
    with writing(folder):
        text = msgspec.json.format(msgspec.json.encode(everything))
        (folder / "check.json").write_bytes(text + b"\n")
        if spectra:
            _write_table(folder / "spectrum.csv", experiment.names, spectra)
            simulated = any(says_simulated(radio.model) for radio in findings.radios)
            _plot(folder / "spectrum.png", experiment, spectra, "simulated" * simulated)


def _write_table(path: Path, names: list[str], spectra: Spectra) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        # A name never starts a cell, so no spreadsheet takes it for a formula.
        writer.writerow(["offset_hz", "silent_dbfs", *(f"only_{name}_dbfs" for name in names)])
        writer.writerows(zip(spectra.frequency, spectra.silent, *spectra.alone, strict=True))


def _plot(path: Path, experiment: Experiment, spectra: Spectra, mark: str) -> None:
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
    figure.savefig(path, dpi=100)
