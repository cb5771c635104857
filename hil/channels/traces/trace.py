"""Loads measured channels from an array or an earlier run, to use in place of generated ones."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from hil.runs.reading.run import Run
from hil.sim.levels import Levels
from testbed.arrays import Complex, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.effects import takes_interval
from testbed.experiment.makes import make_of
from testbed.experiment.schema import DEFAULT_TX_GAIN
from testbed.frame import Layout
from testbed.inputs.choices import Taken
from testbed.radio.interface import ADC_FULL_SCALE

# A trace is refused if a node's first pilots would be above _MOST_LEVEL or below _LEAST_SNR. Both
# limits lie far past the levels at which a node can lock.
_MOST_LEVEL = 3.0  # the highest amplitude of a node's pilot, in multiples of the ADC's full scale
_LEAST_SNR = 0.1  # the least SNR of a node's pilot in one slot
_GOOD_MAGNITUDE = 0.25  # the channel magnitude that a suggested --channel-scale aims at

# When a stored run serves as a trace, a node's channel is interpolated across a loss of lock that
# is shorter than this many seconds. In a longer gap the channel is zero.
_LONGEST_REJOIN = 0.25
_SETTLING = 8  # the frames at each end of a locked period that give a node's phase rate there
# A trace's first value counts as a dropout or an outlier if its magnitude is outside this range, in
# multiples of that channel's median magnitude.
_USUAL = (0.05, 8.0)


class Trace:
    """Measured channels as a function of time. They are interpolated linearly between the rows, and
    stay constant before the first row and after the last."""

    frozen = False

    def __init__(self, times: Real, values: Complex, phases: Real | None = None) -> None:
        """Hold channel `values`, [rows, nodes] or [rows, antennas, nodes], at `times` [rows] in
        seconds.

        If `phases` [rows, nodes] in rad is given, it is interpolated separately, and the values are
        rotated by it.
        """
        self.times, self._values, self._phases = times, values, phases
        self._joining: Complex | None = None

    def allow_joining(self) -> Complex:
        """Choose and give the channels that hold until time 0, while the nodes first lock.

        They are the trace's first row, except that a dropout or an outlier there gets the median
        magnitude of its channel.
        """
        self._joining = self.at(self.times[:1])[0]
        first = self._joining.reshape(-1)
        for path, column in enumerate(self._values.reshape(len(self.times), -1).T):
            magnitudes = abs(column[column != 0])
            usual = float(np.median(magnitudes)) if len(magnitudes) else 0.0
            if not _USUAL[0] * usual <= abs(first[path]) <= _USUAL[1] * usual:
                first[path] = usual * np.exp(1j * np.angle(first[path]))
        return self._joining

    def magnitudes_until(self, time: float) -> Real:
        """Give the channels' magnitudes in all rows of the trace that a run of `time` seconds
        uses.
        """
        return abs(self._values[: int(np.searchsorted(self.times, time)) + 1])

    def at(self, times: Real) -> Complex:
        """Give the channels at the ascending `times` in seconds, as [times, nodes] or
        [times, antennas, nodes].
        """
        first = max(0, int(np.searchsorted(self.times, times[0])) - 1)
        near = slice(first, int(np.searchsorted(self.times, times[-1])) + 1)

        def between(rows: np.ndarray) -> np.ndarray:
            columns = rows[near].reshape(len(self.times[near]), -1).T
            each = np.stack([np.interp(times, self.times[near], x) for x in columns], axis=1)
            return each.reshape(len(times), *rows.shape[1:])

        values = between(self._values).astype(complex)
        if self._phases is not None:
            turns = np.exp(1j * between(self._phases))
            values *= turns if values.ndim == 2 else turns[:, None]
        if self._joining is not None and times[0] <= 0:
            values[times <= 0] = self._joining
        return values


def load_trace(experiment: Experiment) -> Trace | None:
    """Load and check the measured channels that the experiment names, or give None if it has
    none.
    """
    settings = experiment.simulator.channels
    if settings.trace is None:
        return None
    is_run = Path(settings.trace).is_dir()
    trace = _from_run(Run(settings.trace), experiment) if is_run else _from_array(experiment)
    # A trace's levels are not checked against the simulated receiver's range if the nodes emulate
    # it, because the levels then depend on the real paths.
    if experiment.emulates:
        trace.allow_joining()
    elif experiment.has_samples:
        _check_joining(experiment, _at_best_antenna(experiment, trace.allow_joining()))
    return trace


def trace_summary(experiment: Experiment) -> list[str]:
    """Give a sentence that says which channels are read from the experiment's trace file, followed
    by any warnings.

    The list is empty if no such file is used.
    """
    settings = experiment.simulator.channels
    if settings.trace is None or Path(settings.trace).is_dir():
        return []

    taken = _taken(experiment)
    weakness = _weakness(experiment, _at_best_antenna(experiment, taken.values))
    return [taken.summary, *taken.warnings, *weakness]


def _at_best_antenna(experiment: Experiment, channels: Complex) -> Real:
    """The magnitude of each node's channel at the antenna that hears the node best."""
    return abs(channels) if experiment.fc.antennas == 1 else abs(channels).max(axis=-2)


def _taken(experiment: Experiment) -> Taken:
    from hil.channels.traces.arrays import take_array

    settings, names = experiment.simulator.channels, experiment.names
    antennas = experiment.fc.antennas
    try:
        return take_array(settings, names, antennas)
    except InputError:
        # If `node_count` selects only the first nodes, a trace of the whole bench has too many
        # columns, so its first columns are tried. They are accepted only if complex, since real
        # ones might be pairs of real and imaginary parts.
        if experiment.node_count and settings.columns is None:
            with suppress(InputError):
                taken = take_array(replace(settings, columns=f"0:{len(names)}"), names, antennas)
                if taken.values.imag.any():
                    return taken
        raise


def _from_array(experiment: Experiment) -> Trace:
    settings, values = experiment.simulator.channels, _taken(experiment).values
    rows = np.arange(len(values))
    if settings.interval and takes_interval(experiment):
        return Trace(rows * settings.interval, values)
    return Trace(_layout(experiment).step_times(rows), values)


def fit_to_trace(experiment: Experiment) -> Experiment:
    """Check that the experiment's trace is long enough.

    Give the experiment with `steps` filled in, and without clock noise if the trace already
    includes some.
    """
    settings, layout = experiment.simulator.channels, _layout(experiment)
    if settings.trace is not None and not (experiment.uses_simulator or experiment.emulates):
        raise InputError(
            "a trace drives the simulator: add --backend loopback or --backend model, or play it "
            "through the radios with --set air.emulate=true"
        )
    trace = load_trace(experiment)
    if trace is None or settings.trace is None:
        return experiment
    own = Path(settings.trace).is_dir()
    end = float(trace.times[-1]) + (layout.duration if own else 1e-9)
    most = int(end * layout.step_rate) + len(layout.data) + 1
    near = np.arange(max(0, most - 3 * len(layout.data) - 2), most)
    most = int(near[layout.step_times(near) <= end][-1]) + 1
    if (experiment.steps or 0) > most:
        stretch = (
            "" if own or not takes_interval(experiment) else ", or a longer --channel-interval"
        )
        raise InputError(
            f"{settings.trace} has too few rows: {len(trace.times)} cover {most} steps, and the "
            f"run has {experiment.steps}. Give --set steps={most}{stretch}"
        )
    experiment = replace(experiment, steps=experiment.steps or most)
    if own and Run(settings.trace).header.kind == "air":
        # Channels recorded on the air already include the clocks' wander and drift, so the
        # simulator must not add its own.
        simulator = replace(experiment.simulator, clock_allan_deviation=0.0, clock_drift=0.0)
        nodes = tuple(replace(node, clock_allan_deviation=None) for node in experiment.nodes)
        experiment = replace(experiment, simulator=simulator, nodes=nodes)
    return experiment


def _layout(experiment: Experiment) -> Layout:
    return Layout(experiment.air, len(experiment.nodes))


def _from_run(run: Run, experiment: Experiment) -> Trace:
    settings = experiment.simulator.channels
    if settings.interval or settings.variable or settings.transpose:
        raise InputError(
            f"{run.folder} is a run, which keeps its own timing and shape: leave out "
            "--channel-interval, --channel-variable and --channel-transpose"
        )
    if not run.steps:
        raise InputError(f"{run.folder} has no steps, so it holds no channels")
    if run.antennas < (antennas := experiment.fc.antennas):
        raise InputError(
            f"{run.folder} holds the channels of {run.antennas} of the {antennas} antennas in "
            f"fc.antennas; give --set fc.antennas={run.antennas}"
        )
    columns = _columns(run, experiment)
    last = np.array([experiment.steps or run.steps])
    until = float(_layout(experiment).step_times(last)[0]) if experiment.steps else np.inf
    by_step = not experiment.has_samples or run.header.kind == "model"
    parts = []
    for part in run.chunks() if by_step else run.span_chunks():
        each = part["channel"][:, None] if run.antennas == 1 else part["antenna_channels"]
        rest = [] if by_step else [part[name][:, columns] for name in ("channel_rate", "offset")]
        parts.append([part["time"], each[:, :antennas, columns], *rest])
        if part["time"][-1] > until:
            break
    times, channel, *rest = (np.concatenate(x) for x in zip(*parts, strict=True))
    if not (np.isfinite(channel).all() and np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"{run.folder} is damaged: its channels or times are not in order")
    shape = (len(times), *experiment.channel_shape)
    if by_step:
        return Trace(times, channel.reshape(shape) * settings.scale)
    nodes = zip(channel.transpose(2, 0, 1), rest[0].T, np.isfinite(rest[1]).T, strict=True)
    values, phases = zip(*(_split_common_phase(times, *node) for node in nodes), strict=True)
    scaled = np.stack(values, axis=-1).reshape(shape) * settings.scale
    return Trace(times, scaled, np.stack(phases, axis=1))


def _split_common_phase(
    times: Real, channels: Complex, rate: Real, locked: np.ndarray
) -> tuple[Complex | Real, Real]:
    """Split one node's `channels` [frames, antennas] into a slowly changing part [frames, antennas]
    and an unwrapped phase [frames] in rad that all antennas share.

    The two are interpolated separately, because the clocks turn all antennas' channels alike, and
    may do so quickly.
    """
    if channels.shape[1] == 1:
        magnitude, phase = _polar(times, channels[:, 0], rate, locked)
        return magnitude[:, None], phase
    lengths = np.linalg.norm(channels, axis=1)
    heard = lengths > 0
    if not heard.any():
        return channels, np.zeros(len(times))
    kept, common = channels[heard], np.zeros(len(times), complex)
    turns = np.angle((kept[:-1].conj() * kept[1:]).sum(axis=1))
    common[heard] = lengths[heard] * np.exp(1j * np.concatenate([[0.0], np.cumsum(turns)]))
    directions = [np.interp(times, times[heard], x / common[heard]) for x in kept.T]
    magnitude, phase = _polar(times, common, rate, locked)
    return np.stack(directions, axis=1) * magnitude[:, None], phase


def _polar(times: Real, channel: Complex, rate: Real, locked: np.ndarray) -> tuple[Real, Real]:
    """Turn one node's recorded channel into its magnitude and its unwrapped phase in rad.

    All arrays are [frames]: `times` in s, the complex `channel`, its phase `rate` in rad/s, and
    whether the node was `locked`. The jumps in phase and frequency that come from a lost and
    regained lock are removed. The magnitude is zero wherever the lock was lost for long.
    """
    if locked.sum() < 2:
        return abs(channel), np.angle(channel)
    when, channel, rate = times[locked], channel[locked], rate[locked].astype(float)
    gaps = np.diff(when)
    expected = (rate[1:] + rate[:-1]) / 2 * gaps
    turns = expected + np.angle(channel[1:] * channel[:-1].conj() * np.exp(-1j * expected))
    # Each new lock of a node starts with an arbitrary phase, and with the frequency error that its
    # joining burst left. Neither belongs to the channel, so phase and frequency are made to
    # continue from the previous lock.
    starts = [0, *(np.flatnonzero(np.diff(np.flatnonzero(locked)) > 1) + 1)]
    turning = 0.0  # the channel's phase rate at the end of the previous lock, in rad/s
    for start, end in zip(starts, [*starts[1:], len(when)], strict=True):
        if start:
            turns[start - 1] = turning * gaps[start - 1]
        left_over = np.median(rate[start:end][:_SETTLING]) - turning
        turns[start : end - 1] -= left_over * gaps[start : end - 1]
        turning = np.median(rate[start:end][-_SETTLING:]) - left_over
    phase = np.angle(channel[0]) + np.concatenate([[0.0], np.cumsum(turns)])
    gap_at = np.concatenate([[np.inf], gaps, [times[-1] - when[-1]]])[np.searchsorted(when, times)]
    magnitude = np.interp(times, when, abs(channel)) * (locked | (gap_at < _LONGEST_REJOIN))
    return magnitude, np.interp(times, when, phase)


def _columns(run: Run, experiment: Experiment) -> list[int]:
    """Give the index of the stored run's node that supplies each node's channel: as
    --channel-columns says, or else by name, or else in order."""
    chosen = experiment.simulator.channels.columns
    wanted = [word.strip() for word in chosen.split(",")] if chosen else experiment.names
    numbers = [str(i) for i in range(len(run.names))]
    if len(wanted) == len(experiment.nodes):
        for known in (run.names, numbers) if chosen else (run.names,):
            if set(wanted) <= set(known):
                return [known.index(word) for word in wanted]
        if not chosen and len(wanted) == len(run.names[: experiment.node_count]):
            return list(range(len(wanted)))
    raise InputError(
        f"{run.folder} has the nodes {', '.join(run.names)}, and this experiment has "
        f"{len(experiment.nodes)}. Name one for each with --channel-columns, separated by commas"
    )


def _weakness(experiment: Experiment, channels: Real) -> list[str]:
    """Give a warning if the SNR on `channels` [time, nodes] would be very low even with all nodes
    at their power limits.

    Channels left in an instrument's units are a likely cause. On `model` nothing else would show
    that, since no node has to lock.
    """
    magnitudes = np.median(abs(channels), axis=0)
    limits = np.array([node.power_limit for node in experiment.nodes])
    snr = float(magnitudes @ np.sqrt(limits)) ** 2 / experiment.fc.noise_variance
    if not 0 < snr < _LEAST_SNR:
        return []
    settings = experiment.simulator.channels
    return [
        f"{settings.trace}: the channels' size is at most about {magnitudes.max():.3g}, so even at "
        f"full power the SNR is {10 * np.log10(snr):.0f} dB and next to nothing is tracked. Try "
        f"`--channel-scale {settings.scale * _GOOD_MAGNITUDE / magnitudes.max():.1g}`"
    ]


def _check_joining(experiment: Experiment, channels: Real) -> None:
    """Raise InputError if a trace's first `channels` [nodes] would make a node's pilots clip the
    receiver, or leave them too weak to lock on.
    """
    layout = _layout(experiment)
    counts = Levels(experiment, layout).counts_per_unit(1.0)
    counts *= 10 ** ((experiment.fc.rx_gain - make_of(experiment, 0).default_rx_gain) / 20)
    settings = experiment.simulator.channels
    for node, magnitude in zip(experiment.nodes, np.abs(channels).tolist(), strict=True):
        place = f"{settings.trace}: the channel of node {node.name}"
        if not magnitude:
            raise InputError(
                f"{place} is zero throughout, so it could never lock. Choose another with "
                "--channel-columns"
            )
        pilot = magnitude * layout.pilot_amplitude(node.power_limit)
        pilot *= 10 ** ((node.tx_gain - DEFAULT_TX_GAIN) / 20)
        clips = pilot * counts > _MOST_LEVEL * ADC_FULL_SCALE
        if clips or pilot * pilot < _LEAST_SNR * experiment.fc.noise_variance:
            problem = "would clip the receiver" if clips else "is too weak to lock on"
            scale = settings.scale * _GOOD_MAGNITUDE / magnitude
            raise InputError(
                f"{place} starts at a size of {magnitude:.3g}, which {problem}. "
                f"Try --channel-scale {scale:.1g}"
            )
