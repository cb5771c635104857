"""The FPGA's tone generators: for each transmitter, two on I and two on Q."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hil.sim.settings import Tone
from hil.virtual.tree import Attribute, Channel, choice, number

TURN = 0xFFFF  # the count at which a tone's phase accumulator wraps
UNIT = 2**14  # the value of a tone's scale register that stands for full scale
NAMES = ("I_F1", "I_F2", "Q_F1", "Q_F2")


@dataclass
class _Generator:
    """The settings of one of the FPGA's tone generators."""

    on_q: bool
    phase: int  # the tone's phase in millidegrees
    frequency: float = 9_280_000  # the requested frequency in Hz, before rounding
    scale: float = 0.0


class Dds:
    """The FPGA's tone generators (DDS) in one virtual Pluto.

    The attribute `raw` switches them all on or off together. Writing either value to `raw` also
    switches the DAC's input from the buffer to the generators. Closing a buffer switches the
    generators on, although `raw` still reads as it was last written.
    """

    def __init__(
        self, rate: Callable[[], float], configure: Callable[..., None], transmitters: int = 1
    ) -> None:
        self._rate = rate
        self._configure = configure
        self._names = [f"TX{n + 1}_{name}" for n in range(transmitters) for name in NAMES]
        self._generators = [
            _Generator("Q" in name, 0 if "Q" in name else 90_000) for name in self._names
        ]
        self.enabled = True
        self._raw = "1"

    def tones(self) -> tuple[Tone, ...]:
        """Give the tones that the first transmitter is now sending."""
        return tuple(
            Tone(self._frequency(each), each.scale, math.radians(each.phase / 1000), each.on_q)
            # Only the first transmitter's tones count, because the second never reaches the air.
            for each in self._generators[: len(NAMES)]
            if self.enabled and each.scale
        )

    def channels(self) -> list[Channel]:
        return [self._channel(index) for index in range(len(self._names))]

    def _frequency(self, generator: _Generator) -> float:
        increment = int(generator.frequency * TURN / self._rate()) % TURN
        return increment * self._rate() / TURN

    def _switch(self, text: str) -> None:
        self._raw = choice(text, ("0", "1"))
        self.enabled = self._raw == "1"
        self._configure(dds=True, tones=self.tones())

    def _channel(self, index: int) -> Channel:
        generator = self._generators[index]

        def setter(field: str, parse: Callable[[str], float]) -> Callable[[str], None]:
            def write(text: str) -> None:
                setattr(generator, field, parse(text))
                self._configure(tones=self.tones())

            return write

        attributes = {
            "raw": Attribute(lambda: self._raw, self._switch),
            "frequency": Attribute(
                lambda: int(self._frequency(generator)),
                setter("frequency", lambda text: int(number(text, 0, self._rate() / 2))),
            ),
            "phase": Attribute(
                lambda: generator.phase,
                setter("phase", lambda text: int(number(text, 0, 360_000)) % 360_000),
            ),
            "scale": Attribute(
                lambda: f"{generator.scale:.6f}",
                setter("scale", lambda text: round(number(text, -1, 1) * UNIT) / UNIT),
            ),
            "sampling_frequency": Attribute(lambda: round(self._rate())),
        }
        return Channel(f"altvoltage{index}", True, attributes, self._names[index])
