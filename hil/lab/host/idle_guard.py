"""Keeps one radio of a host off while no node has it, and reserved while a controller has."""

from contextlib import suppress

from hil.backends.radios import Radios
from hil.lab.host.log import log
from testbed.errors import RadioBusyError, TestbedError
from testbed.radio.driver import Driver, Info, State


class IdleGuard:
    """It belongs to its station's thread, and any method may wait for the radio."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._radios = Radios([driver])
        self._info: Info | None = None  # USB admits no visit while a node streams.
        self._known_off = False  # It has been silenced, and has answered ever since.
        self._told = ""

    @property
    def held(self) -> bool:
        return self._radios.is_reserved

    def hold(self) -> None:
        if not self.held:
            self._info = self.driver.identify()
            self._radios.reserve()

    def release(self) -> None:
        self._radios.release()

    def silence(self, force: bool) -> str:
        """Turn the transmitter off. Gives the process that could turn it on again, if any."""
        ((_, error, user),) = self._radios.silence(force=force)
        if error:
            raise error
        return user and f"{user} on its host"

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
            with Radios([] if self.held else [driver]).reserve(visit=False):
                on = None if surely else driver.is_on()
                if on is None and not surely:
                    driver.identify()  # This driver cannot tell, so a radio that returns counts.
                if surely or on or not self._known_off:
                    self.silence(force=self.held)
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
