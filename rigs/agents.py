"""Each agent's own work for a block: no socket, no log, and no other process on the core."""

import statistics
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fc.center import FrameResult, FusionCenter
from fc.hub import Hub
from fc.receiver.receiver import Continuity
from hil.sim.air import Medium
from hil.sim.radio import to_dac
from sensor_node.sources import source_for
from sensor_node.transmitter import Transmitter
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.link.messages import (
    Hello,
    Load,
    Message,
    Steer,
    Values,
    agreed_settings,
    encode,
    unpack,
)
from testbed.radio.interface import samples_of
from testbed.recording.format import OnEvent

_SETTLING, _FRAMES = 100, 900


class Turn(NamedTuple):
    """One frame of a closed loop."""

    result: FrameResult | None
    fc_time: float  # s of CPU
    node_time: float  # s of CPU, as the mean over the nodes


def cpu_shares(experiment: Experiment) -> tuple[float, float]:
    """Mean CPU time over air time of the fusion center and of a node, with the loop closed."""
    results, *times = zip(*islice(closed_loop(experiment), _SETTLING + _FRAMES), strict=True)
    if results[-1] is None or results[-1].erased:
        raise SystemExit("the loop did not close, so its times mean nothing")
    duration = experiment.air.block / experiment.air.sample_rate
    return tuple(statistics.mean(x[_SETTLING:]) / duration for x in times)


def _obey(node: Transmitter, command: Message) -> None:
    if isinstance(command, Steer):
        node.steer(command)
    elif isinstance(command, Load | Values):
        node.take(command)
    else:
        node.search()


def closed_loop(
    experiment: Experiment,
    on_event: OnEvent = lambda event: None,
    alter: Callable[[Complex], Complex] = lambda samples: samples,
    hub: Hub[Any] | None = None,
    lose: Callable[[int, Message], bool] = lambda node, message: False,
) -> Iterator[Turn]:
    """Run the air and all agents in this process, for as long as frames are asked for.

    The experiment's frame must be one block. The fusion center gets each block through `alter`.
    It tracks, unless another `hub` is given. A message to a node is lost if `lose` says so.
    """
    air, center = Medium(experiment), hub or FusionCenter(experiment, on_event)
    fc, *radios = air.radios
    nodes = [Transmitter(experiment, i, source_for(experiment, i)) for i in range(len(radios))]
    for i in range(len(air.radios)):
        air.tune(i, 0.0)
    fc.rx.start(experiment.air.block, 4, int(fc.index(0.0)))
    for i, (radio, name) in enumerate(zip(radios, experiment.names, strict=True)):
        radio.configure(0.0, tx_on=True)
        radio.tx.start(4)
        center.hear(bytes([i]), encode(Hello(name, agreed_settings(experiment, name))))

    duration, commands = air.layout.duration, []
    while True:
        now, reports = fc.time(fc.rx.block_end()), []
        began = time.thread_time()
        for peer, data in commands:
            for command in unpack(data):
                if not lose(peer[0], command):
                    _obey(nodes[peer[0]], command)
        spent = time.thread_time() - began
        for i, (node, radio) in enumerate(zip(nodes, radios, strict=True)):
            while radio.time(radio.tx.end) < now + 3 * duration:
                began = time.thread_time()
                block, messages = node.next_block()
                reports += [(bytes([i]), encode(message)) for message in messages]
                spent += time.thread_time() - began
                iq = np.rint(block.view(np.float32) * 32767).astype(np.int16)
                radio.tx.push(to_dac(iq), 0)
        air.capture(fc, now)
        air.forget(now)
        samples = alter(samples_of(air.deliver(fc), experiment.fc.antennas))

        began = time.thread_time()
        for packet in reports:
            center.hear(*packet)
        commands = center.command(samples, Continuity.UNBROKEN)
        result = center.estimate()
        yield Turn(result, time.thread_time() - began, spent / len(nodes))
