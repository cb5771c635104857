"""Saves a check: its numbers as JSON, its spectra, its twin, and its rows as JUnit."""

import csv
import io
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np

from hil import plotting
from hil.lab.check.findings import Findings, Spectra
from hil.lab.check.judge import Verdict
from hil.lab.check.recommend import as_overrides
from hil.lab.check.twin import twin_text
from hil.report.check import CHECK, SPECTRUM, TWIN
from hil.runs.junit import OUTCOMES, Case
from hil.runs.output import write_struct, write_whole
from hil.runs.views.spectrum import label_spectrum
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.radio.driver import says_simulated

_MOST_PANELS = 8  # the most panels of nodes in spectrum.png; further nodes share them
_ONE_SCALE = 30.0  # dB. Antennas whose noise floors are closer than this share one scale.


def save(
    folder: Path,
    experiment: Experiment,
    findings: Findings,
    verdict: Verdict,
    spectra: Spectra | None,
) -> None:
    """Write check.json into `folder`, and spectrum.csv and spectrum.png if there are spectra.

    Each file appears whole or not at all.
    """
    advice = verdict.recommended
    overrides = as_overrides(experiment, advice) if advice else []
    everything = {"passed": not verdict.failures, "overrides": overrides}
    everything |= msgspec.to_builtins(findings) | msgspec.to_builtins(verdict)
    write_struct(folder / CHECK, everything)
    if spectra:
        write_whole(folder / SPECTRUM, _table(experiment.names, spectra))
        simulated = any(says_simulated(radio.model) for radio in findings.radios)
        write_whole(folder / "spectrum.png", _picture(experiment, spectra, simulated))


def save_twin(folder: Path, experiment: Experiment, findings: Findings) -> str:
    """Write twin.yaml if the bench streamed. Gives a line for the user, or an empty text."""
    if not findings.nodes:
        return ""
    try:
        text = twin_text(experiment, findings)
    except InputError as error:
        return f"There is no twin.yaml, since the simulator cannot play this bench: {error}"
    write_whole(folder / TWIN, text.encode())
    return f"This bench as a simulation: {folder / TWIN}"


def junit_cases(verdict: Verdict) -> list[Case]:
    """Give a test case for each row."""
    return [
        Case(row.check, row.subject, OUTCOMES[row.status], row.found, row.cure)
        for row in verdict.rows
    ]


def _table(names: list[str], spectra: Spectra) -> bytes:
    """Give the spectra as CSV, with a row for each frequency."""
    writer = csv.writer(text := io.StringIO())
    # A name never starts a cell, so no spreadsheet takes it for a formula.
    heads = ["silent_dbfs", *(f"only_{name}_dbfs" for name in names)]
    columns = {"offset_hz": spectra.frequency}
    for number, antenna in enumerate([spectra, *spectra.others], start=1):
        prefix = f"antenna{number}_" if number > 1 else ""
        levels = zip(heads, [antenna.silent, *antenna.alone], strict=True)
        columns |= {prefix + head: column for head, column in levels}
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    return text.getvalue().encode()


@plotting.style()
def _picture(experiment: Experiment, spectra: Spectra, simulated: bool) -> bytes:
    """Draw the spectra as a PNG: a row for the silence and each node, a column for each antenna."""
    khz, names = np.array(spectra.frequency) / 1e3, experiment.names
    count, antennas = min(len(names), _MOST_PANELS) + 1, [spectra, *spectra.others][:_MOST_PANELS]
    figure = plotting.new_figure(3 + 4.5 * len(antennas), 0.8 + 1.2 * count)
    # A dead antenna's floor is so low that a common scale would flatten the others' spectra.
    are_alike = np.ptp([np.median(antenna.silent) for antenna in antennas]) < _ONE_SCALE
    sharey: Literal["all", "col"] = "all" if are_alike else "col"
    grid = figure.subplots(count, len(antennas), sharex=True, sharey=sharey, squeeze=False)
    for number, (panels, antenna) in enumerate(zip(grid.T, antennas, strict=True), start=1):
        panels[0].plot(khz, antenna.silent, color=plotting.INK, lw=0.7, label="all silent")
        for i, colour in enumerate(plotting.node_colours(len(names))):
            panel = panels[1 + i % _MOST_PANELS]
            panel.plot(khz, antenna.alone[i], color=colour, lw=0.7, label=f"node {names[i]} alone")
        for panel in panels:
            panel.legend(loc="upper left")
        label_spectrum(panels, experiment.air)
        if spectra.others:
            panels[0].set_title(f"Antenna {number}", loc="left")
    plotting.mark_figure(figure, "simulated" if simulated else "")
    return plotting.render(figure)
