"""A node's process. On `loopback` it may play several nodes."""

import gc
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

import zmq

from hil.launch.harness import ImpairedLink, harness, prompt_interpreter
from hil.launch.hosting import Turns
from hil.launch.jobs import Job
from hil.loopback.wire import Wait
from hil.progress import Interrupted, Notify, Timing
from sensor_node.agent import NodeAgent
from testbed.experiment import Experiment, loads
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
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.term)
        turns, agents = Turns() if len(job.nodes) > 1 else None, []
        for name in job.nodes:
            keys = access.client_keys(experiment.security, name)
            socket = stack.enter_context(closing(sockets.connect(job.address, keys, context)))
            parts = (socket, job, notify, interrupted, command_delay, turns.wait if turns else None)
            agents.append(partial(_run_node, experiment, name, *parts))
        with prompt_interpreter():
            turns.run(agents) if turns else agents[0]()


def _run_node(
    experiment: Experiment,
    name: str,
    socket: sockets.Socket,
    job: Job,
    notify: Notify,
    interrupted: Interrupted,
    command_delay: Callable[[], float | None],
    wait: Wait | None,
) -> None:
    radio = experiment.names.index(name) + 1
    with harness(experiment, radio, socket, job, notify, interrupted, wait) as parts:
        if parts is None:
            return

        def delay() -> float:
            told = command_delay()
            return math.inf if told is None else max(told, parts.command_delay())

        link = parts.link
        if experiment.simulator.faults:
            link = ImpairedLink(link, delay, experiment.air.block / experiment.air.sample_rate)
        agent = NodeAgent(as_in_a_lab(experiment), name, parts.open_radio, link, parts.sleep)
        began: list[float] = []

        # Lockstep air may outrun the wall clock, but a real sensor cannot.
        has_sensor = experiment.nodes[radio - 1].sensor
        pace = _WallPace() if experiment.in_lockstep and has_sensor else None

        def stop() -> bool:
            if pace:
                pace.wait_for(agent.now)
            if not began and agent.now > 0.3:  # past opening the radio and joining
                began.extend([agent.now, time.monotonic(), time.process_time()])
            return interrupted()

        gc.freeze()  # with the agent, as `prompt_interpreter` did with all before it
        agent.run(stop, wait_for_radio=job.returning)
        if began:
            wall, cpu = time.monotonic() - began[1], time.process_time() - began[2]
            notify(Timing(agent.now - began[0], wall, cpu / len(job.nodes), node=name))


class _WallPace:
    def __init__(self) -> None:
        self._epoch = time.monotonic()

    def wait_for(self, air_time: float) -> None:
        now = time.monotonic()
        self._epoch = max(self._epoch, now - air_time - 0.02)  # lost time is not made good
        time.sleep(max(0.0, self._epoch + air_time - now))
