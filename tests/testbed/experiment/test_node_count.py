import numpy as np
import pytest

from hil.channels.traces.trace import load_trace
from testbed.errors import InputError
from testbed.experiment import dumps, load, loads


def test_only_the_first_nodes_are_used_and_stored():
    experiment = load(None, ["node_count=2"])
    assert experiment.nodes == load(None).nodes[:2] and loads(dumps(experiment)) == experiment


def test_drawn_nodes_stay_drawn():
    drawn = ["nodes=null", "random_nodes.count=5"]
    again = loads(dumps(load(None, [*drawn, "node_count=3"])), overrides=["seed=7"])
    assert again.nodes == load(None, [*drawn, "seed=7"]).nodes[:3]


def test_more_than_there_are_is_refused():
    with pytest.raises(InputError, match="node_count: is 5, and the bench has only 4"):
        load(None, ["node_count=5"])


def test_a_trace_of_the_whole_bench_serves_its_first_nodes(tmp_path):
    np.save(tmp_path / "h.npy", np.tile([0.1j, 0.2, 0.3, 0.4], (9, 1)))
    experiment = load(None, ["node_count=2", f"simulator.channels.trace={tmp_path}/h.npy"])
    assert load_trace(experiment).at(np.zeros(1))[0] == pytest.approx([0.1j, 0.2])
