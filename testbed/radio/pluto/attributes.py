"""Setting a radio's attributes: checked against its own ranges, and read back."""

import errno
import re
from typing import Any

from testbed.errors import InputError, RadioError
from testbed.radio.pluto.connection import Connection

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")


def numbers(text: str) -> list[float]:
    """The numbers in a value such as "-10.000000 dB" or "[-3 1 71]"."""
    return [float(number) for number in _NUMBER.findall(text)]


class Attribute:
    """One IIO attribute of a Pluto's channel or device, which the radio may lack.

    Use it inside the connection's `talking` context.
    """

    def __init__(
        self, connection: Connection, attrs: dict[str, Any], key: str, what: str, unit: str = ""
    ):
        self._connection = connection
        self._attr = attrs.get(key)
        self._available = attrs.get(f"{key}_available")
        self._what = what
        self._unit = f" {unit}" if unit else ""

    def read(self) -> str | None:
        """Read the attribute's value as text, or give None if the radio has none or refuses."""
        return self._read(self._attr)

    def limits(self) -> tuple[float, float] | None:
        """Give the attribute's least and greatest allowed value, or None if the radio does not
        say."""
        found = numbers(self._read(self._available) or "")
        if len(found) != 3 or found[0] >= found[2]:
            return None
        # A gain range with an end above 1000 is converted to dB, because firmware v0.29 gives that
        # range as an attenuation in units of 0.001 dB.
        if self._unit == " dB" and found[2] > 1000:
            return -found[2] / 1000, 0.0 - found[0] / 1000
        return found[0], found[2]

    def check(self, value: float, remedy: str) -> None:
        """Raise InputError if `value` is outside the radio's own range."""
        limits = self.limits()
        if limits and not limits[0] <= value <= limits[1]:
            raise InputError(
                f"{self._connection.name}: {self._what} {self._show(value)} is outside this "
                f"radio's range, {limits[0]:.12g} to {self._show(limits[1])}. {remedy}"
            )

    def holds(self, value: float | str, within: float = 0.0) -> bool:
        """Whether the attribute reads `value`, or for a number, is `within` of it."""
        text = self.read() or ""
        if isinstance(value, str):
            return text.strip() == value
        found = numbers(text)
        return bool(found) and abs(found[0] - value) <= within

    def require(self, value: float | str, within: float = 0.0, remedy: str = "") -> None:
        """Set the attribute to a value that the run needs, and read it back.

        If the radio refuses the value and a `remedy` is given, raises InputError with that remedy.
        """
        # A value that is already set is not written again, because rewriting an LO's frequency
        # could change its phase.
        if self.holds(value, within):
            return
        if self._attr is None:
            raise RadioError(
                f"{self._connection.name}: the radio has no setting for {self._what}. "
                "Install Analog Devices' own firmware"
            )
        try:
            self._attr.value = str(value)
        except OSError as error:
            if remedy and error.errno in (errno.EINVAL, errno.ERANGE):
                raise self.refused(value, remedy) from None
            raise
        self.confirm(value, within)

    def prefer(self, value: float | str, within: float = 0.0) -> None:
        """Set the attribute to a value that a run can usually do without.

        If the radio refuses, there is only a warning.
        """
        if self.holds(value, within):
            return
        self.offer(value)
        if not self.holds(value, within):
            self._connection.warn(
                f"could not set {self._what} to {self._show(value)}; going on without"
            )

    def offer(self, value: float | str) -> bool:
        """Write `value` to the attribute, even if it already reads so, and give whether the radio
        accepted the write.
        """
        if self._attr is None:
            return False
        try:
            self._attr.value = str(value)
        except OSError as error:
            if not self._connection.refused(error):
                raise
            return False
        return True

    def confirm(self, value: float | str, within: float = 0.0) -> None:
        """Raise RadioError unless the attribute reads `value`."""
        if not self.holds(value, within):
            raise RadioError(
                f"{self._connection.name}: {self._what} reads {self.read() or 'nothing'} after "
                f"being set to {self._show(value)}. Stop any other program that uses the radio, "
                "or replug it"
            )

    def refused(self, value: float | str, remedy: str) -> InputError:
        """Make the error for a value that the radio refused."""
        return InputError(
            f"{self._connection.name}: the radio refuses {self._what} {self._show(value)}. {remedy}"
        )

    def _read(self, attr: Any) -> str | None:
        try:
            return None if attr is None else attr.value
        except OSError as error:
            if self._connection.refused(error):
                return None
            raise

    def _show(self, value: float | str) -> str:
        return value if isinstance(value, str) else f"{value:.12g}{self._unit}"


def channel(device: Any, name: str, output: bool) -> dict[str, Any]:
    """Give a channel's attributes by name, or an empty dict if there is no such channel."""
    found = device.find_channel(name, output)
    return {} if found is None else found.attrs
