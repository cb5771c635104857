"""A radio's kernel buffers: whether another program has one open, and how many there are."""

import errno
import time
from collections.abc import Sequence
from typing import Any

from testbed.experiment.schema import Air
from testbed.radio.driver import Side
from testbed.radio.pluto.attributes import Attribute
from testbed.radio.pluto.connection import Connection, destroy
from testbed.radio.pluto.library import load_iio

USUAL_BUFFERS = 4  # a Pluto's number of kernel buffers at boot, which other programs expect
MOST_BUFFERS = 64  # the most kernel buffers; a Pluto silently reduces a larger number to this
BUSY_PATIENCE = 0.5  # seconds to wait for a busy buffer, as a killed program's is freed late
_PROBE_SAMPLES = 1024


def require_idle(connection: Connection, side: Side | None = None) -> None:
    """Raise RadioBusyError if any program, on any host, is streaming in the direction `side`. The
    default is the connection's own direction.

    iiod lets programs share a stream, and accepts a buffer count in silence. All that it refuses on
    a busy device is a cyclic buffer, so we ask for one and send nothing through it. The only
    settings that change are the scales of disabled DDS tones, on a radio that is idle.
    """
    side = side or connection.address.side
    with connection.talking("use it"):
        if Side.RECEIVER in side:
            _probe(connection, connection.adc, output=False)
        if Side.TRANSMITTER not in side:
            return
        # The scales of disabled DDS tones are set to 0 while the test buffer is open, because
        # closing a buffer switches those tones on. Disabling them again afterwards could come too
        # early, since iiod answers before the buffer is gone.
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
        _set_counts(connection, air.tx_buffers, min(air.rx_buffers, MOST_BUFFERS))


def restore_counts(connection: Connection) -> None:
    """Set the radio's numbers of kernel buffers back to those it boots with, because a long queue
    would give the next program stale blocks.
    """
    connection.free_buffers()  # The number of buffers cannot be set while one is open.
    with connection.talking("restore its buffer counts"):
        _set_counts(connection, USUAL_BUFFERS, USUAL_BUFFERS)


def _set_counts(connection: Connection, tx_buffers: int, rx_buffers: int) -> None:
    if Side.TRANSMITTER in connection.address.side:
        connection.dac.set_kernel_buffers_count(tx_buffers)
    if Side.RECEIVER in connection.address.side:
        connection.adc.set_kernel_buffers_count(rx_buffers)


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
                return  # Without cyclic buffers, there is no way to tell if the device is busy.
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.05)
    try:
        for attribute in zeroed:
            attribute.prefer(0)
    except OSError:
        # The buffer is cancelled, or libiio would wait for the failed radio to confirm its closing.
        buffer.cancel()
        raise
    finally:
        destroy(buffer, "_buffer")
