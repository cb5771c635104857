"""The advice that depends on the make of a radio, for the check, the selftest and the scope."""

from typing import NamedTuple


class Remedies(NamedTuple):
    """Sentences of advice for one make of radio. The defaults suit a radio of any make."""

    input_limit: str = "a radio's input may be damaged above -15 dBm"
    steadier_clock: str = "Let the radio warm up out of any draught, or use a steadier one"
    update: str = "update its driver"  # what to do about a fault of the radio's own software


_BY_KIND = {
    "pluto": Remedies(
        input_limit="a Pluto's input is damaged above +2.5 dBm",
        steadier_clock="Give the radios a shared reference clock (`testbed firmware`)",
        update="update its firmware",
    ),
    "usrp": Remedies(
        input_limit="a USRP's input may be damaged above -15 dBm",
        update="update UHD and its images",
    ),
    "rtlsdr": Remedies(
        input_limit="an RTL-SDR's input is damaged above +10 dBm",
        steadier_clock="Let the dongle warm up out of any draught, or use one sold as 1 ppm",
        update="update librtlsdr",
    ),
}


def remedies_for(kind: str) -> Remedies:
    """Give the advice for a radio whose `Capabilities.kind` is `kind`."""
    return _BY_KIND.get(kind, Remedies())
