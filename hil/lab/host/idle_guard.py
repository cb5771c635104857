"""Keeps a host's radio turned off while no node uses it, and reserved while a controller
holds it.
"""

from contextlib import closing, suppress

from hil.backends.radios import Radios, Silenced
from hil.lab.host.log import log
from testbed.errors import RadioBusyError, TestbedError
from testbed.radio.driver import Driver, Info, State


class IdleGuard:
    """Keeps one radio of a host off while no node uses it, and reserves it for a controller.

    Any method may block on the radio, so only the radio's own `Station` thread calls them.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._radios = Radios([driver], lambda warning: log.warning(warning.message)).listen()
        self._info: Info | None = None  # the radio's identity, kept as USB is busy in a run
        self._known_off = False  # whether the radio was silenced and has answered ever since
        self._told = ""

    @property
    def held(self) -> bool:
        return self._radios.is_reserved

    def hold(self) -> None:
        """Reserve the radio, if it is not reserved already."""
        if not self.held:
            self._info = self.driver.identify()
            self._radios.reserve()

    def release(self) -> None:
        self._radios.release()

    def close(self) -> None:
        self._radios.close()

    def silence(self, force: bool) -> str:
        """Turn the transmitter off. Gives the process that could turn it on again, if any."""
        return _user_of(*self._radios.silence(force=force))

    def stop(self) -> str:
        """End this machine's programs that use the radio, and turn its transmitter off. Gives the
        process that could turn it on again, if any."""
        try:
            return _user_of(*self._radios.stop())
        finally:
            self.take_stop()  # The stop that the host has just announced itself is cleared.

    def take_stop(self) -> bool:
        """Return whether `testbed off` has named this radio since the last call, and clear that
        flag.
        """
        if is_stopped := self._radios.stopped.is_set():
            self._radios.stopped.clear()
        return is_stopped

    def look(self, holder: str | None) -> State:
        """Give the radio's state for `testbed status`.

        If a controller is using the host, `holder` names it, and the radio's streams are not
        probed.
        """
        if holder is None:
            return self.driver.look()
        with suppress(RadioBusyError):
            return State(self.driver.identify(), self.driver.is_on(), f"in use by {holder}")
        return State(self._info, None, f"in use by {holder}")

    def tend(self, surely: bool = False) -> str:
        """Turn the idle radio's transmitter off if it may be on, or in any case with `surely`. Give
        "" if it is now off, or else the reason why it may still be on.

        A radio that another program has reserved or streams on is left to that program.
        """
        driver = self.driver
        if driver.stays_off and self._known_off and not surely:
            return ""
        try:
            with closing(Radios([] if self.held else [driver]).reserve(visit=False)):
                on = None if surely else driver.is_on()
                if on is None and not surely:
                    # `identify` raises an error if the radio is unreachable. The radio is then
                    # silenced when it returns, because it may have booted with its transmitter on.
                    driver.identify()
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


def _user_of(silenced: Silenced) -> str:
    if silenced.error:
        raise silenced.error
    return f"{silenced.user} on its host" if silenced.user else ""
