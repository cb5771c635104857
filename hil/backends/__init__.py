"""One class for each backend. This is the only place in `hil` that looks at a backend's name."""

from collections.abc import Sequence

from hil.backends.base import Backend
from hil.backends.loopback.backend import Loopback
from hil.backends.model import Model
from hil.backends.real import RealRadios
from hil.backends.virtual import Virtual
from testbed.experiment import Experiment

BACKENDS = {"model": Model, "loopback": Loopback, "virtual": Virtual, "pluto": RealRadios}


def backend_for(experiment: Experiment, served: Sequence[str] = ()) -> Backend:
    return BACKENDS[experiment.backend](experiment, served)
