"""The limits that a host's command line sets on what any controller may ask for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hil.backends.remote.orders import Needs
from testbed.errors import InputError, explained
from testbed.experiment.rules import names_function, require_capable
from testbed.experiment.units import format_number, parse_number
from testbed.inputs.text import shown
from testbed.radio.capabilities import Capabilities
from testbed.radio.interface import LEAST_TX_GAIN, round_tx_gain


@dataclass(frozen=True)
class Permissions:
    """What a host's command line allows a controller: gain, band, sensors and programs."""

    max_tx_gain: float = 0.0  # dB
    band: tuple[float, float] = (0.0, math.inf)  # Hz
    sensors: tuple[str, ...] = ()
    programs: tuple[str, ...] = ()

    @classmethod
    def parsed(
        cls,
        max_tx_gain: str | None,
        band: str | None,
        sensors: Sequence[str],
        programs: Sequence[str] = (),
    ) -> "Permissions":
        """Make Permissions from the texts of `testbed host`'s options. Raises InputError for a bad
        one."""
        with explained(InputError, "--max-tx-gain", caught=InputError):
            gain = 0.0 if max_tx_gain is None else float(parse_number(max_tx_gain, "dB"))
            if not LEAST_TX_GAIN <= gain <= 0:
                raise InputError(f"{gain:g} dB is not from {LEAST_TX_GAIN:g} to 0 dB")
        for sensor in sensors:
            if not names_function(sensor):
                raise InputError(f"--sensor: {shown(sensor)} is not of the form MODULE:FUNCTION")
        for program in programs:
            if not names_function(program):
                raise InputError(f"--program: {shown(program)} is not of the form MODULE:CLASS")
        return cls(gain, cls.band if band is None else _band(band), tuple(sensors), tuple(programs))

    def require(self, needs: Needs, label: str, radio: Capabilities | None = None) -> None:
        """Raise InputError if a node's `needs` exceed the host's permissions or what the `radio`
        can do, or contain a NaN.
        """
        gain, (low, high), half = needs.tx_gain, self.band, abs(needs.sample_rate) / 2
        # The radio rounds the gain to its nearest step, which may be higher than the gain asked
        # for, so the rounded gain is checked too.
        if not (
            LEAST_TX_GAIN <= gain <= self.max_tx_gain and round_tx_gain(gain) <= self.max_tx_gain
        ):
            raise InputError(
                f"{label}: tx_gain {gain:g} dB is outside this host's limit, which is "
                f"{self.max_tx_gain:g} dB (--max-tx-gain). Lower the node's tx_gain"
            )
        if not low <= needs.carrier - half <= needs.carrier + half <= high:
            raise InputError(
                f"{label}: air.carrier {needs.carrier / 1e6:.9g} MHz, with {half / 1e6:g} MHz of "
                f"signal on each side, is outside this host's band, {low / 1e6:.9g} to "
                f"{high / 1e6:.9g} MHz (--band). Choose another carrier"
            )
        for kind, name, listed in (
            ("sensor", needs.sensor, self.sensors),
            ("program", needs.program, self.programs),
        ):
            if name is not None and name not in listed:
                raise InputError(
                    f"{label}: the {kind} {shown(name)} is not listed on this host, which has "
                    f"{', '.join(listed) or 'none'}. Add it there with --{kind}"
                )
        if radio is not None:
            settings = {"carrier": needs.carrier, "sample_rate": needs.sample_rate, "tx_gain": gain}
            require_capable(radio, label, settings)


def _band(text: str) -> tuple[float, float]:
    ends = text.split("..")
    with explained(InputError, "--band", "Write it as 902MHz..928MHz", InputError):
        if len(ends) != 2:
            raise InputError(f"{shown(text)} is not LOW..HIGH")
        low, high = (float(parse_number(end, "Hz")) for end in ends)
        # A band typed without a unit would be far below any radio's range, so it is refused.
        if not 1e6 <= low < high < 1e12:
            told = " to ".join(format_number(x, "Hz") for x in (low, high) if math.isfinite(x))
            raise InputError(f"{told} is not a band of radio frequencies")
    return low, high
