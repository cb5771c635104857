"""`model`: the paper's equations, with no samples and no agents."""

from pathlib import Path

from hil.backends.base import Backend
from hil.process.progress import Interrupted, Notify


class Model(Backend):
    """The backend that computes the paper's equations, with no samples and no agents."""

    has_agents, side_by_side = False, True

    def compute(self, folder: Path, notify: Notify, stop: Interrupted, feed: bool) -> None:
        from hil.backends.equations import run_model

        run_model(self.experiment, folder, notify, stop, feed)
