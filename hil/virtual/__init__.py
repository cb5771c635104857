"""Virtual Plutos: an iiod server on loopback for each radio of a simulated bench."""

from hil.virtual.experiment import on_radios
from hil.virtual.server import VirtualPlutos

__all__ = ["VirtualPlutos", "on_radios"]
