from testbed.experiment import load
from testbed.experiment.lab import as_in_a_lab


def test_agents_cannot_tell_two_simulated_airs_apart():
    other = [
        "nodes.a.distance=7",
        "nodes.b.clock_allan_deviation=1e-8",
        "simulator={fading: rayleigh, doppler: 3, clock_ppm: 1, faults: [{kind: overflow, at: 1}]}",
    ]
    assert as_in_a_lab(load(None, other)) == as_in_a_lab(load(None))
    assert as_in_a_lab(load(None, ["nodes.a.tx_gain=-20"])) != as_in_a_lab(load(None))
