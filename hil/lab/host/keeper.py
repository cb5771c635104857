"""Keeps one radio of a host off while no node has it, and reserved while a controller has."""

from contextlib import ExitStack, suppress

from hil.lab.host.log import log
from testbed.errors import RadioBusyError, TestbedError
from testbed.radio.driver import Driver, Info, State
from testbed.radio.drivers import reserved


class Keeper:
    """It belongs to its station's thread, and any method may wait for the radio."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.held = False
        self._reservation = ExitStack()
        self._info: Info | None = None  # USB admits no visit while a node streams.
        self._known_off = False  # It has been silenced, and has answered ever since.
        self._told = ""

    def hold(self) -> None:
        if not self.held:
            self._info = self.driver.identify()
            self._reservation.enter_context(reserved([self.driver]))
            self.held = True

    def release(self) -> None:
        self.held = False
        self._reservation.close()

    def look(self, holder: str | None) -> State:
        """`holder` is the controller that has the host, whose radios must not be probed."""
        if holder is None:
            return self.driver.look()
        with suppress(RadioBusyError):
            return State(self.driver.identify(), self.driver.is_on(), f"in use by {holder}")
        return State(self._info, None, f"in use by {holder}")

    def tend(self, surely: bool = False) -> str:
        """Silence the radio if it is on, or `surely`. Gives the reason if it may still be on.

        A radio that another program has reserved or streams on is left to that program.
        """
        driver = self.driver
        try:
            with reserved([] if self.held else [driver], visit=False):
                on = None if surely else driver.is_on()
                if on is None and not surely:
                    driver.identify()  # This driver cannot tell, so a radio that returns counts.
                if surely or on or not self._known_off:
                    if not self.held:
                        driver.require_idle()
                    driver.silence()
                    if not surely:
                        self._told = ""
                        self._tell(f"{driver.address}: its transmitter was turned off")
            self._known_off = True
        except TestbedError as error:
            self._known_off = False
            self._tell(str(error))
            return str(error)
        return ""

    def _tell(self, text: str) -> None:
        if text != self._told:
            self._told = text
            log.info(text)
