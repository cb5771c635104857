"""Computes the check's findings from the samples and pilots that a CheckSequence kept."""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hil.lab.check import levels, stability
from hil.lab.check.findings import Findings, NodeFindings, Spectra
from hil.lab.check.forecast import Channels, forecast
from hil.lab.check.sequence import STALL, CheckSequence, Pilot
from hil.runs.views.spectrum import FREQUENCIES, clipped_share, dbfs, spectrogram
from testbed.arrays import Complex, Real
from testbed.frame import IF, Layout
from testbed.recording.format import EventKind

_LEAST_PILOTS = 20
_BEFORE_LOSS = 2  # frames before a lost lock, whose pilots may already have slipped


class Track(NamedTuple):
    """One node's `Pilot` fields as arrays [frames], which are NaN where it had no pilot."""

    channel: Complex
    ratio: Real
    steering: Complex
    gain: Complex


def measure(sequence: CheckSequence) -> tuple[Findings, Spectra]:
    """Give the findings and spectra of a sequence in which all nodes connected."""
    assert sequence.began
    layout, air, frames = sequence.layout, sequence.layout.air, max(1, len(sequence.frames))
    wall_time = time.monotonic() - sequence.began[1]
    radio = sequence.center.receiver.radio
    silent = spectrogram(_joined(sequence.silent), radio).mean(axis=0)
    noise, interference = levels.noise_at_if(silent)
    pilot_noise = noise * float(np.sum(layout.window**2)) / layout.codes  # counts^2
    clipped = sequence.clipped / (2 * frames * layout.length)

    tracks = [_track(pilots, sequence.frames) for pilots in sequence.pilots]
    nodes, alone, pairs, phase_noises = [], [], [], []
    for i, (name, track) in enumerate(zip(sequence.center.experiment.names, tracks, strict=True)):
        samples = _joined(sequence.alone[i])
        pieces = spectrogram(samples, radio)
        alone.append(dbfs(pieces.mean(axis=0), radio).round(2).tolist())
        node = NodeFindings(
            name=name,
            amplitude=levels.amplitude(samples, pieces, silent, radio),
            clipped=clipped_share(samples, radio),
            locked=len(sequence.pilots[i]) / frames,
            lost_locks=sequence.counts[EventKind.DROPPED, name],
            underflows=sequence.counts[EventKind.UNDERFLOW, name],
            stalls=sequence.counts[STALL, name],
        )
        heard = abs(track.channel[np.isfinite(track.channel)]) ** 2
        if len(heard) >= _LEAST_PILOTS:
            pilot = math.sqrt(max(float(heard.mean()) - pilot_noise, pilot_noise / 100))
            if pilot < (node.amplitude or 0.0) / 3:  # a false lock, on noise or on distortion
                track.channel[:], node.locked = np.nan, 0.0
            elif not (node.amplitude and max(clipped, node.clipped) > 1e-3):
                node.amplitude = pilot
        if node.amplitude:
            node.pilot_snr = 10 * math.log10(node.amplitude**2 / pilot_noise)
        phase_noises.append(pilot_noise / (2 * node.amplitude**2) if node.amplitude else 1.0)
        frequency = _frequency(track, layout)
        if np.isfinite(frequency).any():
            node.offset = float(np.nanmedian(frequency)) * air.carrier
        elif node.locked:
            node.offset = (sequence.pilots[i][-1].ratio - 1) * air.carrier
        pairs.append(stability.pair_of(frequency, layout.duration, air.carrier, phase_noises[i]))
        nodes.append(node)
    fc_clock, clocks = stability.crystals(pairs)
    for node, clock in zip(nodes, clocks, strict=True):
        node.clock = clock

    findings = Findings(
        receiver=radio,
        nodes=nodes,
        air_time=sequence.center.now - sequence.began[0],
        wall_time=wall_time,
        overflows=sequence.counts[EventKind.OVERFLOW, None],
        erased=sequence.erased / frames,
        noise=math.sqrt(noise),
        interference=interference,
        peak=sequence.peak,
        clipped=clipped,
        delay=_delay(sequence),
        coherence=coherence(tracks, phase_noises, layout),
        fc_clock=fc_clock,
    )
    scale = math.sqrt(sequence.center.experiment.fc.noise_variance / (pilot_noise * layout.codes))
    if findings.delay and (
        channels := _channels(sequence, tracks, phase_noises, scale, findings.delay)
    ):
        findings.forecast = forecast(sequence.center.experiment, channels)
    frequencies = (FREQUENCIES * air.sample_rate).tolist()
    return findings, Spectra(frequencies, dbfs(silent, radio).round(2).tolist(), alone)


def coherence(tracks: list[Track], phase_noises: list[float], layout: Layout) -> float | None:
    """Estimate the data's coherence on arrival, from the pilots and the pre-compensation.

    Gives None if there are too few pilots. `phase_noises` are each node's, in rad^2 a pilot.
    """
    back = layout.pilot_lag / layout.duration  # frames
    arrivals = []
    for track in tracks:
        if np.isfinite(track.channel).sum() < _LEAST_PILOTS:
            return None
        arrivals.append(np.nanmean(abs(track.channel)) * _turns(track, layout) * track.gain[1:])
    z = np.nan_to_num(np.array(arrivals))
    z = z[:, np.count_nonzero(z, axis=0) >= min(2, len(tracks))]
    if z.shape[1] < _LEAST_PILOTS:
        return None
    # Noise on the pilots adds to the measured phase error but does not affect the real signals, so
    # it is not counted as lost coherence.
    blur = np.exp(np.minimum(phase_noises, 0.5) * (back**2 + (1 - back) ** 2) / 2)[:, None]
    power = abs((z * blur).sum(axis=0)) ** 2 - (abs(z) ** 2 * (blur**2 - 1)).sum(axis=0)
    return min(1.0, float(np.mean(power / abs(z).sum(axis=0) ** 2)))


def _turns(track: Track, layout: Layout) -> Complex:
    """Give the residual phase at the middle of each frame's data, as phasors [frames - 1]."""
    back = layout.pilot_lag / layout.duration
    phase = np.angle(track.channel[1:]) - back * stability.phase_steps(track.channel)
    return np.exp(1j * phase) * track.steering[1:]


def _channels(
    sequence: CheckSequence,
    tracks: list[Track],
    phase_noises: list[float],
    scale: float,
    delay: float,
) -> Channels | None:
    """The channels as predicted and as they arrived, or None if no node held a lock.

    `scale` is from ADC counts to the model's units.
    """
    layout, amplitudes = sequence.layout, sequence.center.receiver.links.pilot_amplitude
    magnitudes = np.array([abs(track.channel) for track in tracks]).T / amplitudes
    turns = np.array([_turns(track, layout) for track in tracks]).T
    lead = max(1, round(delay / layout.duration))
    if len(magnitudes) <= lead + _LEAST_PILOTS:
        return None
    predicted = scale * magnitudes[:-lead]
    arrived = scale * magnitudes[lead:] * turns[lead - 1 :] * np.exp(-1j * layout.pilot_phases)
    known = np.isfinite(predicted * arrived)
    held = known.mean(axis=0) > 0.3
    # A frame that lacks the pilot of a usually locked node has a slip, and says nothing of the
    # phases.
    whole = known[:, held].all(axis=1)
    whole = whole if whole.mean() > 0.3 else known[:, held].any(axis=1)
    if not held.any() or whole.sum() < _LEAST_PILOTS:
        return None
    predicted, arrived = (np.where(known & held, x, 0)[whole] for x in (predicted, arrived))
    wanders = [_white(*each, layout) for each in zip(tracks, phase_noises, strict=True)]
    return Channels(predicted, arrived, np.array(wanders), delay)


def _white(track: Track, phase_noise: float, layout: Layout) -> float:
    """Estimate the white frequency noise in rad^2/s, from second differences of the phase."""
    changes = np.diff(stability.phase_steps(track.channel))
    changes = changes[np.isfinite(changes)]
    if not len(changes):
        return 0.0
    smoothed = layout.codes / layout.slots / 2  # the share of variance that a pilot's mean removes
    return (
        max(float(np.mean(changes**2)) / 2 - 3 * phase_noise, 0) / (1 - smoothed) / layout.duration
    )


def _track(pilots: list[Pilot], frames: range) -> Track:
    table = np.full((len(frames), 4), np.nan, complex)
    # A neighbour that cannot hold its lock puts most frames in doubt, and harms few of them.
    trusted = [pilot for pilot in pilots if pilot.trusted]
    for pilot in trusted if len(trusted) > 0.8 * len(pilots) else pilots:
        table[pilot.frame - frames.start] = pilot[1:5]
    held = {pilot.frame - frames.start for pilot in pilots}
    for last in [frame for frame in held if frame + 1 not in held]:
        table[max(0, last + 1 - _BEFORE_LOSS) : last + 1] = np.nan
    return Track(table[:, 0], table[:, 1].real, table[:, 2], table[:, 3])


def _frequency(track: Track, layout: Layout) -> Real:
    """Give the node's fractional frequency offset from the fusion center, [frames - 1]."""
    cycles = (layout.air.carrier + IF * layout.air.sample_rate) * layout.duration
    ratio = track.ratio[1:]
    return ratio - 1 + ratio * stability.phase_steps(track.channel) / (math.tau * cycles)


def _delay(sequence: CheckSequence) -> float | None:
    if not sequence.leads:
        return None
    return sequence.layout.delay(float(np.mean(list(sequence.leads.elements()))))


def _joined(frames: Iterable[Complex]) -> Complex:
    return np.concatenate([np.zeros(0, np.complex64), *frames])
