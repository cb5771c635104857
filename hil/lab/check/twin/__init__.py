"""Writes twin.yaml: an experiment on `loopback` that behaves like the bench that was measured.

The twin takes the user's own choices, such as the process and the policy, from the experiment.
Everything about the bench comes from the findings, even if the bench was itself simulated.
"""

import textwrap

from hil.lab.check import thresholds
from hil.lab.check.findings import Findings
from hil.lab.check.twin.clocks import set_clocks
from hil.lab.check.twin.draft import Draft
from hil.lab.check.twin.levels import set_levels
from hil.lab.check.twin.settings import set_makes, take_choices
from hil.lab.check.twin.times import set_times
from testbed.errors import printable
from testbed.experiment import Experiment, loads
from testbed.experiment.writer import dumps_briefly

_HEADING = (
    "The bench that `testbed check` measured, as a simulation. It names no real radio, host or "
    "key. Run it with `testbed run twin.yaml`."
)
_WIDTH = 100


def twin_text(experiment: Experiment, findings: Findings) -> str:
    """Give the text of twin.yaml for a bench that has streamed.

    Raises InputError if the simulator cannot play such a bench, as at a carrier that no simulated
    radio has.
    """
    twin = Draft(experiment, findings)
    for step in (take_choices, set_makes, set_levels, set_clocks, set_times, _note_troubles):
        step(twin)
    lines = _comment(_HEADING)
    for line in ["backend: loopback", *dumps_briefly(twin.experiment).splitlines()]:
        for note in twin.notes.pop(line.partition(":")[0], []):
            lines += _comment(note)
        lines.append(line)
    # The notes that are left belong to sections that have only default values.
    for notes in twin.notes.values():
        lines += [line for note in notes for line in _comment(note)]
    text = "\n".join(lines) + "\n"
    loads(text)  # Loading the text raises the error for a twin that could not be run.
    return text


def _note_troubles(draft: Draft) -> None:
    """Say what the check saw that the twin does not have."""
    findings, nodes = draft.findings, draft.findings.nodes
    slips = findings.overflows + sum(node.underflows + node.stalls for node in nodes)
    lacking = ["echoes", "the radios' own leakage and distortion"]
    if findings.hosts:
        lacking.append("the jitter and the dropouts of the hosts' links")
    if findings.interference > thresholds.INTERFERENCE:
        lacking.append(f"a foreign signal {findings.interference:.0f} dB over the noise")
    draft.notes["simulator"].append(
        f"Not carried over: {', '.join(lacking)}, and slips and stalls, of which the check saw "
        f"{slips} in {findings.air_time:.1f} s. simulator.faults can add those."
    )


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, initial_indent="# ", subsequent_indent="# ")
