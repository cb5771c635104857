import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.experiment import changed_keys, dumps, load, loads, override
from testbed.experiment.keys import all_keys
from testbed.experiment.schema import Fault, Limit

BENCH = load(None)


@pytest.mark.parametrize("node", [".1", "[1]", ".b", '["b"]'])
def test_a_node_is_picked_by_position_or_name(node):
    changed = load(None, [f"nodes{node}.distance=3"])
    assert changed.nodes[1].distance == 3
    assert changed_keys(BENCH, changed) == ["nodes.1.distance"]


def test_the_forms_of_an_override():
    changed = override(
        BENCH,
        [
            "air.carrier = 433 MHz",
            "nodes.*.power_limit=60",
            "nodes.d=null",
            "nodes.c.name=room #1: left",
            "steps=null",
            "nodes.a.distance=null",
            "simulator.faults=[{kind: underflow, at: 1 s}]",
            "simulator.channels.columns=[0, 2-3]",
            "expect.coherence.min=0.9",
            "fc.listen=tcp://*:6000",
        ],
    )
    assert changed.names == ["a", "b", "room #1: left"]
    assert [node.power_limit for node in changed.nodes] == [60] * 3
    assert (changed.air.carrier, changed.steps, changed.nodes[0].distance) == (433e6, None, 4)
    assert changed.simulator.faults == (Fault(kind="underflow", at=1.0),)
    assert changed.simulator.channels.columns == "0,2-3"
    assert changed.expect == {"coherence": Limit(min=0.9)}
    assert override(changed, ["expect.coherence=null"]).expect == {}


def test_an_override_mends_a_file_and_spares_what_shares_its_anchor():
    text = "nodes: [{name: a}]\nprocess: &p {variance: 2}\nfilter: *p\nsteps: 0"
    changed = loads(text, overrides=["filter.variance=3", "steps=5"])
    assert (changed.process.variance, changed.filter.variance, changed.steps) == (2, 3, 5)


def test_a_name_that_is_also_a_position_must_be_settled():
    text = "nodes: [{name: 1}, {name: 2}]"
    with pytest.raises(InputError, match="both a name and a position"):
        loads(text, overrides=["nodes.1.distance=9"])
    changed = loads(text, overrides=['nodes["1"].distance=8', "nodes[1].distance=9"])
    assert [node.distance for node in changed.nodes] == [8, 9]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("policy.totalpower=3", "did you mean total_power?"),
        ("total_power=3", "did you mean policy.total_power?"),
        ("polcy.kind=null", "did you mean policy?"),
        ("steps", "KEY=VALUE"),
        ("steps=", "KEY=VALUE"),
        ("steps=-1", "at least 1"),
        ("steps.a=1", "one value"),
        ("nodes.4.distance=1", "from 0 to 3"),
        ("nodes.e.distance=1", "a, b, c, d"),
        ("simulator.faults.0.at=1", "empty"),
        ("simulator.faults=[{kind: fade", "not valid YAML"),
        ("simulator.faults=[{at: 1}]", "`kind` is missing"),
        ("air.carrier=5.8 GHz", "raise air.sample_rate to 1.45 MHz"),
    ],
)
def test_a_mistake_names_the_override(text, words):
    with pytest.raises(InputError) as caught:
        load(None, [text])
    assert str(caught.value).startswith(f"--set {text}: ")
    assert words in str(caught.value)


KEYS = st.sampled_from([name for name, _ in all_keys()])
VALUES = st.one_of(
    st.text(max_size=6),
    st.text("[]{}:,*&a1 '\"", max_size=8),
    st.sampled_from(["null", "[]", "{}", "[null]", "1e308+1e308j", "5e-324", "..", "~/", "\udcff"]),
    st.floats().map(repr),
    st.integers(-1, 300).map(str),
)


@settings(max_examples=400)
@given(st.one_of(KEYS, KEYS, st.text('nodes.[]*0"', max_size=10)), VALUES)
def test_any_override_round_trips_or_gets_a_message(key, value):
    try:
        changed = load(None, ["simulator.faults=[{kind: any, every: 1}]", f"{key}={value}"])
    except InputError as error:
        assert str(error).startswith(("--set ", "the built-in experiment"))
        assert str(error).isprintable()
    else:
        assert loads(dumps(changed)) == changed


def test_random_nodes_and_listed_nodes_replace_each_other():
    drawn = "random_nodes.count=3"
    for changes in ([drawn], ["nodes=null", drawn], [drawn, "nodes=null"]):
        assert list(load(None, changes).names) == ["n1", "n2", "n3"]
    assert list(load(None, [drawn, "nodes=[{name: x}]"]).names) == ["x"]
