import re
from pathlib import Path

import yaml
from hypothesis import given
from hypothesis import strategies as st
from msgspec import to_builtins
from msgspec.structs import replace

from testbed.experiment import changed_keys, dumps, load, loads, template
from testbed.experiment.figures import FIGURES
from testbed.experiment.reference import key_table
from testbed.experiment.schema import MAX_NODES, Air, Node, Process
from testbed.experiment.tree import MOST_DEPTH, MOST_VALUES

BENCH = load(None)
MANUAL = (Path(__file__).parents[3] / "docs/experiment.md").read_text(encoding="utf-8")
LETTERS = st.characters(exclude_categories=["Cc", "Cs", "Zl", "Zp"])
NAMES = st.text(LETTERS, min_size=1) | st.sampled_from(["no", "null", "~", "01", " a", "a:\xa0b"])


@given(
    NAMES.filter(lambda name: name.strip() and name != "fc"),
    st.floats(70e6, 4e9),
    st.complex_numbers(max_magnitude=0.99),
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(0, 2**63 - 1),
)
def test_the_round_trip_is_exact(name, carrier, alpha, mean, seed):
    experiment = replace(
        BENCH,
        seed=seed,
        nodes=(Node(name=name),),
        air=Air(carrier=carrier),
        process=Process(alpha=alpha, mean=mean, source="/data/a b.csv"),
    )
    text = dumps(experiment)
    assert loads(text, folder="/elsewhere") == experiment
    assert yaml.safe_load(text)["nodes"][0]["name"] == name


def test_every_key_is_written_with_its_unit():
    def keys(value):
        if isinstance(value, list | tuple):
            return [keys(entry) for entry in value]
        return {k: keys(v) for k, v in value.items()} if isinstance(value, dict) else None

    written = yaml.safe_load(dumps(BENCH))
    fields = to_builtins(BENCH, enc_hook=str)
    del fields["location"]  # a stored run must not say where code is
    assert keys(written) == keys(fields)
    assert (written["air"]["carrier"], written["fc"]["rx_gain"]) == ("915 MHz", "50 dB")


def test_changed_keys():
    other = load(None, ["seed=2", "filter.alpha=0.5", "nodes.d=null", "expect.mse.max=1"])
    assert changed_keys(BENCH, BENCH) == []
    assert changed_keys(BENCH, other) == ["seed", "nodes", "filter.alpha", "expect.mse"]
    assert changed_keys(other, BENCH) == changed_keys(BENCH, other)


def test_the_keys_that_the_template_comments_out_are_valid():
    experiment = loads(re.sub(r"^( *)# (\w+: )", r"\1\2", template(), flags=re.MULTILINE))
    assert {"process.source", "simulator.faults"} < set(changed_keys(BENCH, experiment))


def test_the_manual_follows_the_schema():
    assert f"\n\n{key_table()}\n\n" in MANUAL, "paste `python -m testbed.experiment.reference`"
    for text in (*map("`{}`".format, FIGURES), MAX_NODES, f"{MOST_DEPTH} levels", MOST_VALUES):
        assert str(text) in MANUAL


def test_the_manuals_examples_load():
    assert loads(MANUAL.split("```")[1].removeprefix("yaml")).names == ["window", "door"]
    overrides = re.findall(r"`([a-z][^` ]*=[^`]+)`", MANUAL)
    assert len(overrides) >= 10
    for override in overrides:
        assert load(None, [override]) != BENCH
