"""A radio's kernel buffers: whether another program has one open, and how many there are."""

import errno
import time
from typing import Any

from testbed.experiment.schema import Air
from testbed.radio.pluto.attributes import Attribute, channel
from testbed.radio.pluto.connection import Connection, destroy
from testbed.radio.pluto.library import load_iio

USUAL_BUFFERS = 4  # as at boot, and as other programs expect
MOST_BUFFERS = 64  # the kernel gives no more, and does not say so
BUSY_PATIENCE = 0.5  # s; the radio takes a moment to free a killed program's buffer
_PROBE_SAMPLES = 1024


def require_idle(connection: Connection) -> None:
    """Raise RadioBusyError if any program, on any host, is streaming. No setting is changed.

    iiod lets programs share a stream, and accepts a buffer count in silence. All that it refuses
    on a busy device is a cyclic buffer, so we ask for one and send nothing through it.
    """
    with connection.talking("use it"):
        _probe(connection, connection.adc, output=False)
        tone = channel(connection.dac, "altvoltage0", True)
        switch = Attribute(connection, tone, "raw", "the DDS switch")
        tones_were_off = switch.holds(0)
        _probe(connection, connection.dac, output=True)
        if tones_were_off:  # closing a buffer switches them on
            switch.prefer(0)


def set_counts(connection: Connection, air: Air, transmits: bool) -> None:
    if not transmits and air.rx_buffers > MOST_BUFFERS:
        connection.warn(
            f"air.rx_buffers {air.rx_buffers} is taken as {MOST_BUFFERS}, the most that a Pluto "
            "has. For a longer queue, raise air.block"
        )
    with connection.talking("reserve its buffers"):
        connection.dac.set_kernel_buffers_count(air.tx_buffers)
        connection.adc.set_kernel_buffers_count(min(air.rx_buffers, MOST_BUFFERS))


def restore_counts(connection: Connection) -> None:
    """The counts outlive us, and a long queue would hand the next program stale blocks."""
    connection.free_buffers()  # while one is open, its count cannot be set
    with connection.talking("restore its buffer counts"):
        for device in (connection.adc, connection.dac):
            device.set_kernel_buffers_count(USUAL_BUFFERS)


def _probe(connection: Connection, device: Any, output: bool) -> None:
    for name in ("voltage0", "voltage1"):
        if stream := device.find_channel(name, output):
            stream.enabled = True
    deadline = time.monotonic() + BUSY_PATIENCE
    while True:
        try:
            destroy(load_iio().Buffer(device, _PROBE_SAMPLES, True), "_buffer")
            return
        except OSError as error:
            if error.errno != errno.EBUSY and connection.refused(error):
                return  # it has no cyclic buffers, and so cannot tell us
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.05)
