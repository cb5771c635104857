"""The check's probes of a host's link, through a relay that delays and loses packets."""

import time
from contextlib import closing

import hil
from hil.lab.check.diagnose import breaks_a_run
from hil.lab.check.hosts import Probes
from rigs.lab import Relay


def test_the_probes_show_a_delay_and_lost_packets(lab):
    with closing(Relay(lab.hosts["a"].address)) as slow, closing(Relay(slow.address)) as lossy:
        slow.delay = 0.015
        hosts = {"a": slow.address, "b": lossy.address}
        bench = hil.load(lab.file, [f"nodes.{name}.host={host}" for name, host in hosts.items()])
        with Probes(bench, hosts.values()) as probes:
            lossy.loss, deadline = 0.2, time.monotonic() + 60
            while probes.links([], None)[1].held_up < 4 and time.monotonic() < deadline:
                time.sleep(0.1)
    delayed, broken = probes.links([], None)
    assert (delayed.nodes, broken.nodes) == (["a"], ["b"])
    assert 0.03 <= delayed.round_trip < 0.2 and not breaks_a_run(delayed)
    assert broken.jitter > 0.15 and breaks_a_run(broken)
