"""The sticky underflow and overflow bits of the FPGA's status register."""

from typing import Any

from testbed.radio.pluto.failures import is_refusal
from testbed.radio.pluto.link import Link

STATUS = 0x80000088
UNDERFLOW = 0x1  # on the DAC
OVERFLOW = 0x4  # on the ADC
READDRESS = 16  # polls between those that name the register again


class Flag:
    """One status bit. It is only a hint, so a radio that cannot give it reads as clear."""

    def __init__(self, link: Link, device: Any, bit: int, name: str) -> None:
        self._link = link
        self._device = device
        self._bit = bit
        self._name = name
        self._register = device.debug_attrs.get("direct_reg_access")
        self._polls = 0
        self.take()  # so that a missing register is among the warnings from the start

    def take(self) -> bool:
        """Whether the bit was set, and clear it."""
        with self._link.talking(f"read the {self._name} flag"):
            try:
                if self._register is not None:
                    return self._take()
            except (OSError, ValueError) as error:
                if isinstance(error, OSError) and not is_refusal(error):
                    raise
                self._register = None
            self._link.warn(f"the {self._name} flag cannot be read; slips show only in the pilots")
            return False

    def _take(self) -> bool:
        # The radio remembers the address, which halves the round trips. Another program could
        # move it, so a set bit is confirmed and the address is renewed now and then.
        addressed = self._polls % READDRESS != 0
        self._polls += 1
        if addressed and not int(self._register.value, 0) & self._bit:
            return False
        if not self._device.reg_read(STATUS) & self._bit:
            return False
        self._device.reg_write(STATUS, self._bit)
        return not self._device.reg_read(STATUS) & self._bit  # a stuck bit says nothing
