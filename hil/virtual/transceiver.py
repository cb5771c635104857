"""The device `ad9361-phy`: the rates, LOs, gains and modes of an AD9363, or in 2r2t an AD9361."""

import errno
import math
from collections.abc import Callable

from hil.sim.radio import SimRadio
from hil.sim.settings import Settings
from hil.virtual import clock_chain
from hil.virtual.clock_chain import REFERENCE, Fir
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
from testbed.radio.capabilities import PLUTO

LO_RANGE = (325_000_000, 3_800_000_000)  # Hz
AD9361_LO_RANGE = (70_000_000, 6_000_000_000)  # Hz
FASTEST_2R2T = 30_720_000  # the highest sample rate in Hz in two-channel (2r2t) mode
XO_RANGE = (REFERENCE - 8000, REFERENCE + 8000)  # the range of xo_correction in Hz: 200 ppm
GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
CHIP_MODES = ("sleep", "wait", "alert", "fdd")
SWITCH = ("0", "1")
MODES = ("auto", "manual", "manual_tx_quad")
# `calib_mode` also takes these commands. Each runs one calibration, and does not change the mode.
COMMANDS = ("tx_quad", "rf_dc_offs", "rssi_gain_step")
_RECALIBRATION_STEP = 100e6  # Hz that the TX LO may move before the `auto` mode calibrates again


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
        # `_second_gain` is the gain in dB of the second transmitter, which never reaches the air.
        self._second_gain = Settings.tx_gain
        self._radio = radio
        self._configure = configure
        self._rate_changed = rate_changed
        self._calibration = Calibration(calibrate, lambda: radio.settings.tx_lo)
        # `rate` is the sample rate that was asked for. A client reads back `chain.rate`, which is
        # rounded as on the chip.
        self.rate = round(Settings.sample_rate)
        self._fir = Fir()
        self._fir_on = False
        self.chain = clock_chain.chain(self.rate, Fir())
        self._lo_down = {"rx": not radio.settings.rx_on, "tx": not radio.settings.tx_on}
        self._chip_mode = "fdd"
        self._loopback = "0"
        self._lo_range, self._fastest = LO_RANGE, clock_chain.FASTEST
        if variant.second_receiver:
            self._lo_range, self._fastest = AD9361_LO_RANGE, FASTEST_2R2T
            configure(second_rx_gain=Settings.rx_gain, second_agc=True)

    def device(self, id: str) -> Device:
        """Make the IIO device `ad9361-phy`, with all its channels and attributes."""
        fir_switch = Attribute(lambda: int(self._fir_on), self._switch_fir)
        shared = {
            "filter_fir_en": fir_switch,
            "sampling_frequency": Attribute(lambda: self.chain.rate, self._set_rate),
            "sampling_frequency_available": Attribute(
                lambda: f"[{clock_chain.slowest(self._active_fir())} 1 {self._fastest}]"
            ),
        }
        transmit = shared | _port("A", 40_000_000, self._calibration.filters_changed)
        receive = shared | _port("A_BALANCED", 56_000_000, self._calibration.filters_changed)
        for loop in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
            receive[f"{loop}_tracking_en"] = stored("1", SWITCH)
        slope = self._variant.tx_gain_slope
        first = self._tx(
            lambda: _sloped(self._radio.settings.tx_gain, DEFAULT_TX_GAIN, 1 / slope),
            lambda gain: self._configure(tx_gain=_sloped(gain, DEFAULT_TX_GAIN, slope)),
        )
        channels = [
            Channel("altvoltage0", True, self._lo("rx"), "RX_LO"),
            Channel("altvoltage1", True, self._lo("tx"), "TX_LO"),
            Channel("voltage0", False, receive | self._rx(second=False)),
            Channel("voltage2", False, shared),  # an auxiliary ADC, not a receiver
            Channel("voltage0", True, transmit | first),
            Channel("out", False, {"voltage_filter_fir_en": fir_switch}),
        ]
        if self._variant.second_receiver:
            channels.append(Channel("voltage1", False, receive | self._rx(second=True)))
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
        """Set the sample rate and the FIR.

        Raises Refused if the chip cannot make that rate with that FIR.
        """
        self.chain = clock_chain.chain(rate, fir if fir_on else Fir())
        self.rate, self._fir, self._fir_on = rate, fir, fir_on
        self._configure(fir_gain=self._active_fir().tx_gain)
        self._rate_changed()
        self._calibration.filters_changed()

    def _set_rate(self, text: str) -> None:
        self._reclock(int(number(text, most=self._fastest)), self._fir, self._fir_on)

    def _load_fir(self, text: str) -> None:
        self._reclock(self.rate, clock_chain.parse_fir(text), self._fir_on)

    def _switch_fir(self, text: str) -> None:
        on = choice(text, SWITCH) == "1"
        if on and not self._fir.taps:
            raise Refused
        self._reclock(self.rate, self._fir, on)

    def _describe_fir(self) -> str:
        shape = f"{self._fir.taps},{self._fir.factor if self._fir.taps else 0}"
        return f"FIR Rx: {shape} Tx: {shape}"

    def _lo(self, side: str) -> Attributes:
        """Make the attributes of an LO, whose `side` is "rx" or "tx"."""

        def tune(text: str) -> None:
            self._configure(**{f"{side}_lo": clock_chain.tune(number(text, *self._lo_range))})
            least, most = self._rx_gain_range()
            for key in ("rx_gain", "second_rx_gain"):
                if (gain := getattr(self._radio.settings, key)) is not None:
                    self._configure(**{key: min(max(gain, least), most)})
            if side == "tx":
                self._calibration.retuned()

        def switch(text: str) -> None:
            self._lo_down[side] = choice(text, SWITCH) == "1"
            self._apply_power()

        return {
            "frequency": Attribute(
                lambda: 2 * round(getattr(self._radio.settings, f"{side}_lo") / 2), tune
            ),
            "frequency_available": fixed("[{} 1 {}]".format(*self._lo_range)),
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
        """Make the attributes of one transmitter's gain, which is in dB."""

        def write(text: str) -> None:  # A TX gain is rounded toward 0 dB, in steps of 0.25 dB.
            set_gain(math.ceil(4 * number(text, -89.75, 0)) / 4)

        old = self._variant.firmware == "v0.29"
        limits = "[0 250 89750]" if old else "[-89.750000 0.250000 0.000000]"
        return {
            "hardwaregain": Attribute(lambda: f"{gain():.6f} dB", write),
            "hardwaregain_available": fixed(limits),
        }

    def _rx(self, second: bool) -> Attributes:
        """Make the attributes of one receiver's gain. Each receiver has its own gain and mode."""
        prefix, slope = "second_" if second else "", self._variant.rx_gain_slope
        mode = "slow_attack" if second or self._radio.settings.agc else "manual"

        def gain() -> float:
            least, most = self._rx_gain_range()
            in_force = self._radio.rx.second_gain if second else self._radio.rx.gain
            return float(
                min(max(round(_sloped(in_force, DEFAULT_RX_GAIN, 1 / slope)), least), most)
            )

        def apply(gain: float) -> None:
            true_gain = _sloped(gain, DEFAULT_RX_GAIN, slope)
            self._configure(**{f"{prefix}agc": mode != "manual", f"{prefix}rx_gain": true_gain})

        def set_mode(text: str) -> None:
            nonlocal mode
            mode = choice(text, GAIN_MODES)
            apply(gain())  # In manual mode, the gain stays where the automatic control left it.

        def set_gain(text: str) -> None:
            wanted, (least, most) = math.trunc(number(text)), self._rx_gain_range()
            if mode != "manual":
                raise Refused(errno.EOPNOTSUPP)
            if not least <= wanted <= most:
                raise Refused
            apply(wanted)

        return {
            "gain_control_mode": Attribute(lambda: mode, set_mode),
            "gain_control_mode_available": fixed(" ".join(GAIN_MODES)),
            "hardwaregain": Attribute(lambda: f"{gain():.6f} dB", set_gain),
            "hardwaregain_available": Attribute(
                lambda: "[{:g} 1 {:g}]".format(*self._rx_gain_range())
            ),
        }

    def _rx_gain_range(self) -> tuple[float, float]:
        """Give the least and the most RX gain in dB at the present LO.

        The LO is taken 2 Hz lower, because rounding may have put it that far above the requested
        frequency.
        """
        return PLUTO.rx_gain_at(self._radio.settings.rx_lo - 2)


def _sloped(gain: float, pivot: float, slope: float) -> float:
    """A gain in dB, with its distance from the gain `pivot` multiplied by `slope`."""
    return pivot + (gain - pivot) * slope


def _port(name: str, widest: int, changed: Callable[[], None]) -> Attributes:
    """Make one direction's attributes for its RF port and its bandwidth, of at most `widest` Hz."""
    bandwidth = 18_000_000

    def set_bandwidth(text: str) -> None:  # A bandwidth out of range is silently clamped.
        nonlocal bandwidth
        bandwidth = min(max(int(number(text, 0)), 200_000), widest)
        changed()

    return {
        "rf_bandwidth": Attribute(lambda: bandwidth, set_bandwidth),
        "rf_bandwidth_available": fixed(f"[200000 1 {widest}]"),
        "rf_port_select": stored(name, [name]),  # A Pluto allows only this one RF port.
        "rf_port_select_available": fixed(name),
    }


class Calibration:
    """The attribute `calib_mode`, which decides when the chip sends calibration tones."""

    def __init__(self, send_tones: Callable[[], None], tx_lo: Callable[[], float]) -> None:
        self._send_tones, self._tx_lo = send_tones, tx_lo
        self._mode = "auto"
        self._tuned_at = tx_lo()  # Hz: the TX LO at the last automatic calibration

    def attributes(self) -> Attributes:
        return {
            "calib_mode": Attribute(lambda: self._mode, self._write),
            "calib_mode_available": fixed(" ".join(MODES + COMMANDS)),
        }

    def filters_changed(self) -> None:
        """Send calibration tones, unless the mode is `manual_tx_quad`.

        The chip does so after any write of the rate, the FIR or a bandwidth, even of an unchanged
        value.
        """
        if self._mode != "manual_tx_quad":
            self._send_tones()

    def retuned(self) -> None:
        """React to a change of the TX LO: in `auto` mode, a large move sends calibration tones."""
        if self._mode == "auto" and abs(self._tx_lo() - self._tuned_at) > _RECALIBRATION_STEP:
            self._tuned_at = self._tx_lo()
            self._send_tones()

    def _write(self, text: str) -> None:
        if choice(text, MODES + COMMANDS) in MODES:
            self._mode = text
        elif text == "tx_quad":
            self._send_tones()
