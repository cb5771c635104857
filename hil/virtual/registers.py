"""A device's registers, reached through its debug attribute `direct_reg_access`."""

from collections.abc import Callable

from hil.virtual.tree import Attribute, Refused

STATUS = 0x88
ADDRESS_BITS = 0xFFFF  # masks off the top bit, which programs set to address the FPGA


class Registers:
    """A device's registers. Writing "address" selects one, and "address value" sets it too."""

    def __init__(
        self,
        status: Callable[[], int] | None = None,
        clear: Callable[[int], None] | None = None,
    ) -> None:
        self._status = status
        self._clear = clear
        self._address = 0
        self._values: dict[int, int] = {}

    def attribute(self) -> Attribute:
        return Attribute(self._read, self._write)

    def _read(self) -> str:
        if self._status and self._address == STATUS:
            return f"0x{self._status():X}"
        return f"0x{self._values.get(self._address, 0):X}"

    def _write(self, text: str) -> None:
        try:
            words = [int(word, 0) for word in text.split()]
        except ValueError:
            raise Refused from None
        if len(words) not in (1, 2) or not all(0 <= word < 2**32 for word in words):
            raise Refused
        self._address = words[0] & ADDRESS_BITS
        if len(words) == 1:
            return
        if self._clear and self._address == STATUS:
            self._clear(words[1])
        else:
            self._values[self._address] = words[1]
