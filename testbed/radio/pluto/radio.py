"""What the transmitter and the receiver share: opening quietly, and closing on every exit."""

import weakref
from collections.abc import Callable
from typing import Self

from testbed.experiment.schema import Air
from testbed.radio.pluto import configure, power
from testbed.radio.pluto.address import resolve
from testbed.radio.pluto.link import Link


class Pluto:
    """A radio that is ours, with its transmitter off. `info` says which, `warnings` what is odd."""

    def __init__(
        self, uri: str, air: Air, label: str, set_up: Callable[[Link], None], transmits: bool
    ) -> None:
        link = Link(resolve(uri, label))
        try:
            configure.claim(link, air)
        except BaseException:
            power.release(link, mute=False)  # it may be another program's
            raise
        self._link = link
        self._block = air.block
        self.info = link.info
        self.warnings = link.warnings
        # This also runs when the object is dropped or Python exits. It keeps the link from the
        # cycle collector, which could free the context before its buffer.
        self._release = weakref.finalize(self, power.release, link, transmits)
        try:
            power.power_down(link)  # a Pluto boots with its carrier on
            set_up(link)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Let go of the radio, powered down, within 3 s even if it hangs."""
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
