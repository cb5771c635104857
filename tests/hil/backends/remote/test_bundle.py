"""What a node on a host is given: its own numbers, and no path or code."""

import msgspec
import numpy as np
import pytest

from hil.backends.remote.bundle import Bundle, bundle_for, values_of
from testbed.errors import InputError
from testbed.experiment import load, loads
from testbed.inputs.recorded import resolved


def opened(experiment, index):
    return msgspec.msgpack.decode(bundle_for(experiment, index), type=Bundle)


def test_each_node_gets_its_own_column_and_no_path(tmp_path):
    (tmp_path / "private.csv").write_text("a,b\n1,-1\n2,-2\n3,-3\n")
    table = ["steps=null", f"process.readings={tmp_path}/private.csv"]
    experiment = resolved(load(None, ["node_count=2", *table]))
    bundles = [opened(experiment, index) for index in (0, 1)]
    tables = [values_of(x.table, experiment, i)[:, i].tolist() for i, x in enumerate(bundles)]
    assert tables == [[1, 2, 3], [-1, -2, -3]] and len(bundles[0].table) == 1 + 3 * 8
    assert "private" not in bundles[0].experiment and str(tmp_path) not in bundles[0].experiment


def test_the_nodes_of_one_radio_get_their_columns_in_one_bundle(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,c,d\n1,2,3,4\n5,6,7,8\n")
    shared = ["air.share_radios=true", "nodes.b.radio=X", "nodes.d.radio=X"]
    experiment = resolved(load(None, ["steps=null", f"process.readings={tmp_path}/t.csv", *shared]))
    table = opened(experiment, 1).table
    assert values_of(table, experiment, 1)[:, [1, 3]].tolist() == [[2, 4], [6, 8]]
    assert len(table) == 1 + 4 * 8


def test_complex_values_arrive_exactly(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 2)) @ [1, 1j]
    (tmp_path / "theta.csv").write_text("".join(f"{x.real}{x.imag:+}j\n" for x in values.tolist()))
    experiment = resolved(load(None, ["steps=20", f"process.source={tmp_path}/theta.csv"]))
    np.testing.assert_array_equal(values_of(opened(experiment, 3).table, experiment, 3), values)


def test_the_users_code_and_keys_stay_behind_and_the_air_and_nodes_go():
    private = ["policy.kind=private:policy", "filter.kind=private:Filter", "security.keys=/private"]
    experiment = load(None, [*private, "air.block=8192", "nodes.b.tx_gain=-20"])
    bundle = opened(experiment, 1)
    sent = loads(bundle.experiment)
    assert "private" not in bundle.experiment and bundle.table == b""
    assert (sent.air, sent.nodes) == (experiment.air, experiment.nodes)


@pytest.mark.parametrize("table", [b"", b"r", b"x" + bytes(8), b"r" + bytes(9), b"c" + bytes(8)])
def test_a_malformed_table_is_refused(table):
    with pytest.raises(InputError, match="malformed"):
        values_of(table, load(None), 0)
