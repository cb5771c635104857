"""Computes the check's findings from the samples and pilots that a CheckSequence kept."""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from hil.lab.check import hindsight, levels, stability
from hil.lab.check.antennas import LEAST_SNR, useful
from hil.lab.check.crystals import measure_crystals
from hil.lab.check.findings import AntennaFindings, Findings, NodeFindings, Spectra
from hil.lab.check.forecast import Channels, forecast
from hil.lab.check.sequence import STALL, CheckSequence
from hil.lab.check.tracks import LEAST_PILOTS, Track, coherence
from hil.runs.views.spectrum import FREQUENCIES, clipped_share, dbfs, spectrogram
from testbed.arrays import Complex
from testbed.experiment.sharing import transmitter_of, transmitters
from testbed.frame import Layout
from testbed.recording.format import EventKind

_DB_PER_NEPER = 20 / math.log(10)
# If more than this share of the samples clips, the pilots understate a node's amplitude.
_DISTORTING = 1e-3


def measure(sequence: CheckSequence) -> tuple[Findings, Spectra]:
    """Give the findings and spectra of a sequence in which all nodes connected."""
    assert sequence.began
    layout, air, frames = sequence.layout, sequence.layout.air, max(1, len(sequence.frames))
    wall_time = time.monotonic() - sequence.began[1]
    experiment, radio = sequence.center.experiment, sequence.center.receiver.radio
    each = [_at_antenna(sequence, a) for a in range(experiment.fc.antennas)]
    antennas = [x.findings for x in each]
    live = [x for x in antennas if not x.is_dead]
    # The receiver weights its antennas so that each has the mean of their noises.
    noise = float(np.mean([x.noise**2 for x in live]))
    pilot_noise, clipped = _pilot_noise(noise, layout), max(x.clipped for x in antennas)

    nodes, tracks = [], []
    for i, name in enumerate(experiment.names):
        snrs = [(amplitude / x.noise) ** 2 for x in live if (amplitude := x.amplitudes[i])]
        own = transmitter_of(experiment, i)
        is_first = i == own.nodes[0]  # One slip of a shared radio strikes all of its nodes.
        node = NodeFindings(
            name=name,
            share_of=len(own.nodes),
            on_fc_radio=own.receives,
            amplitude=math.sqrt(noise * sum(snrs)) or None,
            clipped=max(x.clipped_alone[i] for x in each),
            locked=len(sequence.pilots[i]) / frames,
            lost_locks=sequence.counts[EventKind.DROPPED, name],
            underflows=sequence.counts[EventKind.UNDERFLOW, name] if is_first else 0,
            stalls=sequence.counts[STALL, name] if is_first else 0,
            dropouts=sequence.counts[EventKind.LOST, name],
        )
        track = Track.of(sequence.pilots[i], sequence.frames)
        track = _measure_signal(node, track, pilot_noise, max(clipped, node.clipped))
        frequency = track.frequency(layout)
        if np.isfinite(frequency).any():
            node.offset = float(np.nanmedian(frequency)) * air.carrier
        elif node.locked:
            node.offset = (sequence.pilots[i][-1].ratio - 1) * air.carrier
        if node.locked and sequence.command_times[i]:
            node.command_time = float(np.mean(sequence.command_times[i]))
        nodes.append(node)
        tracks.append(track)

    lead = float(np.mean(list(sequence.leads.elements()))) if sequence.leads else None
    whole_lead, gate = max(1, round(lead or layout.lead)), experiment.receiver.gate
    crystals = measure_crystals(tracks, layout, whole_lead, gate, transmitters(experiment))
    for node, clock in zip(nodes, crystals.nodes, strict=True):
        node.clock = clock
    findings = Findings(
        receiver=radio,
        antennas=antennas if len(antennas) > 1 else [],
        nodes=nodes,
        air_time=sequence.center.now - sequence.began[0],
        wall_time=wall_time,
        overflows=sequence.counts[EventKind.OVERFLOW, None],
        erased=sequence.erased / frames,
        noise=min(x.noise for x in useful(antennas)),
        interference=max(x.interference for x in live),
        peak=max(x.peak for x in antennas),
        clipped=clipped,
        delay=None if lead is None else layout.delay(lead),
        coherence=coherence(tracks, [track.residuals(layout) for track in tracks], layout),
        delay_costs=hindsight.delay_costs(tracks, layout, whole_lead, gate),
        fc_clock=crystals.fc,
    )
    scale = math.sqrt(experiment.fc.noise_variance / (pilot_noise * layout.codes))
    if findings.delay and (channels := _channels(sequence, tracks, scale, findings.delay)):
        # With orthogonal access, each node's data is read with the node's own best combiner.
        apart = [track._replace(combining=None) for track in tracks]
        own_channels = _channels(sequence, apart, scale, findings.delay) or channels
        findings.forecast = forecast(experiment, channels, own_channels)
    return findings, replace(each[0].spectra, others=[x.spectra for x in each[1:]])


class _AtAntenna(NamedTuple):
    """The levels and spectra that were measured at one of the fusion center's antennas."""

    findings: AntennaFindings
    spectra: Spectra
    clipped_alone: list[float]  # the share of samples that clipped with each node on alone


def _at_antenna(sequence: CheckSequence, antenna: int) -> _AtAntenna:
    """Measure one antenna's levels and spectra, and how well it hears each node."""
    layout, receiver = sequence.layout, sequence.center.receiver
    radio, each = receiver.radio, receiver.antennas
    silent = spectrogram(_joined(sequence.silent, antenna), radio).mean(axis=0)
    noise, interference = levels.noise_at_if(silent)
    found = AntennaFindings(
        noise=math.sqrt(noise),
        is_dead=bool(each and not each.last.floor_weights[antenna]),
        interference=interference,
        peak=float(sequence.peaks[antenna]),
        clipped=int(sequence.clipped[antenna]) / (2 * max(1, len(sequence.frames)) * layout.length),
    )
    pilot_noise, alone, clipped = _pilot_noise(noise, layout), [], []
    for node, frames in enumerate(sequence.alone):
        samples = _joined(frames, antenna)
        pieces = spectrogram(samples, radio)
        alone.append(dbfs(pieces.mean(axis=0), radio).round(2).tolist())
        clipped.append(clipped_share(samples, radio))
        amplitude = levels.amplitude(samples, pieces, silent, radio)
        count = sum(pilot.trusted for pilot in sequence.pilots[node])
        if each and count >= LEAST_PILOTS and max(found.clipped, clipped[-1]) <= _DISTORTING:
            # The pilots show a weaker signal than the raw samples can, unless the lock was false.
            power = float(sequence.energies[antenna, node]) / count - pilot_noise
            if power > max(pilot_noise * 10 ** (LEAST_SNR / 10), ((amplitude or 0.0) / 3) ** 2):
                amplitude = math.sqrt(power)
        found.amplitudes.append(amplitude)
        found.pilot_snrs.append(10 * math.log10(amplitude**2 / pilot_noise) if amplitude else None)
    frequencies = (FREQUENCIES * layout.air.sample_rate).tolist()
    spectra = Spectra(frequencies, dbfs(silent, radio).round(2).tolist(), alone)
    return _AtAntenna(found, spectra, clipped)


def _pilot_noise(noise: float, layout: Layout) -> float:
    """Give the noise variance of one frame's pilot, from the variance `noise` of one sample. Both
    are in squared ADC counts."""
    return noise * float(np.sum(layout.window**2)) / layout.codes


def _measure_signal(node: NodeFindings, track: Track, pilot_noise: float, clipped: float) -> Track:
    """Fill in a node's amplitude, SNR and fading, and give its track with its phase noise.

    `node.amplitude` comes in as the raw samples showed it. The pilots give a better one, unless
    the share `clipped` of the samples distorts them. `pilot_noise` is in counts^2.
    """
    if track.has_pilots:
        magnitudes = abs(track.channel[np.isfinite(track.channel)])
        pilot = math.sqrt(max(float(np.mean(magnitudes**2)) - pilot_noise, pilot_noise / 100))
        if pilot < (node.amplitude or 0.0) / 3:  # The lock was false, on noise or on distortion.
            track.channel[:], node.locked = np.nan, 0.0
        elif not (node.amplitude and clipped > _DISTORTING):
            node.amplitude = pilot
            moving = max(float(magnitudes.var()) - pilot_noise / 2, 0.0)
            node.fading = _DB_PER_NEPER * math.sqrt(moving) / pilot
    if not node.amplitude:
        return track
    node.pilot_snr = 10 * math.log10(node.amplitude**2 / pilot_noise)
    return track._replace(phase_noise=pilot_noise / (2 * node.amplitude**2))


def _channels(
    sequence: CheckSequence, tracks: list[Track], scale: float, delay: float
) -> Channels | None:
    """Give the channels as predicted and as they arrived, or None if no node held a lock.

    `scale` converts ADC counts to the model's units.
    """
    layout, amplitudes = sequence.layout, sequence.center.receiver.links.pilot_amplitude
    magnitudes = np.array([track.magnitudes() for track in tracks]).T / amplitudes
    turns = np.array([track.residuals(layout) for track in tracks]).T
    lead = max(1, round(delay / layout.duration))
    if len(magnitudes) <= lead + LEAST_PILOTS:
        return None
    predicted = scale * magnitudes[:-lead]
    arrived = scale * magnitudes[lead:] * turns[lead - 1 :] * np.exp(-1j * layout.pilot_phases)
    known = np.isfinite(predicted * arrived)
    held = known.mean(axis=0) > 0.3
    # A frame that lacks the pilot of a usually locked node has a slip, and says nothing of the
    # phases.
    whole = known[:, held].all(axis=1)
    whole = whole if whole.mean() > 0.3 else known[:, held].any(axis=1)
    if not held.any() or whole.sum() < LEAST_PILOTS:
        return None
    predicted, arrived = (np.where(known & held, x, 0)[whole] for x in (predicted, arrived))
    wanders = [_white_noise(track, layout) for track in tracks]
    return Channels(predicted, arrived, np.array(wanders), delay)


def _white_noise(track: Track, layout: Layout) -> float:
    """Estimate the white frequency noise in rad^2/s, from second differences of the phase."""
    changes = np.diff(stability.phase_steps(track.channel))
    changes = changes[np.isfinite(changes)]
    if not len(changes):
        return 0.0
    per_frame = max(float(np.mean(changes**2)) / 2 - 3 * track.phase_noise, 0)
    # A pilot is a mean over several slots, and that averaging removes the share `hidden` of the
    # phase's variance.
    hidden = layout.codes / layout.slots / 2
    return per_frame / (1 - hidden) / layout.duration


def _joined(frames: Iterable[Complex], antenna: int) -> Complex:
    """Give one antenna's samples of all the frames, in one array."""
    return np.concatenate([np.zeros(0, np.complex64), *(np.atleast_2d(x)[antenna] for x in frames)])
