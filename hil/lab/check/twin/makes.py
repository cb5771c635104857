"""Chooses the make of radio that stands for each of the bench's radios in the twin."""

from hil.lab.check.twin.draft import Draft
from testbed.experiment.makes import MAKES
from testbed.experiment.sharing import nodes_label


def set_makes(draft: Draft) -> None:
    """Set each agent's `simulate_as` to the make that the check found, or else leave it a Pluto."""
    findings, receiver = draft.findings, draft.findings.receiver
    make = MAKES.get(receiver.kind)
    if make and (make.capabilities.antennas > 1 or not findings.antennas):
        draft.change("fc", simulate_as=make.name)
    else:
        draft.notes["fc"].append(
            f"A guess: a Pluto stands for the receiver ({receiver.name}), which the simulator "
            "cannot play as it was used."
        )
    for i, node in enumerate(findings.nodes):
        if node.kind in MAKES:
            draft.change_node(i, simulate_as=node.kind)
    if others := [node.name for node in findings.nodes if node.kind not in MAKES]:
        draft.notes["nodes"].append(
            f"A guess: a Pluto stands for the radio of {nodes_label(others)}."
        )
