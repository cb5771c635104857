"""Sums on `model`: the same subcarriers, limits and noise, with no clocks and no feedback delay."""

import copy
import math
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from fc.allocation.kernels.combining import for_weakest
from fc.sums.controls import Control, Plan
from fc.sums.outcome import Summed, Unsteady
from fc.sums.tally import OVER_LIMIT, Errors, Tally, intended, no_progress, no_subcarriers
from hil.channels.traces.trace import load_trace
from hil.launch.program_process import running_programs
from hil.process.progress import Interrupted, Notice, Notify
from hil.sim import wideband
from hil.sim.fading import Fading
from hil.studies.sums.calls import CallSocket, ProgramOrder, Replies, Request
from hil.studies.sums.relay import run_here, with_vectors
from testbed.arrays import Complex, Ints, Real
from testbed.experiment import Experiment
from testbed.frame import IF, Layout
from testbed.recording.format import OnEvent
from testbed.seeds import complex_normal, stream
from testbed.subcarriers import Subcarriers


def compute(experiment: Experiment, folder: Path, notify: Notify, stop: Interrupted) -> None:
    """Serve a program's calls until `stop`."""
    ideal = _Ideal(experiment, lambda event: notify(Notice(event)))
    nodes = range(len(experiment.nodes))
    with running_programs(experiment, nodes) as programs, closing(CallSocket()) as calls:
        calls.announce(folder, notify)
        while request := calls.next_request(lambda: ideal.estimates, stop):
            if isinstance(request, ProgramOrder):
                outcome: Summed | Replies | None = run_here(request, programs, stop)
            else:
                outcome = ideal.sum(with_vectors(request, programs), stop)
            if outcome:
                calls.answer(outcome)


class _Ideal:
    """Adds vectors by the equations. Each frame has one channel, and the control knows it."""

    def __init__(self, experiment: Experiment, warn: OnEvent) -> None:
        self._experiment = experiment
        self._layout = layout = Layout(experiment.air, len(experiment.nodes))
        self._grid = grid = Subcarriers(experiment, layout)
        self._control = Control(experiment, grid, warn)
        self._channels = load_trace(experiment) or Fading(experiment)
        self._shape = shape = (experiment.fc.antennas, layout.nodes)
        paths = [wideband.Path(experiment, node, antenna) for antenna, node in np.ndindex(shape)]
        # Each path's frequency response is computed at the pilots' frequency, and then on each
        # subcarrier.
        responses = np.array([path.response(IF + np.append(0, grid.frequencies)) for path in paths])
        self._at_pilots, self._responses = np.split(responses.reshape(*shape, -1), [1], axis=2)
        self._combiners = np.full((grid.count, shape[0]), shape[0] ** -0.5, complex)
        self._rng, self._frame = stream(experiment.seed, "sums"), 0
        # As in tracking, a channel's estimate is the best linear one, given that the channel's mean
        # power is the path loss.
        self._error_share = share = experiment.simulator.channel_error
        distances = np.array([node.distance for node in experiment.nodes])
        loss = distances**-experiment.simulator.path_loss_exponent
        # `_estimate_noise` is the rms of the noise in each node's channel estimate.
        self._estimate_noise = loss[:, None] * math.sqrt(share * (1 - share))
        self._pilot_rng = stream(experiment.seed, "pilot")
        # `estimates` [antennas, nodes, subcarriers] are the last frame's channel estimates, or
        # before any call those of the first frame.
        self.estimates = self._channel(None, copy.deepcopy(self._pilot_rng))[1]

    def sum(self, request: Request, stop: Interrupted) -> Summed | None:
        """Add one call's vectors, frame by frame, or give None if `stop` comes first.

        The air stands still between calls.
        """
        call, seconds, patience = (
            request.call,
            self._layout.duration,
            self._experiment.fc.lock_timeout,
        )
        tally, repeats = Tally(call, self._experiment.sums.nmse_limit), Counter[str]()
        began = progress = self._frame
        count = call.count if tally.sizes.any() else 0
        noise = self._rng.standard_normal(count)
        while tally.received < count:
            if stop():
                return None
            if (self._frame - progress) * seconds > patience:
                causes = tally.why_refused() or [no_subcarriers(self._control.name)]
                failure = "\n  ".join([no_progress(patience), *causes])
                return Summed(call, time=began * seconds, repeats=dict(repeats), failure=failure)
            true, self.estimates = self._channel(request.channels, self._pilot_rng)
            true, believed = self._combined(true, tally.sizes, request.channels)
            plan = self._control.plan(believed, tally.sizes, call.unit)
            places = self._grid.cells(self._frame, plan.levels > 0, self._grid.needs_pairs(call))
            self._frame += 1
            if not len(places):
                continue
            if self._send(request.vectors, noise, tally, plan, true, believed, places):
                progress = self._frame
            else:
                repeats[OVER_LIMIT] += 1
        times = (began * seconds, (self._frame - began) * seconds)
        summed = tally.outcome(*times, repeats, self._grid.slots)
        summed.unsteady = Unsteady.ESTIMATES
        return summed

    def _channel(self, given: Complex | None, rng: np.random.Generator) -> tuple[Complex, Complex]:
        """This frame's true channels and their estimates, each [antennas, nodes, subcarriers].

        `given` are the user's own, as a Request holds them. `rng` draws the errors.
        """
        if given is None:
            now = np.array([self._frame * self._layout.duration])
            fading, responses = self._channels.at(now).reshape(*self._shape, 1), self._responses
        else:
            fading, responses = given.reshape(*self._shape, -1), np.ones(self._responses.shape)
        true = fading * responses
        if not self._error_share:
            return true, true
        errors = self._estimate_noise * complex_normal(rng, fading.size).reshape(fading.shape)
        return true, ((1 - self._error_share) * fading + errors) * responses

    def _combined(
        self, true: Complex, sizes: Real, given: Complex | None
    ) -> tuple[Complex, Complex]:
        """The `true` channels and their estimates through the combiner, each [nodes, subcarriers].

        As on the air, one combiner makes the weakest node strongest at the pilots' frequency. If
        the user has `given` a channel for each subcarrier, each subcarrier has its own combiner.
        """
        if len(true) == 1:
            return true[0], self.estimates[0]
        if given is None:
            aims = self.estimates[..., :1] / self._responses[..., :1] * self._at_pilots
        else:
            aims = self.estimates[..., : given.size // math.prod(self._shape)]
        combiners = self._combiners[: aims.shape[2]]
        for k, combiner in enumerate(combiners):
            for_weakest(aims[..., k].copy(), sizes / np.sqrt(self._grid.powers), combiner)
        factors = combiners.conj().T[:, None]
        return (factors * true).sum(axis=0), (factors * self.estimates).sum(axis=0)

    def _send(
        self,
        vectors: Real,
        noise: Real,
        tally: Tally,
        plan: Plan,
        true: Complex,
        believed: Complex,
        places: Ints,
    ) -> bool:
        """Send the next numbers of `vectors` [nodes, count] in the cells `places` of one frame.

        `noise` [count] has a variance of 1, and `believed` is the estimate of the `true` channel.
        Gives whether the frame was used. The tally gets the errors that these very numbers met.
        """
        grid, sizes, first = self._grid, tally.sizes, tally.received
        count = min(len(places) * grid.axes, len(noise) - first)
        places, numbers = places[: -(-count // grid.axes)], vectors[:, first : first + count]
        carriers = grid.carriers(places, count)
        over_levels = np.divide(1, plan.levels, out=np.zeros(grid.count), where=plan.levels > 0)
        # A number lies on one axis, and meets half of the noise.
        deviations = math.sqrt(self._experiment.fc.noise_variance / 2) * over_levels[carriers]
        values = sizes @ numbers + deviations * noise[first : first + count]

        def misses(channel: Complex) -> Real:
            excess = channel * plan.gains * over_levels - sizes[:, None]
            return self._arriving(excess[:, places % grid.count], numbers)

        missed, choice = 0.0, None
        if self._error_share or not self._control.is_exact:
            errors = misses(true)
            values, missed = values + errors, float(np.mean(errors**2))
        if not self._control.is_exact:
            shares = np.bincount(carriers, minlength=grid.count) / count
            meant = believed * plan.gains * over_levels
            bias = float(np.mean(misses(believed) ** 2)) if self._error_share else missed
            choice = intended(meant, shares, sizes, grid.axes == 1)._replace(bias=(bias, bias))
        stated = Errors(float(np.mean(deviations**2)), 0.0, (missed, missed))
        if not tally.add(first, values, stated, choice, carriers):
            return False
        cells = np.bincount(places % grid.count, minlength=grid.count)
        tally.energy = (tally.energy + grid.axes * abs(plan.gains) ** 2 @ cells).tolist()
        return True

    def _arriving(self, gains: Complex, numbers: Real) -> Real:
        """Give the [count] real numbers that the fusion center reads when `numbers` [nodes, count]
        arrive with `gains` [nodes, cells]."""
        if self._grid.axes == 1:
            return (gains.real * numbers).sum(axis=0)
        count = numbers.shape[1]
        cells = np.pad(numbers.astype(float), ((0, 0), (0, count % 2))).view(complex)
        return (gains * cells).sum(axis=0).view(float)[:count]
