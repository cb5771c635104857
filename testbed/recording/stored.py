"""An experiment as a run directory or a capture's journal has stored it."""

from msgspec.structs import replace

from testbed.experiment import Experiment, loads


def stored_experiment(text: str, name: str) -> Experiment:
    """Nothing that it names is opened. Format 1 had no real processes, and so lacks that key."""
    experiment = loads(text, name)
    process = replace(experiment.process, real=bool(experiment.process.real))
    return replace(experiment, process=process)
