"""The simulated air as it runs outside lockstep, on `virtual` and in real time on `loopback`."""

import math

from hil.process.jobs import Impair, Job, Lifecycle, Send
from hil.sim.air import Medium
from hil.sim.faults import command_delay
from hil.sim.live import LiveBench
from hil.sim.pacing import PATIENCE

_PATIENCE = 5.0  # s that the air waits for an agent that the launcher started


def live_bench(air: Medium, job: Job, send: Send) -> LiveBench:
    """Make the running bench for a job, with the faults that strike the nodes' processes."""
    # Agents that are started by hand may be stopped by hand, and the other agents must notice the
    # gap, so the air waits less long for them.
    bench = LiveBench(air.experiment, PATIENCE if job.alone else _PATIENCE, air)
    if air.experiment.simulator.faults and not job.alone:
        bench.on_tick = _ProcessFaults(air, send)
    return bench


class _ProcessFaults:
    """Asks the launcher for the faults that strike a node's process and not its radio."""

    def __init__(self, air: Medium, send: Send) -> None:
        self._air, self._send = air, send
        self._state = dict.fromkeys(range(1, len(air.radios)), (False, 0.0))

    def __call__(self, now: float) -> None:
        for radio, (was_dead, old_delay) in self._state.items():
            dead = self._air.in_force(radio, now, "node-dies") is not None
            delay = command_delay(self._air.faults, radio, now)
            self._state[radio] = (dead, delay)
            if dead != was_dead:
                self._send(Lifecycle("kill" if dead else "start", radio))
            if delay != old_delay:
                self._send(Impair(radio, delay if delay < math.inf else None))
