"""`loopback`: the agents reach the simulated air over a socket, in lockstep or in real time."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from hil.backends.base import AgentContext, Backend, Harness
from hil.backends.loopback.client import AirClient
from hil.process.jobs import Job, Lifecycle, Send
from hil.process.progress import Interrupted, Notice, Ready

if TYPE_CHECKING:
    from hil.sim.air import Medium


class Loopback(Backend):
    """The backend whose agents reach the simulated air over a socket, with no libiio."""

    serves_air = side_by_side = True

    def serve_air(self, air: "Medium", job: Job, send: Send, stop: Interrupted) -> None:
        from hil.backends.live import live_bench
        from hil.backends.loopback.lockstep import Lockstep
        from hil.backends.loopback.realtime import RealTime

        def gave_up(radio: int, seconds: float) -> None:
            text = f"the simulated air waited {seconds:g} s for its process, and goes on without it"
            send(Notice.warning("stalled_node", text, self.experiment.names[radio - 1]))

        def serve(server: Lockstep | RealTime) -> None:
            send(Ready(air_port=server.port))
            server.serve(stop)

        if not self.experiment.in_lockstep:
            with live_bench(air, job, send) as bench:
                serve(RealTime(bench, job.air_port))
        elif job.alone:
            patience = self.experiment.fc.connect_timeout
            serve(Lockstep(air, job.air_port, first_wait=patience, on_give_up=gave_up))
        else:
            serve(Lockstep(air, job.air_port, lambda *x: send(Lifecycle(*x)), on_give_up=gave_up))

    @contextmanager
    def harness(self, context: AgentContext) -> Iterator[Harness | None]:
        lockstep, label = self.experiment.in_lockstep, self.labels[context.radio]
        client = AirClient(
            context.job.air_port, context.radio, lockstep, label, context.interrupted, context.wait
        )
        while not (client.attach() or context.interrupted()):
            time.sleep(0.05)
        clock = (lambda: client.slept) if lockstep else time.monotonic
        link = client.link_of(context.radio, context.socket)
        adc_step = self.capabilities(context.radio).adc_step
        parts = Harness(
            partial(client.open_radio, self.experiment.fc.antennas, adc_step),
            link,
            client.link_of,
            client.sleep,
            clock,
            client.impairment,
        )
        with closing(client):
            yield None if context.interrupted() else parts
