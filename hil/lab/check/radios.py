"""Visits to the radios before and after a check."""

from contextlib import suppress

from msgspec.structs import replace

from hil.backends.base import Backend
from hil.lab.check.findings import Radio
from hil.sim.settings import usb_times
from testbed.errors import RadioBusyError, RadioError, TestbedError
from testbed.radio.driver import Driver

_BUFFERS = 10  # so that eight blocks can be timed, none of which waits for the air


def visit(driver: Driver) -> Radio:
    """What a radio says of itself, or why it does not answer. Nothing is changed."""
    radio = Radio(label=driver.label, uri=driver.address)
    try:
        info = driver.identify()
    except RadioBusyError:
        raise  # the other radios are probably that program's too
    except RadioError as error:
        return replace(radio, error=str(error))
    radio.model, radio.firmware = info.model, info.firmware
    return replace(radio, serial=info.serial, xo_correction=info.xo_correction)


def timed(backend: Backend) -> list[Radio]:
    """Every radio with its transfer times, the fusion center's first. The TX LOs stay off."""
    experiment, drivers = backend.experiment, backend.radios()
    simulated = [Radio(label=label, model="simulated") for label in backend.labels]
    radios = list(map(visit, drivers)) or simulated
    air = replace(experiment.air, tx_buffers=_BUFFERS, rx_buffers=_BUFFERS)
    with suppress(RadioError):  # the streams meet the same failure, and report it
        for i, radio in enumerate(radios):
            radio.attribute_time, radio.block_time = (
                drivers[i].transfer_times(air, backend.gains[i], transmits=i > 0)
                if drivers
                else usb_times(experiment.simulator)
            )
    return radios


def silence_all(drivers: list[Driver]) -> list[str]:
    """Silence even unused radios, as a Pluto boots with its carrier on. Gives warnings."""
    warnings = []
    for driver in drivers:
        try:
            driver.require_idle()
            driver.silence()
        except RadioBusyError as error:  # another user took it during the check
            warnings.append(f"a transmitter was left as it is. {error}")
        except TestbedError as error:
            warnings.append(f"a transmitter may still be on; run `testbed off`. {error}")
    return warnings
