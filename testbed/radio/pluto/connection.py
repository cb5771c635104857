"""One connection to a Pluto: its identity, its errors in plain words, and a safe close."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

from testbed.errors import InputError, RadioError, TestbedError
from testbed.radio.driver import Info, warn
from testbed.radio.pluto.address import Address
from testbed.radio.pluto.failures import FAILED, TIMEOUT, explain, is_refusal
from testbed.radio.pluto.library import load_adi, load_iio, muted_stderr

DEVICES = ("ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc")
_HOUSEKEEPING = ("xadc", "adm1177", "adm1177-iio", "one-bit-adc-dac", "iio-axi-tdd-0")
_SWITCH_ON = (
    "To switch the second on (Rev C or D, firmware v0.32 or later), run `testbed firmware FILE "
    "--out DIR`, then `ssh root@ADDRESS sh < DIR/fc/two-receivers.sh` (the password is analog), "
    "and reboot the radio. That sets the boot variables attr_name=compatible, attr_val=ad9361, "
    "compatible=ad9361 and mode=2r2t. RX2 is a u.FL socket inside the case. Or set fc.antennas to 1"
)


class Connection:
    """A libiio connection to one Pluto. It holds pyadi-iio's object `sdr` and the radio's devices,
    which may be used only inside the `talking` context.

    `phy` is the transceiver, `dac` and `adc` are the FPGA's cores that carry the samples, and
    `receivers` is 2 on a radio that was booted with `mode=2r2t`, and else 1.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        self.name = address.name
        self.warnings: list[str] = []
        self.broken = False
        self._failure = ""  # the message of the first failure, which later errors repeat
        self.sdr: Any = None
        # The receive buffer is also kept in `rx_buffer`, because pyadi forgets it when a read
        # fails.
        self.rx_buffer: Any = None
        self._context: Any = None
        self._lock = threading.RLock()
        # Attributes have a lock of their own, so that they can be used during a block's transfer.
        self._side_lock = threading.RLock()
        self._buffer_lock = threading.RLock()
        self._closed = False
        try:
            self._connect(load_iio(), load_adi())
        except BaseException:
            self.close()
            raise

    def _connect(self, iio: Any, adi: Any) -> None:
        with self.talking("connect"):
            # The libiio context is made here, since pyadi would report any failure as "No device
            # found".
            self._context = iio.Context(self.address.uri)
            self._context.set_timeout(round(1000 * TIMEOUT))
            self._require_devices()
            # A second receiver is detected by the ADC's channels, because nothing else shows it:
            # the transceiver has an input `voltage2` on every radio, and `adi.ad9361` also opens a
            # radio with one receiver.
            adc = self._context.find_device(DEVICES[2])
            self.receivers = 2 if all(adc.find_channel(f"voltage{n}") for n in (2, 3)) else 1
            # A radio with two receivers is opened as `adi.ad9361`, because `adi.Pluto` cannot read
            # the second. That class starts with both in use, so only the first is then enabled.
            self.sdr = (adi.ad9361 if self.receivers == 2 else adi.Pluto)(self._context)
            self.sdr.rx_enabled_channels = self.sdr.tx_enabled_channels = [0]
            self.phy, self.dac, self.adc = self.sdr._ctrl, self.sdr._txdac, self.sdr._rxadc
            self.info = self._read_info()
        if self.address.serial and self.info.serial.lower() != self.address.serial.lower():
            raise RadioError(
                f"{self.name}: the radio at {self.address.uri} has the serial "
                f"{self.info.serial or '(none)'}. Replug it, and check `testbed radios`"
            )

    def _require_devices(self) -> None:
        present = {device.name for device in self._context.devices}
        missing = [name for name in DEVICES if name not in present]
        if not missing:
            return
        facts = self._context.attrs
        says_pluto = any("pluto" in facts.get(k, "").lower() for k in ("hw_model", "usb,product"))
        other_chip = len(missing) == 1 and present - {*DEVICES, *_HOUSEKEEPING}
        if says_pluto and not other_chip:
            raise RadioError(
                f"{self.name}: this is a Pluto whose transceiver did not start (it has no "
                f"{missing[0]}). That happens when it is set to an external clock and gets none. "
                "Connect the reference and reboot the radio. Or undo the setting: run "
                "`ssh root@ADDRESS sh < internal-clock.sh` (the password is analog, and "
                "`testbed firmware` writes the script, which sets refclk_source), then reboot"
            )
        raise RadioError(
            f"{self.name}: this is not a Pluto, as it has no {missing[0]}. "
            "Check the address with `testbed radios`"
        )

    def _read_info(self) -> Info:
        # xo_correction is read from the transceiver, because the context's copy dates from boot
        # time and may be stale.
        try:
            xo_correction = int(self.phy.attrs["xo_correction"].value)
        except (KeyError, ValueError, OSError) as error:
            if isinstance(error, OSError) and not self.refused(error):
                raise
            xo_correction = None
        facts = [self._context.attrs.get(k, "") for k in ("hw_model", "fw_version", "hw_serial")]
        return Info(facts[0], facts[1], facts[2], xo_correction, self.address.uri)

    def require_receivers(self, antennas: int) -> None:
        """Raise InputError unless the radio has at least `antennas` receivers."""
        if antennas > 2:
            raise InputError(f"{self.name}: fc.antennas is {antennas}, and a Pluto has at most 2")
        if antennas > self.receivers:
            raise InputError(
                f"{self.name}: fc.antennas is 2, and this radio has only one receiver. {_SWITCH_ON}"
            )

    def refused(self, error: OSError) -> bool:
        """Whether `error` means only that the radio refused one request, and is otherwise working.

        Call this inside the `talking` context.
        """
        if error.errno not in FAILED:
            return is_refusal(error)
        # Another attribute is read to test whether the radio still works, because a healthy radio
        # also gives EIO or ENODEV for a feature that it lacks.
        try:
            return bool(self.phy.attrs["ensm_mode"].value)
        except (KeyError, OSError):
            return False

    def warn(self, text: str, code: str = "driver") -> None:
        """Report a warning about this radio, unless the same text has been reported before."""
        if (warning := f"{self.name}: {text}") not in self.warnings:
            self.warnings.append(warning)
            warn(warning, code)

    @contextlib.contextmanager
    def talking(self, doing: str, beside_stream: bool = False) -> Iterator[None]:
        """Give the context in which the radio may be used. Any failure inside becomes a RadioError
        that says what we were `doing`.

        After a failure all later use is refused, because a late reply would be taken for the answer
        to the next request. With `beside_stream`, attributes may be used while another thread waits
        for a block.
        """
        with self._side_lock if beside_stream else self._lock, muted_stderr:
            if self.broken or self._closed:
                state = "is closed" if self._closed else f"has failed before ({self._failure})"
                raise RadioError(f"{self.name}: cannot {doing}: the radio {state}. Open it again")
            start = time.monotonic()
            try:
                yield
            except TestbedError:
                raise
            except Exception as error:  # Any error is caught, since pyadi raises bare Exception.
                waited = time.monotonic() - start
                failure = explain(self.name, doing, error, waited, self.address.uri)
                self._failure = self._failure or str(failure).removeprefix(f"{self.name}: ")
                self.broken = True
                if self._closed:  # Another thread has closed the radio meanwhile.
                    raise RadioError(f"{self.name}: cannot {doing}: the radio is closed") from None
                raise failure from None

    def free_buffers(self) -> None:
        """Destroy the buffers now, since buffers that outlive the context crash libiio."""
        with self._lock, muted_stderr:
            if self.broken:
                # A failed radio's buffers are cancelled before they are destroyed, or libiio would
                # wait for the radio to confirm their closing.
                self._cancel()
            with self._buffer_lock:
                buffers = self._buffers()
                self.rx_buffer = None
                if self.sdr is not None:
                    self.sdr.tx_destroy_buffer()
                    self.sdr.rx_destroy_buffer()
            for buffer in buffers:
                destroy(buffer, "_buffer")

    def in_use(self) -> bool:
        """Whether another thread is talking to the radio."""
        if not self._lock.acquire(blocking=False):
            return True
        self._lock.release()
        return False

    def close(self) -> None:
        """Let go of the radio, changing none of its settings. Any thread may call this."""
        self._closed = True
        if self.in_use():
            self._cancel()  # Cancelling the buffers wakes any thread that is waiting for a block.
        with self._lock, self._side_lock, muted_stderr:
            self.free_buffers()
            if self._context is not None:
                # The libiio context is destroyed explicitly, because a stored traceback may refer
                # to it, and would keep a USB radio claimed.
                destroy(self._context, "_context")
            self._context = self.sdr = None

    def _buffers(self) -> list[Any]:
        held = (self.rx_buffer, self.sdr and self.sdr._txbuf)
        return [buffer for buffer in held if buffer is not None]

    def _cancel(self) -> None:
        """Make any read or write of a block fail at once, in whichever thread waits for it."""
        with self._buffer_lock:
            for buffer in self._buffers():
                buffer.cancel()


def destroy(wrapper: Any, pointer: str) -> None:
    """Run a pylibiio object's finalizer now, and clear `pointer` so that it does not run again."""
    try:
        wrapper.__del__()
    finally:
        setattr(wrapper, pointer, None)
