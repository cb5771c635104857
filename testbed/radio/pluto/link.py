"""One connection to a Pluto: who it is, how its failures read, and how it is freed safely."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from testbed.errors import RadioError, TestbedError
from testbed.radio.pluto.address import Address
from testbed.radio.pluto.failures import TIMEOUT, explain, is_refusal
from testbed.radio.pluto.library import hush, load_adi, load_iio

DEVICES = ("ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc")


@dataclass(frozen=True)
class Info:
    """What a radio says of itself. A text that it does not give is empty."""

    model: str
    firmware: str
    serial: str
    xo_correction: int | None  # Hz: what it now takes its reference clock to be
    uri: str  # as opened, with host name or serial resolved


class Link:
    """An `adi.Pluto` (`sdr`) and its devices, to be used only inside `talking`."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.name = address.name
        self.warnings: list[str] = []
        self.broken = False
        self.sdr: Any = None
        self.rx_buffer: Any = None  # pyadi forgets it when a read fails
        self._context: Any = None
        self._lock = threading.RLock()
        self._buffer_lock = threading.RLock()
        self._closed = False
        try:
            self._connect(load_iio(), load_adi())
        except BaseException:
            self.close()
            raise

    def _connect(self, iio: Any, adi: Any) -> None:
        with self.talking("connect"):
            # pyadi would turn every failure here into "No device found".
            self._context = iio.Context(self.address.uri)
            self._context.set_timeout(round(1000 * TIMEOUT))
            for device in DEVICES:
                if self._context.find_device(device) is None:
                    raise RadioError(
                        f"{self.name}: this is not a Pluto, as it has no {device}. "
                        "Check the address with `testbed radios`"
                    )
            self.sdr = adi.Pluto(self._context)
            self.phy, self.dac, self.adc = self.sdr._ctrl, self.sdr._txdac, self.sdr._rxadc
            self.info = self._read_info()
        if self.address.serial and self.info.serial.lower() != self.address.serial.lower():
            raise RadioError(
                f"{self.name}: the radio at {self.address.uri} has the serial "
                f"{self.info.serial or '(none)'}. Replug it, and check `testbed radios`"
            )

    def _read_info(self) -> Info:
        try:  # the context's own copy is from boot time
            xo_correction = int(self.phy.attrs["xo_correction"].value)
        except (KeyError, ValueError, OSError) as error:
            if isinstance(error, OSError) and not is_refusal(error):
                raise
            xo_correction = None
        facts = [self._context.attrs.get(k, "") for k in ("hw_model", "fw_version", "hw_serial")]
        return Info(facts[0], facts[1], facts[2], xo_correction, self.address.uri)

    def warn(self, text: str) -> None:
        if (warning := f"{self.name}: {text}") not in self.warnings:
            self.warnings.append(warning)

    @contextlib.contextmanager
    def talking(self, doing: str) -> Iterator[None]:
        """Turn any failure inside into RadioError, and refuse all use after one.

        After a time-out a late reply would be taken for the answer to the next question.
        """
        with self._lock, hush:
            if self.broken or self._closed:
                state = "is closed" if self._closed else "has failed before"
                raise RadioError(f"{self.name}: cannot {doing}: the radio {state}. Open it again")
            start = time.monotonic()
            try:
                yield
            except TestbedError:
                raise
            except Exception as error:  # pyadi raises bare Exception
                self.broken = True
                if self._closed:  # by another thread
                    raise RadioError(f"{self.name}: cannot {doing}: the radio is closed") from None
                raise explain(self.name, doing, error, time.monotonic() - start) from None

    def free_buffers(self) -> None:
        """Destroy the buffers now. Left to the collector they can outlive the context and crash."""
        with self._lock, hush:
            if self.broken:
                self._cancel()  # else libiio waits for an answer to its goodbye
            with self._buffer_lock:
                buffers = self._buffers()
                self.rx_buffer = None
                if self.sdr is not None:
                    self.sdr.tx_destroy_buffer()
                    self.sdr.rx_destroy_buffer()
            for buffer in buffers:
                _destroy(buffer, "_buffer")

    def close(self) -> None:
        """Let go of the radio, changing none of its settings. Any thread may call this."""
        self._closed = True
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._cancel()  # wakes the thread that is waiting for a block
        with self._lock, hush:
            self.free_buffers()
            if self._context is not None:
                # A stored traceback may refer to it, and would keep a USB radio claimed.
                _destroy(self._context, "_context")
            self._context = self.sdr = None

    def _buffers(self) -> list[Any]:
        held = (self.rx_buffer, self.sdr and self.sdr._txbuf)
        return [buffer for buffer in held if buffer is not None]

    def _cancel(self) -> None:
        with self._buffer_lock:
            for buffer in self._buffers():
                buffer.cancel()


def _destroy(wrapper: Any, pointer: str) -> None:
    """Run a pylibiio object's finalizer now, and disarm it."""
    try:
        wrapper.__del__()
    finally:
        setattr(wrapper, pointer, None)
