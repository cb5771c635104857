"""One virtual Pluto, from one boot to the next: its transceiver, and its FPGA's TX and RX cores."""

import errno
import hashlib
import threading
from dataclasses import replace
from typing import Any

from hil.sim.faults import FC
from hil.sim.live import LiveBench
from hil.sim.pacing import Unplugged
from hil.sim.radio import SimRadio
from hil.sim.settings import DAC_FULL_SCALE
from hil.virtual.clock_chain import REFERENCE
from hil.virtual.dds import UNIT, Dds
from hil.virtual.registers import Registers
from hil.virtual.streams import Stream
from hil.virtual.transceiver import Transceiver
from hil.virtual.tree import (
    Attribute,
    Attributes,
    Channel,
    Device,
    Refused,
    describe,
    fixed,
    number,
)
from hil.virtual.variant import Variant
from testbed.arrays import Ints

UNDERFLOW = 0x1
OVERFLOW = 0x4
FPGA_FILTER = 8  # the FPGA filter's factor of decimation or interpolation
# `_PLAIN` holds read-only I/Q correction attributes, for the channels whose correction the
# simulator does not model.
_PLAIN = {"calibscale": fixed("1.000000"), "calibphase": fixed("0.000000")}


def serial_of(name: str) -> str:
    """A serial of 34 hex digits, as a Pluto has. A name gives the same serial in every run."""
    return hashlib.sha256(f"virtual Pluto {name}".encode(errors="replace")).hexdigest()[:34]


class VirtualPluto:
    """One radio's IIO devices and streams. Hold `lock` to read or write an attribute."""

    def __init__(self, bench: LiveBench, radio: SimRadio, variant: Variant | None = None) -> None:
        self.variant = variant = _in_effect(variant or Variant(), bench, radio)
        self._ports = 2 if variant.second_receiver else 1  # the number of I/Q pairs in each stream
        self._bench = bench
        self._radio = radio
        self.boot = radio.boots
        self.lock = threading.RLock()
        self._reads = 0
        if variant.leakage is not None:
            radio.leak *= DAC_FULL_SCALE * 10 ** (variant.leakage / 20) / abs(radio.leak)
        if variant.image is not None:
            radio.tx_image *= 10 ** (variant.image / 20) / abs(radio.tx_image)
        self._chip = Transceiver(
            radio, self._configure, self._apply_rate, lambda: bench.calibrate(radio), variant
        )
        self._dds = Dds(
            lambda: self._chip.rate / self._dividers[True],
            self._configure,
            transmitters=2 if variant.second_transmitter else 1,
        )
        # `_dividers` holds the factor by which the FPGA divides the chip's sample rate, under True
        # for TX and False for RX.
        self._dividers = {True: 1, False: 1}
        # `_last_used` is True if TX was the direction that was last set or opened, and False for
        # RX. The simulator has one sample rate for both directions, and takes it from that one.
        self._last_used = False
        self.devices = [self._chip.device("iio:device0"), self._dac(), self._adc()]
        self._streams = {
            self.devices[1].id: Stream(True, self._ports, self._start_tx, self._stop_tx),
            self.devices[2].id: Stream(False, self._ports, self._start_rx, self._stop_rx),
        }
        chip = "ad9361" if variant.second_receiver else "ad9363a"
        # A Pluto whose transceiver has no clock also lacks the FPGA's TX and RX cores.
        if not variant.transceiver:
            self.devices, chip = [Device("iio:device0", "xadc", [])], ""
            self._streams.clear()
            self._configure(tx_on=False, rx_on=False)
        facts = {
            "hw_model": f"Virtual PlutoSDR Rev.C (Z7010-{chip.upper()})",
            "hw_model_variant": "0",
            "hw_serial": serial_of(radio.name) if variant.serial is None else variant.serial,
            "fw_version": variant.firmware,
            "ad9361-phy,model": chip,
            "ad9361-phy,xo_correction": str(REFERENCE) if chip else "",
        }
        self.description = describe(facts, self.devices)

    def answer(self) -> float:
        """Wait for as long as an injected fault makes the radio hang, and give the air time at
        which the radio accepts a request.

        Raises Unplugged if the radio has rebooted.
        """
        asked = self._bench.answer(self._radio)
        self._check_boot()
        return asked

    def exchange(self) -> None:
        """Wait for as long as USB takes to read or write an attribute."""
        self._bench.exchange(self._radio)

    def device(self, name: str) -> Device:
        for device in self.devices:
            if name in (device.id, device.name):
                return device
        raise Refused(errno.ENODEV)

    def stream(self, name: str) -> Stream:
        if (stream := self._streams.get(self.device(name).id)) is None:
            raise Refused
        return stream

    def transmit(self, iq: Ints, asked: float) -> None:
        """Queue a block, int16 [samples, 2], that the client asked to send at the air time
        `asked`.
        """
        self._check_boot()
        self._bench.write(self._radio, iq, asked)

    def receive(self, asked: float) -> Ints:
        """Wait for the next received block, and give it as int16 [samples, 2 * antennas].

        `asked` is the air time of the client's request.
        """
        self._check_boot()
        if self.variant.reads_fail:
            raise Refused(errno.EIO)
        self._reads += 1
        if self.variant.loses_every and self._reads % self.variant.loses_every == 0:
            self._bench.read(self._radio, asked)
        return self._bench.read(self._radio, asked)

    def _check_boot(self) -> None:
        if self._radio.boots != self.boot:
            raise Unplugged

    def _configure(self, **settings: Any) -> None:
        self._check_boot()
        now = self._radio.settings
        if changed := {k: value for k, value in settings.items() if getattr(now, k) != value}:
            self._bench.configure(self._radio, **changed)

    def _apply_rate(self, output: bool | None = None) -> None:
        """Set the simulated radio's sample rate to the transmitter's if `output` is True, or to the
        receiver's if it is False.

        None keeps the direction that was last used.
        """
        with self.lock:
            if output is not None:
                self._last_used = output
            rate = self._chip.rate / self._dividers[self._last_used]
            self._configure(sample_rate=rate, tones=self._dds.tones())

    def _start_tx(self, _samples: int, buffers: int, cyclic: bool, _ports: int) -> None:
        self._apply_rate(output=True)
        self._bench.open_tx(self._radio, buffers, cyclic=cyclic)

    def _stop_tx(self) -> None:
        with self.lock:
            # Closing a transmit buffer turns the DDS on, with any tones that a program left set.
            self._dds.enabled = True
            self._configure(tones=self._dds.tones())
            self._bench.close_tx(self._radio)

    def _start_rx(self, samples: int, buffers: int, _cyclic: bool, ports: int) -> None:
        self._apply_rate(output=False)
        self._radio.rx.antennas = ports
        self._bench.open_rx(self._radio, samples, buffers)

    def _stop_rx(self) -> None:
        self._check_boot()
        self._bench.close_rx(self._radio)

    def _dac(self) -> Device:
        channels = self._dds.channels()
        # The two numbers after each channel's name are the indices in `iq_matrix` of its calibscale
        # and its calibphase.
        for name, scale, phase in (("voltage0", 0, 1), ("voltage1", 3, 2)):
            matrix = {"calibscale": self._entry(scale), "calibphase": self._entry(phase)}
            channels.append(Channel(name, True, matrix | self._filter(True), "", "le:S16/16>>0"))
        for name in ("voltage2", "voltage3") if self._ports == 2 else ():
            channels.append(Channel(name, True, _PLAIN | self._filter(True), "", "le:S16/16>>0"))
        registers = Registers(
            lambda: UNDERFLOW if self._is_set(underflow=True) else 0,
            lambda bits: self._bench.clear_flags(self._radio, bool(bits & UNDERFLOW), False),
        )
        return _core("iio:device2", "cf-ad9361-dds-core-lpc", channels, registers)

    def _adc(self) -> Device:
        channels = [
            Channel(f"voltage{number}", False, _PLAIN | self._filter(False), "", "le:S12/16>>0")
            for number in range(2 * self._ports)  # each receiver's I and Q in turn
        ]
        registers = Registers(
            lambda: OVERFLOW if self._is_set(underflow=False) else 0,
            lambda bits: self._bench.clear_flags(self._radio, False, bool(bits & OVERFLOW)),
        )
        return _core("iio:device3", "cf-ad9361-lpc", channels, registers)

    def _is_set(self, underflow: bool) -> bool:
        """Whether the radio's underflow flag reads as set, or its overflow flag if `underflow` is
        false."""
        underflowed, overflowed = self._bench.flags(self._radio)
        if underflow:
            return underflowed and self.variant.underflow_flag
        return overflowed and self.variant.overflow_flag

    def _entry(self, index: int) -> Attribute:
        """Make the attribute for one entry of the transmitter's 2x2 I/Q correction matrix."""

        def write(text: str) -> None:
            matrix = list(self._radio.settings.iq_matrix)
            matrix[index] = round(number(text, -2 + 1 / UNIT, 2 - 1 / UNIT) * UNIT) / UNIT
            self._configure(iq_matrix=tuple(matrix))

        return Attribute(lambda: f"{self._radio.settings.iq_matrix[index]:.6f}", write)

    def _filter(self, output: bool) -> Attributes:
        """Make the FPGA's sample-rate attributes. Writing an eighth of the chip's rate switches the
        FPGA's filter on, and writing the full rate switches it off."""

        def write(text: str) -> None:
            divider = round(self._chip.chain.rate / number(text, 1))
            if divider not in (1, FPGA_FILTER):
                raise Refused
            self._dividers[output] = divider
            self._apply_rate(output)

        return {
            "sampling_frequency": Attribute(
                lambda: self._chip.chain.rate // self._dividers[output], write
            ),
            "sampling_frequency_available": Attribute(
                lambda: f"{self._chip.chain.rate} {self._chip.chain.rate // FPGA_FILTER} "
            ),
        }


def _in_effect(variant: Variant, bench: LiveBench, radio: SimRadio) -> Variant:
    """Give `variant` with `second_receiver` filled in from the experiment if it was None. A second
    receiver also brings a second transmitter."""
    is_2r2t = variant.second_receiver
    if is_2r2t is None:
        is_2r2t = radio is bench.radios[FC] and bench.air.experiment.fc.antennas > 1
    return replace(
        variant, second_receiver=is_2r2t, second_transmitter=variant.second_transmitter or is_2r2t
    )


def _core(id: str, name: str, channels: list[Channel], registers: Registers) -> Device:
    debug = {"direct_reg_access": registers.attribute()}
    return Device(id, name, channels, debug=debug, buffer={"length_align_bytes": fixed(8)})
