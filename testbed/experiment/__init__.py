"""The experiment file: its schema, reader and writer."""

from testbed.experiment.reader import load, loads, override, template
from testbed.experiment.schema import Experiment
from testbed.experiment.writer import changed_keys, dumps

__all__ = ["Experiment", "changed_keys", "dumps", "load", "loads", "override", "template"]
