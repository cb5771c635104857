"""The fusion center's gain, for a SoapySDR receiver that lacks the default one."""

from collections.abc import Sequence

from msgspec.structs import replace

from testbed.experiment import Experiment
from testbed.experiment.schema import DEFAULT_RX_GAIN
from testbed.radio.driver import Driver
from testbed.radio.uri import is_soapy, named_make
from testbed.recording.format import Event

# A receiver that lacks the default RX gain is set this far up its range of gains. For an RTL-SDR
# that gives its own default of 29.7 dB.
_USUAL_SHARE = 0.6


def with_possible_gain(
    experiment: Experiment, drivers: Sequence[Driver]
) -> tuple[Experiment, Event] | None:
    """Replace the default `fc.rx_gain` if it is outside the range of the fusion center's radio,
    which is `drivers[0]`. Give the changed experiment and a warning, or None if nothing changes.

    The gain is left alone if the URI names an RTL-SDR, because that radio got a default of its own
    when the file was read, and any other gain is the user's choice.
    """
    if not drivers or not is_soapy(uri := drivers[0].address) or named_make(uri) == "rtlsdr":
        return None
    radio = drivers[0].known_capabilities()
    least, most = radio.rx_gain
    if experiment.fc.rx_gain != DEFAULT_RX_GAIN or least <= DEFAULT_RX_GAIN <= most:
        return None
    gain = radio.nearest_rx_gain(float(round(least + _USUAL_SHARE * (most - least))))
    text = (
        f"fc.rx_gain is the default of {DEFAULT_RX_GAIN:g} dB, and the fusion center's radio has "
        f"{least:g} to {most:g} dB, so {gain:g} dB is used. `testbed check` finds the best"
    )
    changed = replace(experiment, fc=replace(experiment.fc, rx_gain=gain))
    return changed, Event.warning("setting_differs", text)
