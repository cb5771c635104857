"""An experiment as a run directory or a capture's journal has stored it."""

from msgspec.structs import replace

from testbed.experiment import Experiment, loads


def stored_experiment(text: str, name: str) -> Experiment:
    """Read the experiment that a run or a journal has stored. No file that it names is opened.
    `process.real` becomes false if it is unset, as it is in format 1."""
    experiment = loads(text, name)
    process = replace(experiment.process, real=bool(experiment.process.real))
    return replace(experiment, process=process)
