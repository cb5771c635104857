"""What libiio's errors mean to a user, and what to do about each."""

import errno

from testbed.errors import RadioError
from testbed.radio.locks import busy
from testbed.radio.pluto import sysfs

TIMEOUT = 2.0  # seconds that libiio waits for a block to be sent or received

FAILED = {errno.ENODEV, errno.EIO}  # the errors of an unplugged USB radio and of a failed transfer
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
_POWER = (
    "Feed its outer socket from a charger or use a powered hub, try a short USB cable, "
    "and replug it"
)


def is_refusal(error: OSError) -> bool:
    """Whether `error` means only that the radio refused a request.

    After any other error the connection cannot be trusted, because its replies may be one command
    late.
    """
    return error.errno not in {*_LOST, *FAILED, errno.ETIMEDOUT, errno.EAGAIN}


def explain(
    name: str, doing: str, error: Exception, waited: float = 0.0, uri: str = ""
) -> RadioError:
    """Turn a libiio `error` into a RadioError with its likely cause and remedy. The error came
    after `waited` seconds of trying to do `doing`."""
    code = error.errno if isinstance(error, OSError) else None
    # A lost connection after a long wait is reported as a time-out, because over the network libiio
    # reports a time-out as a broken pipe.
    if code == errno.ETIMEDOUT or (code in _LOST and waited > 0.9 * TIMEOUT):
        why = f"the radio timed out. {_REPLUG}"
        if uri.startswith("ip:"):
            why += (
                ". If this host has no driver for the radio's RNDIS network, as on macOS, set "
                "usb_ethernet_mode = ncm in its config.txt, or name it by its serial: instead"
            )
    elif code in _LOST:
        why = f"the connection was lost. {_REPLUG}"
    elif code == errno.ECONNREFUSED:
        why = (
            "the connection was refused. Check the address and port, and give the radio time "
            "to boot; virtual Plutos need `testbed virtual` running"
        )
    elif code == errno.EBUSY:
        return busy(name, sysfs.holder(uri))
    elif code in (errno.EACCES, errno.EPERM):
        why = f"permission denied. {sysfs.PERMISSION_REMEDY}"
    elif code == errno.EIO:
        why = f"input/output error, as when a radio has too little power or a bad cable. {_POWER}"
    elif code == errno.ENODEV and doing != "connect":
        why = f"the radio was unplugged, or has restarted for lack of power. {_POWER}"
    elif code in _ABSENT and (device := sysfs.find(uri)):
        # The device is plugged in, but libiio reports one that it may not open as absent.
        why = device.obstacle()
    elif code in _ABSENT:
        why = (
            "there is no such device. A usb: address changes on every replug: "
            "run `testbed radios`, and name the radio by its serial:"
        )
    elif code in _NO_ROUTE:
        why = "there is no route to it. Check that this host has an address on the radio's subnet"
    elif code in (errno.EMFILE, errno.ENFILE):
        why = "this host lets the program open no more files. Raise the limit with `ulimit -n`"
    elif code == errno.ENOMEM:
        why = "the radio is out of memory. Lower air.block, air.tx_buffers or air.rx_buffers"
    else:
        cause = getattr(error, "strerror", None) or error
        why = f"{cause}. Check that this is a Pluto on stock firmware, and replug it"
    return RadioError(f"{name}: cannot {doing}: {why}")
