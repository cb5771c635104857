"""`virtual`: the same drivers as on `pluto`, on virtual radios that the air's process serves."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from hil.backends.base import AgentContext
from hil.backends.in_step import InStepLink, SharedClocks, shared_clocks
from hil.backends.real import RealRadios
from hil.process.jobs import Job, Send
from hil.process.progress import Interrupted, Ready
from testbed.experiment.makes import make_of
from testbed.link.sockets import Link

if TYPE_CHECKING:
    from hil.sim.air import Medium


class Virtual(RealRadios):
    """The backend that uses the real drivers on virtual radios, which the air's process
    serves."""

    serves_air = True

    def uris(self) -> Sequence[str]:
        return self.served  # The real radios that the experiment names are never used.

    def hosts(self) -> dict[int, str]:
        return {}

    def uris_from(self, port: int) -> list[str]:
        from hil.virtual.address import virtual_uri

        return [virtual_uri(make_of(self.experiment, i).name, port + i) for i in self.radio_numbers]

    def link(self, context: AgentContext) -> Link:
        clocks = SharedClocks.find(context.job.folder, len(self.labels))
        delay = self.experiment.simulator.allowance
        return (
            InStepLink(context.socket, clocks, context.radio, delay) if clocks else context.socket
        )

    def serve_air(self, air: "Medium", job: Job, send: Send, stop: Interrupted) -> None:
        from hil.backends.live import live_bench
        from hil.virtual import VirtualRadios

        with live_bench(air, job, send) as bench, ExitStack() as stack:
            if not (job.alone or self.experiment.simulator.realtime):
                clocks = shared_clocks(Path(job.folder), len(air.radios))
                bench.clocks = stack.enter_context(clocks).times
            send(Ready(uris=stack.enter_context(VirtualRadios(bench, job.air_port)).uris))
            while not stop():
                time.sleep(0.02)
