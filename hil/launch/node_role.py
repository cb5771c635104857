"""A node's process."""

import math
import time
from collections.abc import Callable
from contextlib import closing

from hil.launch.harness import ImpairedLink, harness, prompt_interpreter
from hil.launch.jobs import Job
from hil.progress import Interrupted, Notify, Timing
from sensor_node.agent import NodeAgent
from testbed.experiment import loads
from testbed.experiment.lab import as_in_a_lab
from testbed.link import access, sockets


def run(
    job: Job,
    notify: Notify,
    interrupted: Interrupted,
    command_delay: Callable[[], float | None] = float,
) -> None:
    """`command_delay` is the seconds by which a fault delays commands; None loses them."""
    experiment = loads(job.experiment)
    access.require_protection(job.address, experiment.security)
    keys = access.client_keys(experiment.security, job.node)
    radio = experiment.names.index(job.node) + 1
    with (
        closing(sockets.connect(job.address, keys)) as socket,
        harness(experiment, radio, socket, job, notify, interrupted) as parts,
    ):
        if parts is None:
            return

        def delay() -> float:
            told = command_delay()
            return math.inf if told is None else max(told, parts.command_delay())

        link = parts.link
        if experiment.simulator.faults:
            link = ImpairedLink(link, delay, experiment.air.block / experiment.air.sample_rate)
        agent = NodeAgent(as_in_a_lab(experiment), job.node, parts.open_radio, link, parts.sleep)
        began: list[float] = []

        # Lockstep air may outrun the wall clock, but a real sensor cannot.
        pace = (
            _WallPace() if experiment.in_lockstep and experiment.nodes[radio - 1].sensor else None
        )

        def stop() -> bool:
            if pace:
                pace.wait_for(agent.now)
            if not began and agent.now > 0.3:  # past opening the radio and joining
                began.extend([agent.now, time.monotonic(), time.process_time()])
            return interrupted()

        with prompt_interpreter():
            agent.run(stop, wait_for_radio=job.returning)
        if began:
            notify(
                Timing(
                    agent.now - began[0],
                    time.monotonic() - began[1],
                    time.process_time() - began[2],
                )
            )


class _WallPace:
    def __init__(self) -> None:
        self._epoch = time.monotonic()

    def wait_for(self, air_time: float) -> None:
        now = time.monotonic()
        self._epoch = max(self._epoch, now - air_time - 0.02)  # lost time is not made good
        time.sleep(max(0.0, self._epoch + air_time - now))
