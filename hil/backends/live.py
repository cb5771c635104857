"""Sets up the simulated air for runs against the wall clock: `virtual`, and `loopback` in real
time.
"""

from hil.process.jobs import Impair, Job, Lifecycle, Send
from hil.sim.air import Medium
from hil.sim.live import LiveBench
from hil.sim.pacing import PATIENCE

_PATIENCE = 5.0  # s that the simulated air waits for a late agent that the launcher started


def live_bench(air: Medium, job: Job, send: Send) -> LiveBench:
    """Make the simulated bench for a job that runs against the wall clock, and arrange for the
    injected faults that affect the nodes' processes."""
    # The simulated air waits less long for agents that were started by hand, because the user may
    # stop one, and the other agents must then notice the gap.
    bench = LiveBench(air.experiment, PATIENCE if job.alone else _PATIENCE, air)
    if air.experiment.simulator.faults and not job.alone:
        bench.on_tick = _ProcessFaults(air, send)
    return bench


class _ProcessFaults:
    """Tells the launcher when an injected fault should kill or restart a node's process, or delay
    the node's commands.
    """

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
