"""Ends a run whose receiver gives no stream.

The fusion center's other time-outs count air time, which stands still while no samples come.
"""

from collections.abc import Callable

from testbed.errors import RadioError

_STREAM = 0.2  # seconds of unbroken samples, after which a radio counts as working
_FIRST_FRAME = 5.0  # the most seconds for which a radio that has never given a frame is tried
# A radio is always allowed `_SLOWEST` seconds to deliver its first unbroken stretch of samples,
# even with a shorter timeout, because a simulator can be slow.
_SLOWEST = 10.0
# A radio's read times out after this many seconds. A longer wait for a frame means that this
# process was suspended, and is not counted against the radio.
_LONGEST_FRAME = 2.0
_REMEDY = (
    "A radio that is short of power does this: try a shorter cable, another USB port, a powered "
    "hub or, for a Pluto, a supply on its second socket"
)


class Watchdog:
    """Raises RadioError once the receiver has given no steady stream for `timeout` seconds."""

    def __init__(self, timeout: float, clock: Callable[[], float]) -> None:
        self._timeout, self._clock = timeout, clock
        self._last = clock()
        self._waited = 0.0  # wall-clock seconds since the radio last gave a steady stream
        self._unbroken = 0.0  # seconds of samples since the radio last failed or counted as working
        self._failures = 0  # the number of failed reads since the radio last counted as working
        self._fresh = True  # whether a frame has come since the last failed read
        self._any_frame = False

    def frame(self, duration: float) -> None:
        """Count a frame of `duration` seconds. Raises RadioError if frames come far too slowly."""
        self._tick(_LONGEST_FRAME)
        self._unbroken += duration
        self._fresh = self._any_frame = True
        if self._unbroken >= _STREAM:
            self._waited, self._unbroken, self._failures = 0.0, 0.0, 0
        elif not self._failures and self._waited > max(self._timeout, _SLOWEST):
            raise RadioError(
                f"fusion center: its radio gave only {self._unbroken:.2f} s of samples in "
                f"{self._waited:.0f} s (fc.connect_timeout). {_REMEDY}"
            )

    def failure(self) -> bool:
        """Count a failed read of the radio, and give whether it is the first failure since a frame
        came.
        """
        self._tick(_LONGEST_FRAME)
        news, self._fresh = self._fresh, False
        self._unbroken, self._failures = 0.0, self._failures + 1
        return news

    def require_time_left(self, error: RadioError, seconds: float) -> None:
        """Raise RadioError with the text of `error`, unless `seconds` are left before the timeout
        for another try at opening the radio.
        """
        self._tick()
        limit = self._timeout if self._any_frame else min(self._timeout / 2, _FIRST_FRAME)
        if self._waited + seconds <= limit:
            return
        if self._failures == 1 and self._any_frame:
            raise error
        raise RadioError(f"{error}. The radio opens, but its reads keep failing")

    def _tick(self, most: float = float("inf")) -> None:
        now = self._clock()
        self._waited, self._last = self._waited + min(now - self._last, most), now
