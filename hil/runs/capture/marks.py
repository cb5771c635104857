"""A capture's SigMF metadata: where its frames and its gaps lie."""

from datetime import UTC, datetime
from typing import Any

from msgspec.structs import asdict
from sigmf import SigMFFile

from fc.receiver.receiver import Continuity
from hil.runs.capture.meta import Adc, datatype_for
from testbed.experiment import Experiment
from testbed.frame import IF, Layout
from testbed.radio.capabilities import Capabilities
from testbed.release import release

# The metadata holds at most this many annotations, to stay small. The journal still has every gap.
_MOST_MARKS = 10_000
_RADIO_GAPS = {
    Continuity.FLAGGED: "the radio's flag showed an overflow, which may lie some frames from here",
    Continuity.RESTARTED: "the radio was restarted",
}


class Marks:
    """Builds a capture's SigMF metadata: an annotation for each unbroken run of frames, and a
    segment and an annotation for each gap."""

    def __init__(self, experiment: Experiment, radio: Capabilities, first_frame: int = 0) -> None:
        self._layout, self._air = Layout(experiment.air, len(experiment.nodes)), experiment.air
        adc = Adc(float(radio.full_scale), int(radio.adc_bits), bool(radio.whole_samples))
        extension = {"name": "testbed", "version": "1.0.0", "optional": True}
        self._global = {
            "core:datatype": datatype_for(radio)[0],
            "core:sample_rate": self._air.sample_rate,
            "core:description": f"What the fusion center's {radio.adc_bits}-bit ADC received",
            "core:hw": radio.name,
            "core:recorder": release(),
            "core:extensions": [extension],
            "testbed:adc": asdict(adc),
            "testbed:frame_length": self._layout.length,
        }
        if experiment.fc.antennas > 1:
            self._global["core:num_channels"] = experiment.fc.antennas
        self._segments: list[dict[str, Any]] = []
        self._annotations: list[dict[str, Any]] = []
        self._run: dict[str, Any] | None = None
        self._frame = first_frame
        self._position = self._missing = 0
        self._lost = 0  # samples that the radio has dropped
        # `_uncounted` is the index of the last segment that began with an overflow of the radio
        # whose length is not known yet.
        self._uncounted: int | None = None

    def __len__(self) -> int:
        return len(self._annotations)

    def add(self, stored: bool, continuity: Continuity, is_step_0: bool, clock: float) -> None:
        """Add the next frame to the metadata.

        `stored` says whether its samples were written, and `clock` is its Unix time.
        """
        if not stored:
            self._missing += 1
        else:
            gap = self._gap(continuity)
            if len(self) >= _MOST_MARKS and (gap or self._run is None):
                self._global["testbed:unmarked_gaps"] = True
                self._run = None
            elif gap or self._run is None or is_step_0:
                self._begin_run(gap, is_step_0, clock)
                if continuity:
                    self._segments[-1]["testbed:gap_unknown"] = True
                    self._uncounted = len(self._segments) - 1
            if self._run:
                self._run["core:sample_count"] += self._layout.length
            self._position, self._missing = self._position + self._layout.length, 0
        self._frame += 1

    def count_lost(self, samples: int, clock: float) -> None:
        """Enter in the metadata how many `samples` the radio has dropped since the start.

        The number becomes known only after an overflow, from the nodes' timing when they lock
        again.
        """
        more = samples - self._lost
        if more <= 0 or len(self) >= _MOST_MARKS:
            return
        if self._uncounted is None:
            self._begin_run("the radio dropped samples some frames before here", False, clock)
            self._uncounted = len(self._segments) - 1
        for segment in self._segments[self._uncounted :]:
            segment["core:global_index"] += more
            segment["testbed:radio_lost"] = samples
            segment.pop("testbed:gap_unknown", None)
        self._lost, self._uncounted = samples, None

    def text(self, simulated: bool, checksum: str | None = None) -> str:
        """Give the JSON text of the .sigmf-meta file, for the frames so far."""
        fields = self._global | ({"core:sha512": checksum} if checksum else {})
        if simulated:
            fields["core:hw"] = f"{fields['core:hw']}, simulated"
        first = {"core:sample_start": 0, "core:frequency": self._air.carrier}
        last = [self._gap_mark(self._gap(Continuity.UNBROKEN))] if self._missing else []
        metadata = {
            "global": fields,
            "captures": self._segments or [first],
            "annotations": self._annotations + last,
        }
        return str(SigMFFile(metadata).dumps()) + "\n"

    def _gap(self, continuity: Continuity) -> str:
        """Give the reason for a gap in the capture before the next frame, or "" if there is
        no gap.
        """
        if self._missing:
            return f"the disk could not keep up: {self._missing} frames are missing"
        return _RADIO_GAPS.get(continuity, "")

    def _gap_mark(self, gap: str) -> dict[str, Any]:
        return {
            "core:sample_start": self._position,
            "core:sample_count": 0,
            "core:label": "gap",
            "core:comment": gap,
        }

    def _begin_run(self, gap: str, is_step_0: bool, clock: float) -> None:
        if gap or not self._segments:
            self._segments.append(
                {
                    "core:sample_start": self._position,
                    "core:global_index": self._frame * self._layout.length + self._lost,
                    "testbed:radio_lost": self._lost,
                    "core:frequency": self._air.carrier,
                    "core:datetime": f"{datetime.fromtimestamp(clock, UTC):%Y-%m-%dT%H:%M:%S.%fZ}",
                }
            )
        if gap:
            self._annotations.append(self._gap_mark(gap))
        middle = self._air.carrier + IF * self._air.sample_rate
        half = 2 * self._air.sample_rate / self._air.slot
        self._run = {
            "core:sample_start": self._position,
            "core:sample_count": 0,
            "core:freq_lower_edge": middle - half,
            "core:freq_upper_edge": middle + half,
            "core:label": "frames",
            "core:comment": f"from frame {self._frame}"
            + (", which holds step 0" if is_step_0 else ""),
            "testbed:first_frame": self._frame,
        }
        self._annotations.append(self._run)
