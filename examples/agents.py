"""The agents in a program of your own, for an experiment file that names each one's Pluto.

python agents.py FILE         runs the fusion center, and prints each step's estimate and MSE
python agents.py FILE NAME    runs one node
"""

import sys
import time
from contextlib import closing
from functools import partial

from testbed.experiment import Experiment, load
from testbed.inputs.recorded import resolved
from testbed.link.access import client_keys, require_protection, server_keys
from testbed.link.sockets import connect, listen
from testbed.radio.pluto import PlutoRx, PlutoTx


def run_center(experiment: Experiment, address: str) -> None:
    # These bring in numba, which a node's small host is spared.
    from fc.agent import FcAgent
    from fc.center import FrameResult, FusionCenter

    def on_frame(result: FrameResult | None) -> None:
        if result:
            steps = zip(result.filtered.estimates, result.filtered.mses, strict=True)
            for step, (estimate, mse) in enumerate(steps, result.first_step):
                print(step, estimate.real, estimate.imag, mse)

    center = FusionCenter(experiment, lambda e: print(e.node or "fc", e.text, file=sys.stderr))
    open_radio = partial(
        PlutoRx,
        experiment.fc.radio,
        experiment.air,
        experiment.fc.rx_gain,
        antennas=experiment.fc.antennas,
    )
    with closing(listen(address, server_keys(experiment.security, experiment.names))) as link:
        FcAgent(center, open_radio, link, time.sleep).run(on_frame, interrupted=lambda: False)


def run_node(experiment: Experiment, address: str, name: str) -> None:
    from sensor_node.agent import NodeAgent

    node = experiment.nodes[experiment.names.index(name)]
    open_radio = partial(PlutoTx, node.radio, experiment.air, node.tx_gain)
    with closing(connect(address, client_keys(experiment.security, name))) as link:
        NodeAgent(experiment, name, open_radio, link, time.sleep).run(interrupted=lambda: False)


if __name__ == "__main__":
    experiment = resolved(load(sys.argv[1], ["backend=pluto"]))
    address = experiment.fc.listen or "tcp://127.0.0.1:5555"
    require_protection(address, experiment.security)
    if len(sys.argv) > 2:
        run_node(experiment, address, sys.argv[2])
    else:
        run_center(experiment, address)
