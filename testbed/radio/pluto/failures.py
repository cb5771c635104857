"""What libiio's errors mean to a user, and what to do about each."""

import errno

from testbed.errors import RadioError

TIMEOUT = 2.0  # s, for a block to come or go

_LOST = {
    errno.EPIPE,
    errno.ECONNRESET,
    errno.ECONNABORTED,
    errno.ENOTCONN,
    errno.EBADF,
}
_ABSENT = {errno.ENODEV, errno.ENXIO, errno.ENOENT}
_NO_ROUTE = {errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EHOSTDOWN}
_REPLUG = "Check its cable and power, and replug it if that does not help"


def is_refusal(error: OSError) -> bool:
    """Whether the radio said no. After any other error its answers may be one command late."""
    return error.errno not in _LOST and error.errno not in (errno.ETIMEDOUT, errno.EAGAIN)


def explain(name: str, doing: str, error: Exception, waited: float = 0.0) -> RadioError:
    """The message for `error`, which came after `waited` seconds of trying to do `doing`."""
    code = error.errno if isinstance(error, OSError) else None
    # Over the network libiio reports a time-out as a broken pipe; only the wait tells them apart.
    if code == errno.ETIMEDOUT or (code in _LOST and waited > 0.9 * TIMEOUT):
        why = f"the radio timed out. {_REPLUG}"
    elif code in _LOST:
        why = f"the connection was lost. {_REPLUG}"
    elif code == errno.ECONNREFUSED:
        why = (
            "the connection was refused. Check the address and port, and give the radio time "
            "to boot; virtual Plutos need `testbed virtual` running"
        )
    elif code == errno.EBUSY:
        why = "the radio is busy. Stop the other program that uses it, or replug it"
    elif code in (errno.EACCES, errno.EPERM):
        why = (
            "permission denied. For USB, install libiio's udev rules, join the group plugdev "
            "and replug the radio"
        )
    elif code in _ABSENT:
        why = (
            "there is no such device. A usb: address changes on every replug: "
            "run `testbed radios`, and name the radio by its serial:"
        )
    elif code in _NO_ROUTE:
        why = "there is no route to it. Check that this host has an address on the radio's subnet"
    elif code == errno.ENOMEM:
        why = "the radio is out of memory. Lower air.block, air.tx_buffers or air.rx_buffers"
    else:
        cause = getattr(error, "strerror", None) or error
        why = f"{cause}. Check that this is a Pluto on stock firmware, and replug it"
    return RadioError(f"{name}: cannot {doing}: {why}")
