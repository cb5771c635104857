"""The air against the wall clock, for clients that know nothing of the simulator.

Air time never runs ahead of the wall clock. In real time it never waits, so a late client slips.
Otherwise it waits, up to `patience`, until every streaming transmitter has filled its queue and
every receiver is waiting for a block: the state that a prompt host keeps a real radio in.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

from hil.sim.air import Air
from hil.sim.radio import SimRadio, to_dac
from testbed.arrays import Ints
from testbed.experiment import Experiment

PATIENCE = 0.4  # s
_TICK = 0.008  # s: the longest step of air time
_BREATH = 5e-5  # s between steps in real time, for the clients to get at the lock
_MOST_LAG = 0.04  # s that the making of samples may fall behind in real time
_FIRST_PATIENCE = 0.05  # s, for a stream that has yet to show that it keeps up
_MOST_CATCH_UP = 0.02  # s of waiting that the air makes good by running faster


class Unplugged(Exception):
    """The radio, or the buffer that was being used, is gone."""


@dataclass(eq=False)
class _Stream:
    """One direction of one radio, as the pacing sees it."""

    radio: SimRadio
    away_since: float | None = None  # wall time since when the air has been waiting for it
    woken_at: float = 0.0  # air time
    steady: bool = False  # its client has had to wait for the air
    due: Callable[[], float] | None = None  # the air time that its client is waiting for
    woken: threading.Event = field(default_factory=threading.Event)


class LiveBench:
    """Thread-safe and blocking. Every method may raise Unplugged."""

    def __init__(self, experiment: Experiment, patience: float = PATIENCE, air: Air | None = None):
        self.air = air or Air(experiment)
        self.radios = self.air.radios
        self.now = 0.0  # s of air
        self.on_tick: Callable[[float], None] = lambda now: None
        self._patience = 0.0 if experiment.simulator.realtime else patience
        self._tx: dict[SimRadio, _Stream] = {}
        self._rx: dict[SimRadio, _Stream] = {}
        self._unplugged: set[SimRadio] = set()
        self._lock = threading.Condition()
        self._closed = False
        self._epoch = time.monotonic()  # the wall time of air time zero, moved on by each wait
        self._thread = threading.Thread(target=self._run, name="air", daemon=True)

    def start(self) -> None:
        self._epoch = time.monotonic()
        self._thread.start()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for radio in self.radios:
                self._end(self._tx, radio)
                self._end(self._rx, radio)
        if self._thread.is_alive():
            self._thread.join()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def answer(self, radio: SimRadio) -> None:
        """Return once the radio is not hanging."""
        while True:
            with self._lock:
                self._check(radio)
                if not self._hangs(radio):
                    return
            time.sleep(0.002)

    def configure(self, radio: SimRadio, **changes: Any) -> None:
        with self._lock:
            self._check(radio)
            self._settle()
            radio.configure(self.now, **changes)

    def tune(self, index: int) -> None:
        with self._lock:
            self._check(self.radios[index])
            self._settle()
            self.air.tune(index, self.now)

    def open_tx(self, radio: SimRadio, buffers: int, cyclic: bool = False) -> None:
        with self._lock:
            self.configure(radio, dds=False)
            radio.tx.start(buffers, cyclic)
            self._end(self._tx, radio)
            self._tx[radio] = _Stream(radio)

    def write(self, radio: SimRadio, iq: Ints) -> None:
        """Queue int16 [samples, 2], and wait for a free buffer."""
        samples = to_dac(iq)
        with self._lock:
            stream = self._stream(self._tx, radio)
            stall = radio.tx.stall()
        if stall is not None:
            self._wait(self._tx, stream, lambda: radio.time(stall))
        with self._lock:
            self._stream(self._tx, radio)
            now = self._index(radio) if stall is None or not self._patience else stall
            free = radio.tx.push(samples, now)
            if free <= now:
                stream.away_since = time.monotonic() if radio.tx.streaming else None
                return
        self._wait(self._tx, stream, lambda: radio.time(free))

    def close_tx(self, radio: SimRadio) -> None:
        with self._lock:
            self.configure(radio, dds=True)
            radio.tx.stop(self._index(radio))
            self._end(self._tx, radio)

    def open_rx(self, radio: SimRadio, block: int, buffers: int) -> None:
        with self._lock:
            self._check(radio)
            radio.rx.start(block, buffers, self._index(radio))
            self._end(self._rx, radio)
            self._rx[radio] = _Stream(radio, time.monotonic())

    def read(self, radio: SimRadio) -> Ints:
        """The next block: int16 [block, 2]."""
        while True:
            with self._lock:
                stream = self._stream(self._rx, radio)
                if radio.rx.ready:
                    stream.away_since = time.monotonic()
                    return self.air.deliver(radio)
                radio.rx.has_room(self._index(radio))  # what came while no buffer was free is lost
                radio.rx.waiting = True
            self._wait(self._rx, stream, lambda: self._block_due(radio))

    def close_rx(self, radio: SimRadio) -> None:
        with self._lock:
            self._check(radio)
            radio.rx.stop()
            self._end(self._rx, radio)

    def flags(self, radio: SimRadio) -> tuple[bool, bool]:
        """(underflow, overflow)"""
        with self._lock:
            self._check(radio)
            return radio.tx.underflowed(self._index(radio)), radio.rx.overflowed

    def clear_flags(self, radio: SimRadio, underflow: bool, overflow: bool) -> None:
        with self._lock:
            self._check(radio)
            if underflow:
                radio.tx.clear_flag()
            radio.rx.overflowed &= not overflow

    def _block_due(self, radio: SimRadio) -> float:
        """The air time at which a block is ready. Once one is, `block_end` is the next one's."""
        return self.now if radio.rx.ready else radio.time(radio.rx.block_end())

    def _run(self) -> None:
        with self._lock:
            while not self._closed:
                pause = self._advance()
                self._lock.wait(pause)

    def _advance(self) -> float:
        """Move the air on if it may move, and give the wall time to wait before trying again."""
        streams, wall = [*self._tx.values(), *self._rx.values()], time.monotonic()
        dues = {stream: stream.due() for stream in streams if stream.due}
        target = min([self.now + _TICK, *dues.values()])
        if self._patience:
            to_receiver = any(dues.get(stream) == target for stream in self._rx.values())
            awaited = [s for s in streams if self._awaits(s, target, to_receiver)]
            if (grace := max([self._deadline(s) - wall for s in awaited], default=0.0)) > 0:
                return grace
            if not awaited and any(stream.steady for stream in streams):
                # Waiting is made good, but not the time of a client that was given up on.
                self._epoch = max(self._epoch, wall - self.now - _MOST_CATCH_UP)
        elif wall - self._epoch - self.now > _MOST_LAG:
            self._epoch = wall - self.now  # the simulator's own slowness is no client's fault
        if target > wall - self._epoch:
            return target - (wall - self._epoch)
        self.now = max(self.now, target)
        self._apply_faults()
        for radio in self._rx:
            self.air.capture(radio, self.now)
        self.air.forget(self.now)
        self.on_tick(self.now)
        for stream, due in dues.items():
            if due <= self.now:
                stream.due, stream.away_since, stream.woken_at = None, time.monotonic(), self.now
                stream.woken.set()
        return 0.0 if self._patience else _BREATH

    def _awaits(self, stream: _Stream, target: float, to_receiver: bool) -> bool:
        """Whether the air must hear from this stream's client before it moves on to `target`."""
        if stream.away_since is None or self._hangs(stream.radio):
            return False
        if to_receiver or self._tx.get(stream.radio) is not stream:
            return True
        # Transmitters may work side by side, while their queues are well filled.
        return target > (stream.woken_at + stream.radio.time(stream.radio.tx.end)) / 2

    def _deadline(self, stream: _Stream) -> float:
        patience = self._patience if stream.steady else min(self._patience, _FIRST_PATIENCE)
        return (stream.away_since or 0.0) + patience

    def _wait(
        self, streams: dict[SimRadio, _Stream], stream: _Stream, due: Callable[[], float]
    ) -> None:
        timeout = None
        with self._lock:
            self._stream(streams, stream.radio)
            stream.woken.clear()
            if streams is self._tx and not self._patience:
                # A buffer comes free on time, however far behind the making of samples is.
                timeout = max(0.0, self._epoch + due() - time.monotonic())
            else:
                stream.due, stream.away_since, stream.steady = due, None, True
                self._lock.notify()
        stream.woken.wait(timeout)
        if streams.get(stream.radio) is not stream:
            raise Unplugged(stream.radio.name)

    def _apply_faults(self) -> None:
        self.air.plan(self.now)
        self.air.announce(self.now)
        for index, radio in enumerate(self.radios if self.air.upsets else []):
            if not self.air.in_force(index, self.now, "radio-unplugged"):
                if radio in self._unplugged:
                    self._unplugged.remove(radio)
                    radio.configure(self.now, tx_on=True)
            elif radio not in self._unplugged:
                self._settle()
                self._unplugged.add(radio)
                radio.reboot(self.now)
                radio.configure(self.now, tx_on=False)
                self._end(self._tx, radio)
                self._end(self._rx, radio)

    def _settle(self) -> None:
        """Capture all that is on the air so far, since a change must not reach into the past."""
        for radio in self._rx:
            self.air.capture(radio, self.now, partly=True)

    def _index(self, radio: SimRadio) -> int:
        now = self.now if self._patience else max(self.now, time.monotonic() - self._epoch)
        return math.ceil(radio.index(now) - 1e-3)

    def _hangs(self, radio: SimRadio) -> bool:
        return bool(self.air.in_force(self.radios.index(radio), self.now, "radio-hangs"))

    def _check(self, radio: SimRadio) -> None:
        if self._closed or radio in self._unplugged:
            raise Unplugged(radio.name)

    def _stream(self, streams: dict[SimRadio, _Stream], radio: SimRadio) -> _Stream:
        if radio not in streams:
            raise Unplugged(radio.name)
        return streams[radio]

    def _end(self, streams: dict[SimRadio, _Stream], radio: SimRadio) -> None:
        if stream := streams.pop(radio, None):
            stream.woken.set()
        self._lock.notify()
