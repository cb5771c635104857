"""The device `ad9361-phy`: an AD9363's rates, LOs, gains and modes."""

import errno
import math
from collections.abc import Callable

from hil.sim.radio import SimRadio
from hil.sim.settings import Settings
from hil.virtual import clocks
from hil.virtual.clocks import REFERENCE, Fir
from hil.virtual.registers import Registers
from hil.virtual.tree import (
    Attribute,
    Attributes,
    Channel,
    Device,
    Refused,
    choice,
    fixed,
    number,
    stored,
)
from hil.virtual.variant import Variant
from testbed.experiment.schema import DEFAULT_RX_GAIN, DEFAULT_TX_GAIN

LO_RANGE = (325_000_000, 3_800_000_000)  # Hz
XO_RANGE = (REFERENCE - 8000, REFERENCE + 8000)  # Hz: 200 ppm
GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
CHIP_MODES = ("sleep", "wait", "alert", "fdd")
SWITCH = ("0", "1")
MODES = ("auto", "manual", "manual_tx_quad")
COMMANDS = ("tx_quad", "rf_dc_offs", "rssi_gain_step")  # each runs once, and leaves the mode
_FAR = 100e6  # Hz that the TX LO may move before `auto` calibrates again


class Transceiver:
    """The transceiver's attributes, and their effect on a simulated radio.

    `configure(**settings)` passes a change to the simulator, `rate_changed()` tells the FPGA of a
    new rate, and `calibrate()` sends the tones of a calibration.
    """

    def __init__(
        self,
        radio: SimRadio,
        configure: Callable[..., None],
        rate_changed: Callable[[], None],
        calibrate: Callable[[], None],
        variant: Variant,
    ) -> None:
        self._variant = variant
        self._second_gain = Settings.tx_gain  # dB; this transmitter is not on the air
        self._radio = radio
        self._configure = configure
        self._rate_changed = rate_changed
        self._calibration = Calibration(calibrate, lambda: radio.settings.tx_lo)
        self.rate = round(Settings.sample_rate)  # as requested; a client reads `chain.rate`
        self._fir = Fir()
        self._fir_on = False
        self.chain = clocks.chain(self.rate, Fir())
        self._lo_down = {"rx": not radio.settings.rx_on, "tx": not radio.settings.tx_on}
        self._chip_mode = "fdd"
        self._gain_mode = "slow_attack" if radio.settings.agc else "manual"
        self._loopback = "0"

    def device(self, id: str) -> Device:
        fir_switch = Attribute(lambda: int(self._fir_on), self._switch_fir)
        shared = {
            "filter_fir_en": fir_switch,
            "sampling_frequency": Attribute(lambda: self.chain.rate, self._set_rate),
            "sampling_frequency_available": Attribute(
                lambda: f"[{clocks.slowest(self._active_fir())} 1 {clocks.FASTEST}]"
            ),
        }
        transmit = shared | _port("A", 40_000_000, self._calibration.filters_changed)
        receive = shared | _port("A_BALANCED", 56_000_000, self._calibration.filters_changed)
        slope = self._variant.tx_gain_slope
        first = self._tx(
            lambda: _sloped(self._radio.settings.tx_gain, DEFAULT_TX_GAIN, 1 / slope),
            lambda gain: self._configure(tx_gain=_sloped(gain, DEFAULT_TX_GAIN, slope)),
        )
        channels = [
            Channel("altvoltage0", True, self._lo("rx"), "RX_LO"),
            Channel("altvoltage1", True, self._lo("tx"), "TX_LO"),
            Channel("voltage0", False, receive | self._rx()),
            Channel("voltage0", True, transmit | first),
            Channel("out", False, {"voltage_filter_fir_en": fir_switch}),
        ]
        if self._variant.second_transmitter:
            second = self._tx(
                lambda: self._second_gain, lambda gain: setattr(self, "_second_gain", gain)
            )
            channels.append(Channel("voltage1", True, transmit | second))
        attributes = {
            **self._calibration.attributes(),
            "ensm_mode": Attribute(lambda: self._chip_mode, self._set_chip_mode),
            "ensm_mode_available": fixed(" ".join(CHIP_MODES)),
            "filter_fir_config": Attribute(self._describe_fir, self._load_fir),
            "rx_path_rates": Attribute(lambda: self.chain.path_rates(output=False)),
            "tx_path_rates": Attribute(lambda: self.chain.path_rates(output=True)),
            "xo_correction": Attribute(
                lambda: round(self._radio.settings.reference * REFERENCE),
                lambda text: self._configure(reference=int(number(text, *XO_RANGE)) / REFERENCE),
            ),
            "xo_correction_available": fixed("[{} 1 {}]".format(*XO_RANGE)),
        }
        debug = {
            "loopback": Attribute(lambda: self._loopback, self._set_loopback),
            "direct_reg_access": Registers().attribute(),
        }
        return Device(id, "ad9361-phy", channels, attributes, debug)

    def _active_fir(self) -> Fir:
        return self._fir if self._fir_on else Fir()

    def _reclock(self, rate: int, fir: Fir, fir_on: bool) -> None:
        self.chain = clocks.chain(rate, fir if fir_on else Fir())
        self.rate, self._fir, self._fir_on = rate, fir, fir_on
        self._configure(fir_gain=self._active_fir().tx_gain)
        self._rate_changed()
        self._calibration.filters_changed()

    def _set_rate(self, text: str) -> None:
        self._reclock(int(number(text)), self._fir, self._fir_on)

    def _load_fir(self, text: str) -> None:
        self._reclock(self.rate, clocks.parse_fir(text), self._fir_on)

    def _switch_fir(self, text: str) -> None:
        on = choice(text, SWITCH) == "1"
        if on and not self._fir.taps:
            raise Refused
        self._reclock(self.rate, self._fir, on)

    def _describe_fir(self) -> str:
        shape = f"{self._fir.taps},{self._fir.factor if self._fir.taps else 0}"
        return f"FIR Rx: {shape} Tx: {shape}"

    def _lo(self, side: str) -> Attributes:
        def tune(text: str) -> None:
            self._configure(**{f"{side}_lo": clocks.tune(number(text, *LO_RANGE))})
            least, most = self._rx_gain_range()
            self._configure(rx_gain=min(max(self._radio.settings.rx_gain, least), most))
            if side == "tx":
                self._calibration.retuned()

        def switch(text: str) -> None:
            self._lo_down[side] = choice(text, SWITCH) == "1"
            self._apply_power()

        return {
            "frequency": Attribute(
                lambda: 2 * round(getattr(self._radio.settings, f"{side}_lo") / 2), tune
            ),
            "frequency_available": fixed("[{} 1 {}]".format(*LO_RANGE)),
            "powerdown": Attribute(lambda: int(self._lo_down[side]), switch),
        }

    def _set_chip_mode(self, text: str) -> None:
        self._chip_mode = choice(text, CHIP_MODES)
        self._apply_power()

    def _apply_power(self) -> None:
        awake = self._chip_mode == "fdd"
        tx_down = self._lo_down["tx"] and self._variant.powers_down
        self._configure(rx_on=awake and not self._lo_down["rx"], tx_on=awake and not tx_down)

    def _set_loopback(self, text: str) -> None:
        self._loopback = choice(text, ("0", "1", "2") if self._variant.has_loopback else ("0",))
        self._configure(loopback=text == "1")

    def _tx(self, gain: Callable[[], float], set_gain: Callable[[float], None]) -> Attributes:
        def write(text: str) -> None:  # values are rounded toward 0 dB, in steps of 0.25 dB
            set_gain(math.ceil(4 * number(text, -89.75, 0)) / 4)

        old = self._variant.firmware == "v0.29"
        limits = "[0 250 89750]" if old else "[-89.750000 0.250000 0.000000]"
        return {
            "hardwaregain": Attribute(lambda: f"{gain():.6f} dB", write),
            "hardwaregain_available": fixed(limits),
        }

    def _rx(self) -> Attributes:
        return {
            "gain_control_mode": Attribute(lambda: self._gain_mode, self._set_gain_mode),
            "gain_control_mode_available": fixed(" ".join(GAIN_MODES)),
            "hardwaregain": Attribute(lambda: f"{self._rx_gain():.6f} dB", self._set_rx_gain),
            "hardwaregain_available": Attribute(lambda: "[{} 1 {}]".format(*self._rx_gain_range())),
            "quadrature_tracking_en": stored("1", SWITCH),
            "rf_dc_offset_tracking_en": stored("1", SWITCH),
            "bb_dc_offset_tracking_en": stored("1", SWITCH),
        }

    def _rx_gain_range(self) -> tuple[int, int]:
        return (-1, 73) if self._radio.settings.rx_lo <= 1.3e9 + 2 else (-3, 71)

    def _rx_gain(self) -> float:
        settings = self._radio.settings
        least, most = self._rx_gain_range()
        gain = self._radio.rx.gain if settings.agc else settings.rx_gain
        gain = _sloped(gain, DEFAULT_RX_GAIN, 1 / self._variant.rx_gain_slope)
        return float(min(max(round(gain), least), most))

    def _set_gain_mode(self, text: str) -> None:
        self._gain_mode = choice(text, GAIN_MODES)
        # On a switch to manual mode, the gain stays where the automatic control left it.
        self._configure(agc=text != "manual", rx_gain=self._true_rx_gain(self._rx_gain()))

    def _set_rx_gain(self, text: str) -> None:
        gain = math.trunc(number(text))
        least, most = self._rx_gain_range()
        if self._gain_mode != "manual":
            raise Refused(errno.EOPNOTSUPP)
        if not least <= gain <= most:
            raise Refused
        self._configure(rx_gain=self._true_rx_gain(gain))

    def _true_rx_gain(self, gain: float) -> float:
        return _sloped(gain, DEFAULT_RX_GAIN, self._variant.rx_gain_slope)


def _sloped(gain: float, pivot: float, slope: float) -> float:
    """A gain in dB, with its distance from the gain `pivot` multiplied by `slope`."""
    return pivot + (gain - pivot) * slope


def _port(name: str, widest: int, changed: Callable[[], None]) -> Attributes:
    bandwidth = 18_000_000

    def set_bandwidth(text: str) -> None:  # a bad value is clamped without an error
        nonlocal bandwidth
        bandwidth = min(max(int(number(text, 0)), 200_000), widest)
        changed()

    return {
        "rf_bandwidth": Attribute(lambda: bandwidth, set_bandwidth),
        "rf_bandwidth_available": fixed(f"[200000 1 {widest}]"),
        "rf_port_select": stored(name, [name]),  # a Pluto allows no other port
        "rf_port_select_available": fixed(name),
    }


class Calibration:
    """The attribute `calib_mode`, which decides when the chip sends calibration tones."""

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
        """React to a write of the rate, the FIR or a bandwidth, even of an unchanged value."""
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
