"""What the harness sets beside the estimates, and the fusion center never sees."""

from typing import NamedTuple

from testbed.experiment import Experiment
from testbed.inputs.recorded import table_of
from testbed.model import Recorded, Series, process_of


class Reference(NamedTuple):
    theta: Series | None = None  # the truth, in the model's units
    readings: Series | None = None  # [steps, nodes], in their own units


def reference_of(experiment: Experiment) -> Reference:
    """It opens the table that the experiment names, so the experiment must be the user's own."""
    if experiment.process.readings and (table := table_of(experiment)):
        return Reference(readings=Recorded(table.values))
    live = experiment.has_samples and any(node.sensor for node in experiment.nodes)
    return Reference(None if live else process_of(experiment))
