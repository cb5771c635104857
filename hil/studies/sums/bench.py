"""`hil.open_bench`: a bench that stays locked, and adds a program's vectors in the air."""

import math
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from fc.sums.outcome import Summed
from hil.launch.run import Center, experiment_for, run_experiment
from hil.process import calling
from hil.process.progress import Listener, Result, Status
from hil.runs.writing.recorder import Recorder
from hil.runs.writing.sums import Sum, SumLog, spread
from hil.studies.sums.calls import CallSocket, Opened, Request
from hil.studies.sums.inputs import weighted
from testbed.errors import InputError, RunError
from testbed.experiment import Experiment
from testbed.experiment.schema import FilterSettings, PolicySettings, Process
from testbed.link.messages import Call
from testbed.recording.format import Event

_USEFUL = -20.0  # A bench warns when one cause alone gives a higher NMSE than this, in dB.


def open_bench(
    experiment: Experiment | Path | str | None = None,
    overrides: calling.Overrides = (),
    backend: str | None = None,
    out: Path | str | None = None,
    capture: bool = False,
) -> "Bench":
    """Lock the nodes of an experiment, its file or the built-in one, for sums of vectors.

    Use it in a `with`, which turns the transmitters off on every way out. The arguments are those
    of `hil.run`. The keys that concern tracking are ignored.
    """
    with calling.Call("raise") as call:
        changes = call.changes(overrides) + call.changes({"backend": backend} if backend else {})
    chosen = _for_sums(experiment_for(experiment, changes, None)[0])
    return Bench(chosen, None if out is None else Path(out), capture, call.listen)


def _for_sums(experiment: Experiment) -> Experiment:
    if experiment.air.access != "coherent":
        raise InputError("a sum needs the nodes to send at once: set air.access to coherent")
    return replace(
        experiment,
        steps=None,
        process=Process(),
        policy=PolicySettings(),
        filter=FilterSettings(),
        expect={},
        air=replace(experiment.air, send="vectors", step_rate=None),
        nodes=tuple(replace(x, sensor=None, column=None, offset=0.0) for x in experiment.nodes),
    )


def _compute(*arguments: Any) -> None:
    from hil.studies.sums.ideal import compute  # The other backends need no numba in this process.

    compute(*arguments)


class _RunThread(threading.Thread):
    """The whole run, from the launch to its summary, while the program goes on."""

    def __init__(
        self, experiment: Experiment, out: Path | None, capture: bool, listen: Listener
    ) -> None:
        super().__init__(name="bench", daemon=True)
        self.stop, self.opened = threading.Event(), threading.Event()
        self.where: Opened | None = None
        self.error: BaseException | None = None
        self._experiment, self._out, self._capture, self._listen = experiment, out, capture, listen

    def run(self) -> None:
        try:
            run_experiment(
                self._experiment,
                self._out,
                capture=self._capture,
                listener=self._hear,
                interrupted=self.stop.is_set,
                center=Center("hil.studies.sums.role:Summing", _compute),
            )
        except BaseException as error:  # It is raised again in the program's own thread.
            self.error = error
        finally:
            self.opened.set()

    def end(self) -> None:
        self.stop.set()
        self.join()

    def _hear(self, who: str, status: Status) -> None:
        if isinstance(status, Result):
            self.where = status.read(Opened)
            self.opened.set()
        self._listen(who, status)


class Bench:
    """`nodes` are the names, in the order of the vectors, and `folder` is the run directory."""

    def __init__(
        self, experiment: Experiment, out: Path | None, capture: bool, listen: Listener
    ) -> None:
        self.experiment, self.nodes = experiment, experiment.names
        self._session = session = _RunThread(experiment, out, capture, listen)
        # A bench that is never closed still goes off when it is forgotten, or the program ends.
        self._end = weakref.finalize(self, session.end)
        session.start()
        try:
            session.opened.wait()
        finally:
            if not session.where:
                self._end()
        if not session.where:
            raise session.error or RunError("the bench ended before it was open")
        self.folder = Path(os.fsdecode(session.where.folder))
        self._socket, self._lock = CallSocket(session.where.address), threading.Lock()
        self._keeps, self._calls, self._warned = capture, 0, {"noise": 0.0, "phases": 0.0}

    def sum(
        self, vectors: ArrayLike, weights: ArrayLike | None = None, partial: bool = False
    ) -> Sum:
        """Add `vectors` [nodes, length], real or complex, in the air, each times its weight.

        If a node stays away this raises RunError, unless `partial` lets the sum leave it out.
        """
        terms = weighted(vectors, weights, len(self.nodes))
        numbers = terms.view(float)
        unit = float(abs(numbers).max())
        numbers = numbers / (unit or 1.0)
        sizes = np.sqrt(np.mean(numbers**2, axis=1))
        sizes *= sizes > 1e-12  # Such a vector is lost in the rounding of the others.
        spreads = spread(numbers / np.where(sizes, sizes, np.inf)[:, None], self.experiment.seed)
        with self._lock:
            self._calls += 1
            about = (numbers.shape[1], tuple(sizes.tolist()), unit, terms.dtype.kind == "c")
            request = Request(Call(self._calls, *about), partial, spreads.astype("<f4", order="C"))
            summed = self._ask(request)
            with closing(SumLog(self.folder, self.experiment, self._keeps)) as log:
                result = log.add(summed, terms)
        if summed.failure:
            raise RunError(summed.failure)
        for event in self._shortfalls(summed):
            Recorder(self.folder, calling.Call("raise").listen).event(event)
        return result

    def close(self) -> None:
        """Turn the transmitters off, and complete the run directory."""
        if self._end.alive:
            self._socket.close()
            self._end()
            error, self._session.error = self._session.error, None
            if error:
                raise error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _ask(self, request: Request) -> Summed:
        if not self._end.alive:
            raise RunError("the bench is closed; open another with hil.open_bench")
        if not request.call.unit:  # The sizes alone show that the sum is zero.
            return Summed(request.call, bytes(8 * request.call.count))
        summed = None
        try:
            summed = self._socket.ask(request, lambda: not self._session.is_alive())
        finally:
            if summed is None:  # Either the run has failed, or Ctrl-C was pressed.
                self.close()
        if summed is None:
            raise RunError("the bench has ended")
        return summed

    def _shortfalls(self, summed: Summed) -> Iterator[Event]:
        """The warnings of a poor sum. Each is given again only if its cause gets 6 dB worse."""
        powers = np.square(summed.call.sizes).sum()
        errors = {"noise": summed.noise, "phases": summed.expected_mse - summed.noise}
        for cause, error in errors.items():
            missing = 10 * math.log10(error / powers) - _USEFUL if error > 0 else 0.0
            # On a weak link the phases are poor too, because the pilots are noisy.
            if missing <= self._warned[cause] or error < summed.noise:
                continue
            self._warned[cause] = missing + 6
            short = f"{math.ceil(missing)} dB are missing for an NMSE of {_USEFUL:g} dB"
            loads = np.divide(summed.powers, [node.power_limit for node in self.experiment.nodes])
            if cause == "noise":
                yield Event.warning(
                    "weak_link",
                    f"the link is too weak for a useful sum: {short}. Node "
                    f"{self.nodes[int(loads.argmax())]} is the weakest. Raise its tx_gain or bring "
                    "it closer, or in the simulator raise its power_limit",
                )
            else:
                yield Event.warning(
                    "unsteady_phases",
                    f"the nodes' phases are too unsteady for a useful sum: {short}. Use "
                    "sums.packing: real, a smaller air.block or steadier clocks",
                )
