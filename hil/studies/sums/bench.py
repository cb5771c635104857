"""`hil.open_bench`: a bench that stays locked, and adds a program's vectors in the air."""

import dataclasses
import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from fc.sums.outcome import Summed
from hil.backends.radios import Radios
from hil.launch.run import Center, experiment_for, run_experiment
from hil.process import calling
from hil.process.progress import LAUNCHER, Interrupted, Listener, Progress, Result, Status
from hil.runs.reading.run import Run
from hil.runs.reading.sums import sum_figures
from hil.runs.scoring.finish import write_summary
from hil.runs.writing.recorder import Recorder
from hil.runs.writing.sums import Sum, SumLog
from hil.studies.sums.advice import Advisor
from hil.studies.sums.asking import ProgramError, Programs
from hil.studies.sums.calls import CallSocket, Opened, ProgramOrder, Replies, Request
from hil.studies.sums.inputs import Vectors, checked_channels, checked_weights, flag, weighted
from testbed import rotation
from testbed.arrays import Complex
from testbed.errors import InputError, RunError, TestbedError, explained
from testbed.experiment import Experiment
from testbed.experiment.schema import FilterSettings, PolicySettings, Process
from testbed.frame import Layout
from testbed.link.messages import Call
from testbed.recording.format import Event, EventKind
from testbed.subcarriers import Subcarriers
from testbed.usercode.places import describe

Answer = TypeVar("Answer")


def open_bench(
    experiment: Experiment | Path | str | None = None,
    overrides: calling.Overrides = (),
    backend: str | None = None,
    out: Path | str | None = None,
    capture: bool = False,
    control: Any = None,
) -> "Bench":
    """Lock the nodes of an experiment, its file or the built-in one, for sums of vectors.

    Use it in a `with`, which turns the transmitters off on every way out. The arguments are those
    of `hil.run`, and the keys that concern tracking are ignored. `control` replaces `sums.control`,
    and may be a name, a function, a class or an object.
    """
    given = {"backend": backend or None, "sums.control": control}
    # A control given as an object gets a temporary name, which is valid inside this block.
    with calling.Call("raise") as call:
        changes = call.changes(overrides)
        changes += call.changes({key: value for key, value in given.items() if value is not None})
        chosen = for_sums(experiment_for(experiment, changes, None)[0])
        return Bench(chosen, None if out is None else Path(out), capture, call.listen)


def for_sums(experiment: Experiment) -> Experiment:
    """Give the experiment as a bench runs it, without the keys that concern tracking.

    Those are `steps`, `process`, `policy`, `filter`, `expect`, `air.send`, `air.step_rate`, and
    each node's `sensor`, `column` and `offset`.
    """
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


class Supervision(NamedTuple):
    """What a series of runs gives to a bench that it opens."""

    interrupted: Interrupted  # when true, ends the bench whatever the program is doing
    radios: Radios | None  # the radios, if the series has reserved them


class _RunThread(threading.Thread):
    """The thread that runs the bench, from its launch to its summary, while the user's program goes
    on."""

    def __init__(
        self,
        experiment: Experiment,
        out: Path | None,
        capture: bool,
        listen: Listener,
        supervision: Supervision | None,
    ) -> None:
        super().__init__(name="bench", daemon=True)
        self.stop, self.opened = threading.Event(), threading.Event()
        self.where: Opened | None = None
        self.error: BaseException | None = None
        # The error with which the user's program left its `with`.
        self.given_up: TestbedError | None = None
        self._pid = os.getpid()
        self._experiment, self._out, self._capture, self._listen = experiment, out, capture, listen
        self._supervision = supervision or Supervision(lambda: False, None)

    def run(self) -> None:
        try:
            run_experiment(
                self._experiment,
                self._out,
                capture=self._capture,
                listener=self._hear,
                interrupted=lambda: self.stop.is_set() or self._supervision.interrupted(),
                held=self._supervision.radios,
                center=Center("hil.studies.sums.session:Summing", _compute, lambda: self.given_up),
            )
        except BaseException as error:  # The program's own thread raises it again.
            self.error = error
        finally:
            self.opened.set()

    @property
    def is_ours(self) -> bool:
        """False in a forked copy of the program, which must leave its parent's bench alone."""
        return os.getpid() == self._pid

    def end(self) -> None:
        if self.is_ours:
            self.stop.set()
            self.join()

    def _hear(self, who: str, status: Status) -> None:
        if isinstance(status, Result):
            self.where = status.read(Opened)
            self.opened.set()
        self._listen(who, status)


class Bench:
    """An open bench that adds vectors in the air with `sum` and `ask`.

    `nodes` are the nodes' names, in the order of the vectors, and `folder` is the run directory.
    """

    def __init__(
        self,
        experiment: Experiment,
        out: Path | None,
        capture: bool,
        listen: Listener,
        supervision: Supervision | None = None,
    ) -> None:
        self.experiment, self.nodes = experiment, experiment.names
        self._subcarriers = Subcarriers(experiment, Layout(experiment.air, len(self.nodes))).count
        self._series_listener = listen if supervision else None
        homeless = out is None and not _can_write(Path("runs"))
        if homeless:
            out = _temporary_folder()
        self._session = session = _RunThread(experiment, out, capture, listen, supervision)
        # A bench that is never closed still goes off when it is forgotten, or the program ends.
        self._end = weakref.finalize(self, session.end)
        session.start()
        try:
            session.opened.wait()
            if not session.where:
                raise session.error or RunError("the bench ended before it was open")
            self.folder = Path(os.fsdecode(session.where.folder))
            self._log, self._advisor = SumLog(self.folder, experiment, capture), Advisor(experiment)
            if homeless:
                text = f"runs/ cannot be written here, so the run directory is {self.folder}"
                Recorder(self.folder, listen).event(Event.warning("run_elsewhere", text))
        except BaseException:
            self._end()
            raise
        self._socket, self._lock = CallSocket(session.where.address), threading.Lock()
        self._calls, self._is_closed = 0, False
        self._programs = Programs(experiment)
        try:
            self._programs.require_loaded(self._run_order)
        except ProgramError as error:
            session.given_up = error
            self._close(cleanly=False)
            raise

    def sum(
        self,
        vectors: Vectors,
        weights: ArrayLike | None = None,
        partial: bool = False,
        rotate: bool = True,
        channels: ArrayLike | None = None,
    ) -> Sum:
        """Add `vectors` in the air, each times its weight.

        They are [nodes, length], real or complex, or a dict of arrays for each node. If a node
        stays away this raises RunError, unless `partial` lets the sum leave it out. Without
        `rotate`, each number stays on one subcarrier. On `model`, `channels` are this call's true
        channels, as [nodes] or [nodes, subcarriers], after a first axis for several antennas.
        """
        self._require_own_process()
        partial, rotate = flag("partial", partial), flag("rotate", rotate)
        given = None if channels is None else self._given(channels)
        terms, entries = weighted(vectors, weights, len(self.nodes))
        seed, is_complex = self.experiment.seed, terms.dtype.kind == "c"
        numbers = (terms if rotate else rotation.shuffle(terms, seed)).view(float)
        unit = float(abs(numbers).max())
        numbers = numbers / (unit or 1.0)
        sizes = np.sqrt(np.mean(numbers**2, axis=1))
        sizes *= sizes > 1e-12  # So small a vector is lost in the others' rounding.
        numbers /= np.where(sizes, sizes, np.inf)[:, None]
        sent = (rotation.rotate(numbers, seed) if rotate else numbers).astype("<f4", order="C")
        with self._lock:
            self._require_open()
            about = (numbers.shape[1], tuple(sizes.tolist()), unit, is_complex)
            call = Call(self._calls + 1, *about, is_rotated=rotate, entries=entries)
            summed = self._ask(Request(call, partial, sent, given))
            result = self._log.add(summed, terms)
        if summed.failure:
            raise RunError(summed.failure)
        recorder = Recorder(self.folder, self._series_listener or calling.Call("raise").listen)
        for event in self._advisor.warnings(summed, terms):
            recorder.event(event)
        return result

    def ask(self, message: Any, weights: ArrayLike | None = None, partial: bool = False) -> Sum:
        """Send `message` to each node's program, and add the vectors that they make in the air.

        The message is an array or a dict of arrays, and so is each program's result. If a program
        fails or a node stays away this raises RunError, unless `partial` lets the sum leave it out.
        """
        self._require_own_process()
        partial, factors = flag("partial", partial), checked_weights(weights, len(self.nodes))
        recorder = Recorder(self.folder, self._series_listener or calling.Call("raise").listen)
        with self._lock:
            self._require_open()
            unmade = Call(self._calls + 1, 0, (), 0.0, False)  # logged if the call ends early
            order = self._programs.order(unmade.number, message)
            try:
                call, shape, events = self._programs.prepare(
                    lambda order: self._run_order(order, unmade),
                    unmade.number,
                    order,
                    factors,
                    partial,
                )
            except ProgramError as error:
                self._calls += 1
                self._log.add(Summed(unmade, failure=str(error)))
                raise
            summed = self._ask(Request(call, partial, np.empty((0, call.count), np.float32)))
            result = self._log.add(summed)
        if summed.failure:
            raise RunError(summed.failure)
        for event in (*events, *self._advisor.warnings(summed, None)):
            recorder.event(event)
        if shape is None:
            return result
        return dataclasses.replace(result, value=result.value.reshape(shape))

    def channels(self) -> Complex:
        """[nodes, subcarriers]: the latest estimates of the channels, in the paper's units.

        With several antennas they are [antennas, nodes, subcarriers].
        A node that has no lock has zeros.
        """
        self._require_own_process()
        with self._lock:
            self._require_open()
            estimates = self._wait_for(self._socket.ask_for_channels)
        return estimates.reshape(*self.experiment.channel_shape, -1)

    def close(self) -> None:
        """Turn the transmitters off, and complete the run directory. A forked copy does nothing."""
        self._close(cleanly=True)

    @property
    def is_running(self) -> bool:
        """Whether the bench's processes are still there. Its transmitters are off once they end."""
        return self._session.is_alive()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, TestbedError):
            self._session.given_up = error
        elif isinstance(error, Exception):
            self._session.given_up = RunError(f"the program failed: {describe(error)}")
        self._close(cleanly=error is None)

    def _require_own_process(self) -> None:
        if not self._session.is_ours:
            raise RunError(
                "this process is a fork of the one that opened the bench, and only that one can "
                "use it. Return the vectors from the worker, and call `sum` there"
            )

    def _require_open(self) -> None:
        if self._is_closed:
            raise RunError("the bench is closed; open another with hil.open_bench")

    def _given(self, channels: ArrayLike) -> Complex:
        """The user's `channels` for one call, as a Request holds them."""
        if self.experiment.has_samples:
            raise InputError(
                f"channels= is for the backend model, and on {self.experiment.backend} the air has "
                "its own channels. Use model, or set simulator.fading or simulator.channels.trace"
            )
        return checked_channels(channels, self.experiment.channel_shape, self._subcarriers)

    def _wait_for(
        self, exchange: Callable[[Interrupted], Answer | None], call: Call | None = None
    ) -> Answer:
        """Give the answer of an `exchange` with the bench. If none comes, the bench is closed."""
        try:
            answer = exchange(lambda: not self._session.is_alive())
        except BaseException:  # Ctrl-C was pressed.
            self._close(cleanly=False, cut_off=call)
            raise
        if answer is None:
            self._close(cleanly=False, cut_off=call)
            raise RunError("the bench has ended")
        return answer

    def _run_order(self, order: ProgramOrder, call: Call | None = None) -> Replies:
        """Give an order to the nodes' programs, as a part of `call`, and wait for their replies."""
        return self._wait_for(lambda ended: self._socket.run_order(order, ended), call)

    def _ask(self, request: Request) -> Summed:
        """Count a call, and wait for its outcome."""
        self._calls += 1
        summed = self._wait_for(lambda ended: self._socket.ask(request, ended), request.call)
        if self._series_listener:
            self._series_listener(
                LAUNCHER, Progress(self._calls, len(self.nodes), None, None, None)
            )
        return summed

    def _close(self, cleanly: bool, cut_off: Call | None = None) -> None:
        """End the run, and raise its error if it failed. `cut_off` is a call that got no answer."""
        if self._is_closed or not self._session.is_ours:
            return
        self._is_closed = True
        self._socket.close()
        self._end()
        error = self._session.error
        if cut_off:
            reason = str(error).splitlines()[0] if error else "the call was interrupted"
            self._log.add(Summed(cut_off, failure=reason))
        try:
            self._complete_summary(cleanly and not error)
        except TestbedError:
            if not error:
                raise
        if error:
            raise error

    def _complete_summary(self, is_complete: bool) -> None:
        """Add to the summary what only this process knows: the last calls, and how it ended."""
        self._log.flush()
        if is_complete:
            closed = Event.of(EventKind.CLOSED, "the program closed the bench")
            Recorder(self.folder, lambda who, status: None).event(closed)
        run = Run(self.folder)
        write_summary(self.folder, run.summary | sum_figures(run))


def _can_write(folder: Path) -> bool:
    """Whether a file can be made in `folder`, or beside it if the folder is not there yet."""
    try:
        tempfile.TemporaryFile(dir=folder if folder.exists() else folder.parent).close()
    except OSError:
        return False
    return True


def _temporary_folder() -> Path:
    """A new folder for a run. It is never removed, as it holds the user's results."""
    with explained(InputError, "cannot make a run directory", "Name one with `out`"):
        return Path(tempfile.mkdtemp(prefix="af-testbed-run-"))
