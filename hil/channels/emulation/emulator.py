"""Tells each node what to multiply its signal by, so that its real path acts as the described
channel.

The emulator belongs to the harness, and runs on the fusion center's hub before each frame. The
fusion center learns the emulated channel only from the pilots, as it would a real one.
"""

import math
from pathlib import Path

import numpy as np

from fc.hub import Hub
from hil.channels.emulation.described import Described
from hil.channels.emulation.survey import Survey
from hil.process.progress import Notice, Notify
from testbed.arrays import Complex, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.sharing import nodes_per_radio
from testbed.link import messages
from testbed.recording import format as fmt
from testbed.recording.writer import Appender

_SEND_EVERY = 0.1  # s between two messages that give a node its emulation factors
# One message of emulation factors covers this many seconds. A node that gets no more messages falls
# silent before its factors run out.
_AHEAD = 0.55
_KNOTS = 600
# The nodes take this many seconds to move from the level at which their paths were measured to the
# emulated channel. A sudden change would break their locks.
_GLIDE = 0.2
_LEAST_GLIDE = 32  # The move to the emulated channel also takes at least this many frames.
# A real path may be this many dB too weak for emulation, to allow for the error of its measurement.
_PATH_TOLERANCE = 0.5
# A warning is given if a measured channel differs from the one to be emulated by more dB than this.
_MOST_LEVEL_ERROR = 1.0
# A warning is given if the nodes' linear interpolation of the emulated channel has a relative error
# above this.
_MOST_INTERPOLATION_ERROR = 0.1


class Emulator:
    """Measures the real paths, and then keeps sending each node the factors that turn its path into
    the channel that the experiment describes."""

    def __init__(self, experiment: Experiment, center: Hub, folder: Path, notify: Notify) -> None:
        self._center, self._notify = center, notify
        self._experiment, self._layout = experiment, center.receiver.layout
        self._described, self._survey = Described(experiment), Survey(center)
        layout = self._layout
        # `_spacing` is the time in seconds between two of the emulation factors that a node
        # interpolates.
        self._spacing = (_AHEAD + layout.idle_delay + 2 * layout.duration) / _KNOTS
        self._glide = max(_GLIDE, _LEAST_GLIDE * layout.duration)
        self._levels = self._survey.levels
        self._paths: Real | None = None
        # `_glide_from` is when the move to the emulated channel begins, and `_step_0` when step 0
        # is sent. Both are in seconds of the fusion center's sample stream.
        self._glide_from = self._step_0 = math.inf
        self._next_send, self._peers = 0.0, [member.peer for member in center.roster.members]
        # `_seen` is [3, nodes]: the sum of each node's measured channel magnitudes, the sum of the
        # magnitudes to be emulated, and the number of terms in those sums.
        self._seen = np.zeros((3, layout.nodes))
        self._log, self._logged = Appender(folder / fmt.EMULATION), 0
        center.may_start = False
        center.before_each_frame(self._take_turn)
        self._check_pace()

    def _take_turn(self) -> None:
        center = self._center
        now, peers = center.now, [member.peer for member in center.roster.members]
        if self._advance(now) or now >= self._next_send or peers != self._peers:
            self._next_send, self._peers = now + _SEND_EVERY, peers
            self._write_log()
            self._tell(now)

    def close(self) -> None:
        """Finish the log of emulation factors, and warn of each node whose measured channel
        differed from the one to be emulated.
        """
        try:
            self._write_log()
        finally:
            self._log.close()
        for name, (seen, meant, count) in zip(self._experiment.names, self._seen.T, strict=True):
            if (
                count >= 3
                and seen
                and meant
                and abs(off := _decibels(seen / meant)) > _MOST_LEVEL_ERROR
            ):
                text = (
                    f"its channel was seen {abs(off):.1f} dB {'above' if off > 0 else 'below'} the "
                    "one that air.emulate was to make. Its real path or the receiver's noise has "
                    "changed since it was measured"
                )
                self._notify(Notice.warning("emulation_astray", text, name))

    def _advance(self, now: float) -> bool:
        """Advance the emulation's start-up, which measures the real paths, moves to the emulated
        channel, and then allows step 0.

        Give whether the nodes' factors have changed.
        """
        center, layout = self._center, self._layout
        first_frame = center.receiver.ledger.first_frame
        if self._paths is None:
            center.startup.check(now, center.roster, center.receiver)
            paths = self._survey.step()
            if paths is None and self._survey.levels is self._levels:
                return False
            self._write_log()
            self._levels = self._survey.levels
            if paths is not None:
                self._require_strong(paths)
                # The glide must not begin before the nodes can have been told of it.
                reach = max(layout.late_delay, layout.delay(center.commander.lead.frames + 2))
                self._paths, self._glide_from = paths, now + reach + layout.duration
            return True
        if first_frame is None:
            center.may_start = now > self._glide_from + 1.5 * self._glide
        elif self._step_0 == math.inf:
            sample = first_frame * layout.length + layout.instants[layout.data[0]]
            self._step_0 = sample / layout.air.sample_rate
            return True
        return False

    def _factors(self, times: Real) -> Complex:
        """Give the complex factors by which the nodes multiply their signals at `times` in seconds,
        as [times, nodes].

        A trace begins at step 0, and generated fading begins as soon as the real paths have been
        measured.
        """
        described = self._described
        phases = np.exp(1j * np.angle(described.first))
        if self._paths is None:
            return np.tile(self._levels * phases, (len(times), 1))
        origin = self._step_0 if described.is_trace else self._glide_from
        fading = described.source.at(np.maximum(times - origin, 0)) / described.usual
        share = np.clip((times - self._glide_from) / self._glide, 0, 1)[:, None]
        share = share * share * (3 - 2 * share)
        levels = self._levels ** (1 - share) * (described.usual / self._paths) ** share
        factors = levels * ((1 - share) * phases + share * fading)
        return factors / np.maximum(abs(factors), 1)

    def _tell(self, now: float) -> None:
        rate = self._layout.air.sample_rate
        times = (now // self._spacing + np.arange(_KNOTS)) * self._spacing
        factors = self._factors(times)
        start, spacing = times.item(0) * rate, self._spacing * rate
        for node, column in enumerate(factors.T.astype("<c8")):
            self._center.send(node, messages.Emulate(start, spacing, column.tobytes()))
        if now > self._step_0 and self._paths is not None:
            receiver = self._center.receiver
            seen = receiver.links.magnitude * receiver.last.scale
            meant = abs(factors[0]) * self._paths
            self._seen += np.array([seen, meant, np.ones(len(seen))]) * receiver.links.locked

    def _write_log(self) -> None:
        """Log the magnitudes of the nodes' emulation factors for each newly received frame, at the
        middle of its data.
        """
        layout, frames = self._layout, np.arange(self._logged, self._center.receiver.frame + 1)
        if len(frames):
            times = (frames * layout.length + layout.data_time) / layout.air.sample_rate
            self._log.write(abs(self._factors(times)).astype("<f4", order="C"))
            self._logged += len(frames)

    def _require_strong(self, paths: Real) -> None:
        nodes, lacks = self._experiment.nodes, 20 * np.log10(self._described.needed / paths)
        lines = [
            f"node {node.name}: its real path is {lack:.1f} dB too weak. It has a size of "
            f"{path:.3g}, and needs {path * 10 ** (lack / 20):.3g}. {remedy(node.tx_gain, lack)}"
            for node, path, lack in zip(nodes, paths, lacks, strict=True)
            if lack > _PATH_TOLERANCE
        ]
        if lines and (most := max(nodes_per_radio(self._experiment))) > 1:
            lines.append(
                "The nodes of one radio have one tx_gain, so give them all the highest of these. "
                f"Sharing among {most} costs each {_decibels(most):.1f} dB"
            )
        if lines:
            problem = "air.emulate keeps 10 dB in hand for the peaks of fading, and cannot here:"
            raise InputError("\n  ".join([problem, *lines]))
        each = zip(nodes, paths, np.maximum(-lacks, 0), strict=True)
        text = ", ".join(
            f"{x.name} {path:.3g} ({spare:.1f} dB to spare)" for x, path, spare in each
        )
        text = f"air.emulate measured the real paths: {text}"
        self._notify(Notice(fmt.Event.of(fmt.EventKind.TABLE, text)))

    def _check_pace(self) -> None:
        """Warn if the emulated channel changes too fast for the nodes' linear interpolation to
        follow.
        """
        values = self._described.source.at((1 + np.arange(4 * _KNOTS + 1)) * self._spacing / 2)
        missed = (values[:-2:2] + values[2::2]) / 2 - values[1::2]
        error = np.sqrt(np.mean(abs(missed / self._described.usual) ** 2, axis=0)).max()
        if error > _MOST_INTERPOLATION_ERROR:
            text = (
                f"air.emulate sets the channel every {self._spacing * 1e3:.1f} ms, and this one "
                f"moves faster, so it is made with an error of {error:.0%}. Lower "
                "simulator.doppler, or give a longer --channel-interval"
            )
            self._notify(Notice.warning("emulation_too_fast", text))


def remedy(tx_gain: float, lack: float) -> str:
    """Give advice for a real path that is `lack` dB too weak for emulation: a higher `tx_gain` if
    that is enough (0 dB at most), or else less attenuation.
    """
    if tx_gain + lack <= _PATH_TOLERANCE:
        return f"Raise its tx_gain to {min(math.ceil(tx_gain + lack), 0)} dB"
    return (
        f"A tx_gain of 0 dB would leave it {tx_gain + lack:.1f} dB short: use less attenuation, or "
        "describe a weaker channel, as with a greater distance"
    )


def _decibels(ratio: float) -> float:
    return 20 * math.log10(max(ratio, 1e-30))
