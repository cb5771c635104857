"""Finds the driver that a URI asks for, and reserves a bench whose radios may be of many kinds."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from testbed.errors import UserCodeError
from testbed.experiment import Experiment
from testbed.radio.driver import Driver
from testbed.radio.uri import OWN_DRIVER
from testbed.usercode.plugins import load_function


def driver_for(uri: str, label: str, experiment: Experiment | None) -> Driver:
    """This imports the module that a `driver:` URI names, which may lie beside `experiment`."""
    if not (named := OWN_DRIVER.fullmatch(uri.strip())):
        from testbed.radio.pluto.driver import PlutoDriver

        return PlutoDriver(uri, label)
    kind = load_function(named["name"], f"the radio of {label}", experiment)
    if not (isinstance(kind, type) and issubclass(kind, Driver)):
        raise UserCodeError(f"{label}: {named['name']} is not a testbed.radio.driver.Driver")
    if lacking := ", ".join(sorted(kind.__abstractmethods__)):
        raise UserCodeError(f"{label}: the driver {named['name']} lacks the methods {lacking}")
    return kind(named["address"], label)


@contextmanager
def reserved(radios: Sequence[Driver], visit: bool = True) -> Iterator[None]:
    """Refuse a radio that is in use before any is changed, and keep other runs off them all."""
    with ExitStack() as held:
        in_order = sorted(radios, key=lambda radio: not radio.served_by)
        for kind in dict.fromkeys(type(radio) for radio in in_order):
            held.enter_context(kind.reserved([x for x in radios if type(x) is kind], visit))
        yield
