"""The simulated air as it runs outside lockstep, on `virtual` and in real time on `loopback`."""

from hil.process.jobs import Impair, Job, Lifecycle, Send
from hil.sim.air import Medium
from hil.sim.live import LiveBench
from hil.sim.pacing import PATIENCE

_PATIENCE = 5.0  # s that the air waits for an agent that the launcher started


def live_bench(air: Medium, job: Job, send: Send) -> LiveBench:
    """Make the simulated bench for a job that runs against the wall clock, and arrange for the
    injected faults that affect the nodes' processes."""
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
        self._told = {radio: Impair(radio, 0.0) for radio in range(1, len(air.radios))}
        self._killed = dict.fromkeys(self._told, False)

    def __call__(self, now: float) -> None:
        for radio in self._told:
            killed = self._air.kills_process(radio, now) is not None
            if killed != self._killed[radio]:
                self._send(Lifecycle("kill" if killed else "start", radio))
            if (impairment := self._air.impairment(radio, now)) != self._told[radio]:
                self._send(impairment)
            self._killed[radio], self._told[radio] = killed, impairment
