"""Virtual radios: a server on loopback for each radio of a simulated bench."""

from hil.virtual.server import VirtualPlutos, VirtualRadios
from hil.virtual.variant import Variant
from testbed.experiment.lab import on_radios

__all__ = ["Variant", "VirtualPlutos", "VirtualRadios", "on_radios"]
