"""The experiment file: its schema, reader and writer."""

from testbed.experiment.schema import Experiment

__all__ = ["Experiment"]
