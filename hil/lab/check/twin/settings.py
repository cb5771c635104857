"""The twin's settings that need no fit: the user's own choices, and each radio's make."""

from pathlib import Path

from msgspec.structs import replace

from hil.lab.check.twin.draft import Draft
from testbed.experiment import Experiment
from testbed.experiment.makes import MAKES
from testbed.experiment.rules import names_function
from testbed.experiment.schema import Fc, Node
from testbed.experiment.sharing import has_shared_radio, nodes_label


def take_choices(draft: Draft) -> None:
    """Give the twin the user's settings, without any code, address or secret.

    Only the keys that are named here are taken over, so a new key stays out until it is added.
    """
    bench = draft.bench
    draft.experiment = Experiment(
        seed=bench.seed,
        steps=bench.steps,
        backend="loopback",
        process=bench.process,
        policy=bench.policy,
        air=replace(bench.air, emulate=bench.emulates and not draft.is_described),
        fc=Fc(noise_variance=bench.fc.noise_variance, lock_timeout=bench.fc.lock_timeout),
        nodes=tuple(map(_node, bench.nodes)),
        receiver=bench.receiver,
        filter=bench.filter,
        sums=bench.sums,
        expect=bench.expect,
    )
    _leave_out_user_code(draft)
    _take_tables(draft)
    _name_shared_radios(draft)


def _node(node: Node) -> Node:
    return Node(
        name=node.name,
        tx_gain=node.tx_gain,
        full_scale=node.full_scale,
        noise_variance=node.noise_variance,
        power_limit=node.power_limit,
        column=node.column,
        offset=0.0 if node.sensor else node.offset,
    )


def _leave_out_user_code(draft: Draft) -> None:
    """Replace the user's own policy, filter and power control with built-in ones. twin.yaml is
    written into another folder, from which the user's modules could not be imported."""
    plain = Experiment(nodes=())
    for section, key in (("policy", "kind"), ("filter", "kind"), ("sums", "control")):
        name, usual = (getattr(getattr(x, section), key) for x in (draft.bench, plain))
        if names_function(name):
            draft.change(section, options={}, **{key: usual})
            draft.notes[section].append(
                f"Not carried over: {section}.{key} {name} and its options. The twin has {usual}. "
                "To use yours, copy this file next to your module, and set the key."
            )
        elif section != "sums":  # A built-in policy or filter ignores its options.
            draft.change(section, options={})
    if sensing := [node.name for node in draft.bench.nodes if node.sensor]:
        text = f"Not carried over: the sensor of {nodes_label(sensing)}. Readings are generated."
        draft.notes["nodes"].append(text)
    if running := [node.name for node in draft.bench.nodes if node.program]:
        text = f"Not carried over: the program of {nodes_label(running)}, and its options."
        draft.notes["nodes"].append(text)


def _take_tables(draft: Draft) -> None:
    """Keep the experiment's tables of readings in the twin, if they exist on this computer."""
    process = draft.bench.process
    tables = [path for path in (process.source, process.readings) if path]
    if not all(Path(path).is_file() for path in tables):
        draft.change("process", source=None, readings=None, column=None, by=None)
        text = "Not carried over: a table that was not found. The process is generated."
        draft.notes["process"].append(text)
    elif tables:
        text = "Tables are named by their full paths. Change those on another computer."
        draft.notes["process"].append(text)


def _name_shared_radios(draft: Draft) -> None:
    """Group the nodes as on the bench, under names that no driver would take for an address."""
    if not has_shared_radio(draft.bench):
        draft.change("air", share_radios=False)
        return
    for number, radio in enumerate(draft.radios, start=1):
        name = "simulated receiver" if radio.receives else f"simulated radio {number}"
        for node in radio.nodes:
            draft.change_node(node, radio=name)
        if radio.receives:
            draft.change("fc", radio=name)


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
