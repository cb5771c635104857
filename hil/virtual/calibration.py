"""When an AD9363 runs its TX quadrature calibration, which sends tones even with the TX LO down."""

from collections.abc import Callable

from hil.virtual.tree import Attribute, Attributes, choice, fixed

MODES = ("auto", "manual", "manual_tx_quad")
COMMANDS = ("tx_quad", "rf_dc_offs", "rssi_gain_step")  # each runs once, and leaves the mode
_FAR = 100e6  # Hz that the TX LO may move before `auto` calibrates again


class Calibration:
    def __init__(self, send_tones: Callable[[], None], tx_lo: Callable[[], float]) -> None:
        self._send_tones, self._tx_lo = send_tones, tx_lo
        self._mode = "auto"
        self._tuned_at = tx_lo()  # Hz, when `auto` last followed the LO

    def attributes(self) -> Attributes:
        return {
            "calib_mode": Attribute(lambda: self._mode, self._write),
            "calib_mode_available": fixed(" ".join(MODES + COMMANDS)),
        }

    def filters_changed(self) -> None:
        """The rate, the FIR or a bandwidth was written, be it with the value that it had."""
        if self._mode != "manual_tx_quad":
            self._send_tones()

    def retuned(self) -> None:
        if self._mode == "auto" and abs(self._tx_lo() - self._tuned_at) > _FAR:
            self._tuned_at = self._tx_lo()
            self._send_tones()

    def _write(self, text: str) -> None:
        if choice(text, MODES + COMMANDS) in MODES:
            self._mode = text
        elif text == "tx_quad":
            self._send_tones()
