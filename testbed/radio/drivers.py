"""Finds the driver that a URI asks for."""

from testbed.errors import UserCodeError
from testbed.experiment import Experiment
from testbed.radio.driver import Driver
from testbed.radio.uri import OWN_DRIVER, is_soapy
from testbed.usercode.plugins import load_function


def driver_for(uri: str, label: str, experiment: Experiment | None) -> Driver:
    """Make the Driver for the radio at `uri`. A `driver:` URI names the user's own class, whose
    module is imported and may lie beside the experiment's file."""
    if is_soapy(uri):
        from testbed.radio.soapy.driver import SoapyDriver

        return SoapyDriver(uri, label)
    if not (named := OWN_DRIVER.fullmatch(uri.strip())):
        from testbed.radio.pluto.driver import PlutoDriver

        return PlutoDriver(uri, label)
    kind = load_function(named["name"], f"the radio of {label}", experiment)
    if not (isinstance(kind, type) and issubclass(kind, Driver)):
        raise UserCodeError(f"{label}: {named['name']} is not a testbed.radio.driver.Driver")
    if lacking := ", ".join(sorted(kind.__abstractmethods__)):
        raise UserCodeError(f"{label}: the driver {named['name']} lacks the methods {lacking}")
    return kind(named["address"], label)
