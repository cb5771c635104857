"""A Pluto as a receiver."""

import time

import numpy as np

from testbed.arrays import Complex
from testbed.errors import RadioError
from testbed.experiment.schema import Air
from testbed.radio.driver import Side
from testbed.radio.interface import samples_of
from testbed.radio.pluto import configure, power
from testbed.radio.pluto.connection import Connection
from testbed.radio.pluto.flags import OVERFLOW, Flag, FlagWatcher, attribute_time, is_slow
from testbed.radio.pluto.radio import PlutoRadio
from testbed.radio.pluto.worker import Call, Worker

MOST_EMPTY_READS = 8
_LAST_READ = 0.1  # seconds that closing waits for a read that is under way
_BACKLOG = 0.08  # extra s that `usb_times` waits, so that the blocks it times are already queued


class PlutoRx(PlutoRadio):
    """Receives blocks of samples from a Pluto. `label`, such as "fusion center", names the radio in
    messages.

    With `background`, a thread polls the overflow flag, and `overflowed` never waits for the radio.
    With `overlap`, on a radio that is slow to answer, a thread fetches each block while the caller
    works on the one before. With `antennas=2`, `read` gives both receivers' samples, [2, block].
    """

    def __init__(
        self,
        uri: str,
        air: Air,
        gain_db: float,
        label: str = "",
        background: bool = False,
        overlap: bool = False,
        side: Side = Side.BOTH,
        antennas: int = 1,
    ) -> None:
        self._reader: Worker | None = None
        self._ahead: Call[tuple[Complex, bool]] | None = None

        def set_up(connection: Connection) -> None:
            configure.configure_rx(connection, air, float(gain_db), antennas)
            self._flag = Flag(connection, connection.adc, OVERFLOW, "overflow")
            if Side.TRANSMITTER in side:
                # The transmitter is powered down again, because a calibration wakes the TX LO.
                power.power_down(connection)
            if overlap and is_slow(connection):
                self._reader = Worker("pluto-read")

        super().__init__(uri, air, label, set_up, transmits=False, side=side, antennas=antennas)
        self._duration, self._buffers = air.block / air.sample_rate, air.rx_buffers
        self._blocks = Blocks(self._connection, air.block, antennas)
        self._watcher = FlagWatcher(self._flag, self._duration) if background else None
        self._started = self._short_read = False

    def read(self) -> Complex:
        if self._reader:
            # The read of the next block is queued before this one is awaited, so that the reader
            # thread starts it without waiting for the caller.
            coming = self._ahead or self._reader.submit(self._blocks.read)
            self._ahead = self._reader.submit(self._blocks.read)
            block, short = coming.result()
        else:
            block, short = self._blocks.read()
        self._short_read |= short
        # The overflow flag is cleared at the first block, because the idle time before the stream
        # has set it.
        if not self._started:
            self._started = True
            if self._watcher:
                self._watcher.begin(0)
            else:
                self._flag.forget()
                self._flag.take()
        if self._watcher:
            self._watcher.block_passed()
        return block

    def overflowed(self) -> bool:
        short_read, self._short_read = self._short_read, False
        return (self._started and (self._watcher or self._flag).take()) or short_read

    def close(self) -> None:
        # A read that is under way gets a moment to end, because cancelling it would break the
        # connection.
        if self._ahead:
            self._ahead.wait(_LAST_READ)
        super().close()

    def usb_times(self) -> tuple[float, float]:
        """Measure the seconds that reading an attribute takes, and those that transferring a block
        takes.

        The blocks are timed once they are queued in the radio, so that no wait for samples counts.
        """
        count, times = max(1, min(8, self._buffers - 1)), []
        self._blocks.start()
        time.sleep(count * self._duration + _BACKLOG)
        for _ in range(count):
            start = time.perf_counter()
            self._blocks.read()
            times.append(time.perf_counter() - start)
        self._connection.free_buffers()
        return attribute_time(self._connection), float(np.median(times))


class Blocks:
    """Assembles whole blocks from reads that may be short.

    A block is [size], or [antennas, size] with more than one antenna.
    """

    def __init__(self, connection: Connection, size: int, antennas: int = 1) -> None:
        self._connection, self._size, self._antennas = connection, size, antennas
        # `_spare` holds the samples that were read beyond the end of the last block.
        self._spare = samples_of(np.empty(0, np.int16), antennas)
        # `_is_int16` says whether the buffer's samples are plain int16, which need no conversion.
        self._is_int16 = False

    def start(self) -> None:
        """Open the receive buffer. Capture begins only now, so no stale samples are queued."""
        connection = self._connection
        with connection.talking("receive"):
            connection.sdr._rx_init_channels()
            connection.rx_buffer = buffer = connection.sdr._rxbuf
            form = connection.adc.find_channel("voltage0").data_format
            layout = (form.length, form.shift, form.is_be, form.is_fully_defined, buffer.step)
            self._is_int16 = layout == (16, 0, False, True, 4 * self._antennas)

    def read(self) -> tuple[Complex, bool]:
        """Read the next block.

        Also gives whether any transfer was short, which may have left a gap in the samples.
        """
        connection, samples, short, empty_reads = self._connection, self._spare, False, 0
        if connection.rx_buffer is None:
            self.start()
        with connection.talking("receive"):
            while samples.shape[-1] < self._size:
                more = self._refill()
                short |= more.shape[-1] != self._size
                empty_reads += more.size == 0
                if empty_reads == MOST_EMPTY_READS:
                    raise RadioError(f"{connection.name}: the radio sends no samples. Replug it")
                samples = np.concatenate([samples, more], axis=-1) if samples.size else more
        self._spare = samples[..., self._size :]
        return np.ascontiguousarray(samples[..., : self._size]), short

    def _refill(self) -> Complex:
        """Read one buffer of samples from the radio.

        Plain int16 samples bypass pyadi's `rx`, whose conversion is slow.
        """
        if not self._is_int16:
            return np.asarray(self._connection.sdr.rx(), np.complex64)
        buffer = self._connection.rx_buffer
        buffer.refill()
        return samples_of(np.frombuffer(buffer.read(), "<i2"), self._antennas)
