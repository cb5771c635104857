"""Each agent's own work for a block: no socket, no log, and no other process on the core."""

import statistics
import time

import numpy as np

from fc.center import FusionCenter
from fc.receiver.receiver import Continuity
from hil.sim.air import Medium
from hil.sim.radio import to_dac
from sensor_node.sources import source_for
from sensor_node.transmitter import Transmitter
from testbed.experiment import Experiment
from testbed.link.messages import Hello, Steer, agreed_settings, decode, encode

_SETTLING, _FRAMES = 100, 900


def cpu_shares(experiment: Experiment) -> tuple[float, float]:
    """Mean CPU time over air time of the fusion center and of a node, with the loop closed.

    The experiment's frame must be one block.
    """
    air, center = Medium(experiment), FusionCenter(experiment, lambda event: None)
    fc, *radios = air.radios
    nodes = [Transmitter(experiment, i, source_for(experiment, i)) for i in range(len(radios))]
    for i in range(len(air.radios)):
        air.tune(i, 0.0)
    fc.rx.start(experiment.air.block, 4, int(fc.index(0.0)))
    for i, (radio, name) in enumerate(zip(radios, experiment.names, strict=True)):
        radio.configure(0.0, tx_on=True)
        radio.tx.start(4)
        center.hear(bytes([i]), encode(Hello(name, agreed_settings(experiment, name))))

    duration, commands, fc_times, node_times = air.layout.duration, [], [], []
    for _ in range(_SETTLING + _FRAMES):
        now, reports = fc.time(fc.rx.block_end()), []
        began = time.thread_time()
        for peer, data in commands:
            node, command = nodes[peer[0]], decode(data)
            node.steer(command) if isinstance(command, Steer) else node.search()
        spent = time.thread_time() - began
        for i, (node, radio) in enumerate(zip(nodes, radios, strict=True)):
            while radio.time(radio.tx.end) < now + 3 * duration:
                began = time.thread_time()
                block, messages = node.next_block()
                reports += [(bytes([i]), encode(message)) for message in messages]
                spent += time.thread_time() - began
                iq = np.rint(block.view(np.float32) * 32767).astype(np.int16)
                radio.tx.push(to_dac(iq), 0)
        node_times.append(spent / len(nodes))
        air.capture(fc, now)
        air.forget(now)
        iq = air.deliver(fc)

        began = time.thread_time()
        for packet in reports:
            center.hear(*packet)
        commands = center.command(
            iq.astype(np.float32).view(np.complex64)[:, 0], Continuity.UNBROKEN
        )
        result = center.estimate()
        fc_times.append(time.thread_time() - began)
    if result is None or result.erased:
        raise SystemExit("the loop did not close, so its times mean nothing")
    return tuple(statistics.mean(x[_SETTLING:]) / duration for x in (fc_times, node_times))
