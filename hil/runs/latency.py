"""When a feedback delay counts as late."""

from testbed.experiment import Experiment
from testbed.experiment.makes import make_of
from testbed.frame import Layout
from testbed.radio.capabilities import USRP_B200
from testbed.radio.uri import is_soapy


def late_delay(experiment: Experiment) -> float:
    """Give the feedback delay in seconds above which a host or the network must have stalled.

    That is twice the delay of an idle host, plus any transmit queue that no setting can shorten.
    """
    air, nodes = experiment.air, experiment.nodes
    if experiment.uses_simulator:
        queue = max(make_of(experiment, i + 1).capabilities.tx_queue for i in range(len(nodes)))
    else:  # The only SoapySDR radio that may be a node is a USRP.
        queue = USRP_B200.tx_queue if any(is_soapy(node.radio) for node in nodes) else 0
    return Layout(air, len(nodes)).late_delay + queue / air.sample_rate
