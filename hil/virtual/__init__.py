"""Virtual Plutos: an iiod server on loopback for each radio of a simulated bench."""

from hil.virtual.experiment import on_radios
from hil.virtual.server import VirtualPlutos
from hil.virtual.variant import Variant

__all__ = ["Variant", "VirtualPlutos", "on_radios"]
