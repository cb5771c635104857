"""A radio's kernel buffers: whether another program has one open, and how many there are."""

import errno
import time
from collections.abc import Sequence
from typing import Any

from testbed.experiment.schema import Air
from testbed.radio.pluto.attributes import Attribute
from testbed.radio.pluto.connection import Connection, destroy
from testbed.radio.pluto.library import load_iio

USUAL_BUFFERS = 4  # as at boot, and as other programs expect
MOST_BUFFERS = 64  # the kernel gives no more, and does not say so
BUSY_PATIENCE = 0.5  # s; the radio takes a moment to free a killed program's buffer
_PROBE_SAMPLES = 1024


def require_idle(connection: Connection) -> None:
    """Raise RadioBusyError if any program, on any host, is streaming.

    iiod lets programs share a stream, and accepts a buffer count in silence. All that it refuses
    on a busy device is a cyclic buffer, so we ask for one and send nothing through it. The only
    settings that change are the scales of disabled DDS tones, on a radio that is idle.
    """
    with connection.talking("use it"):
        _probe(connection, connection.adc, output=False)
        # Closing a buffer switches disabled tones on. Disabling them again could come too early, as
        # iiod answers before the buffer is gone, so their scales are set to 0 while the buffer is
        # open.
        disabled = [
            Attribute(connection, tone.attrs, "scale", "the scale of a disabled DDS tone")
            for tone in connection.dac.channels
            if Attribute(connection, tone.attrs, "raw", "the DDS switch").holds(0)
        ]
        _probe(connection, connection.dac, output=True, zeroed=disabled)


def set_counts(connection: Connection, air: Air, transmits: bool) -> None:
    """Set the radio's numbers of kernel buffers to `air.tx_buffers` and `air.rx_buffers`."""
    if not transmits and air.rx_buffers > MOST_BUFFERS:
        connection.warn(
            f"air.rx_buffers {air.rx_buffers} is taken as {MOST_BUFFERS}, the most that a Pluto "
            "has. For a longer queue, raise air.block"
        )
    with connection.talking("reserve its buffers"):
        connection.dac.set_kernel_buffers_count(air.tx_buffers)
        connection.adc.set_kernel_buffers_count(min(air.rx_buffers, MOST_BUFFERS))


def restore_counts(connection: Connection) -> None:
    """Restore the usual buffer counts, as a long queue would give the next program stale blocks."""
    connection.free_buffers()  # A count cannot be set while its buffer is open.
    with connection.talking("restore its buffer counts"):
        for device in (connection.adc, connection.dac):
            device.set_kernel_buffers_count(USUAL_BUFFERS)


def _probe(
    connection: Connection, device: Any, output: bool, zeroed: Sequence[Attribute] = ()
) -> None:
    for name in ("voltage0", "voltage1"):
        if stream := device.find_channel(name, output):
            stream.enabled = True
    deadline = time.monotonic() + BUSY_PATIENCE
    while True:
        try:
            buffer = load_iio().Buffer(device, _PROBE_SAMPLES, True)
            break
        except OSError as error:
            if error.errno != errno.EBUSY and connection.refused(error):
                return  # The device has no cyclic buffers, so the probe cannot tell.
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.05)
    try:
        for attribute in zeroed:
            attribute.prefer(0)
    except OSError:
        buffer.cancel()  # Otherwise libiio waits for the radio to confirm the close.
        raise
    finally:
        destroy(buffer, "_buffer")
