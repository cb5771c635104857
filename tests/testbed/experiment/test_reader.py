import math
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.experiment import dumps, load, loads, template

NODE = "nodes: [{name: a}]\n"


def refusal(text):
    with pytest.raises(InputError) as caught:
        loads(text, "x.yaml")
    return str(caught.value)


def test_the_example_files_load(shared):
    assert load(shared / "examples/bench.yaml") == load(None)
    lab = load(shared / "examples/lab.yaml", ["policy.kind=sum-power"])
    assert (lab.fc.radio, lab.fc.rx_gain, lab.nodes[1].tx_gain) == ("usb:1.4.5", 50, -10)


@pytest.mark.parametrize(
    ("section", "key", "text", "value"),
    [
        ("air", "carrier", "868e6", 868e6),
        ("air", "carrier", "2.4 ghz", 2.4e9),
        ("air", "carrier", "'433.92\xa0MHz'", 433.92e6),
        ("air", "sample_rate", "1MHz", 1e6),
        ("air", "sample_rate", "2 MS/s", 2e6),
        ("air", "block", "8.192e3", 8192),
        ("air", "rx_buffers", "010", 10),
        ("fc", "rx_gain", "\u221210 dB", -10.0),
        ("fc", "lock_timeout", "2 min", 120.0),
        ("simulator", "allowance", "20 ms", 0.02),
        ("simulator", "allowance", "700 \xb5s", 0.0007),
        ("simulator", "doppler", "5 mHz", 0.005),
        ("simulator", "clock_ppm", "25 ppm", 25.0),
        ("simulator", "clock_allan_deviation", "3e-9", 3e-9),
        ("simulator", "fading", "None", "none"),
        ("simulator", "realtime", "Yes", True),
        ("process", "alpha", "0.9+0.1j", 0.9 + 0.1j),
        ("process", "alpha", "0.9 - 0.1i", 0.9 - 0.1j),
        ("policy", "kind", "Equal_Aligned", "equal-aligned"),
        ("policy", "kind", "my_lab.Rules:Best_one", "my_lab.Rules:Best_one"),
    ],
)
def test_values_as_people_write_them(section, key, text, value):
    found = getattr(getattr(loads(f"{NODE}{section}:\n  {key}: {text}"), section), key)
    assert (found, type(found)) == (value, type(value))


def test_radians_become_degrees():
    text = NODE + "simulator: {faults: [{kind: phase-step, at: 0, phase: 1 rad}]}"
    assert loads(text).simulator.faults[0].phase == pytest.approx(math.degrees(1))


def test_names_stay_text():
    names = ["no", "01", "1e3", "null", "1:30", "2026-01-01", "Küche", ".nan"]
    assert loads("nodes:\n" + "".join(f"- name: {name}\n" for name in names)).names == names


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    text = template().replace("name: a", "name: Küche€")
    (tmp_path / "x.yaml").write_bytes(text.replace("\n", ending).encode(encoding))
    assert load(tmp_path / "x.yaml") == loads(text)


def test_empty_sections_anchors_and_pasted_spaces():
    text = "air:\nsimulator: {faults: }\nnodes:\n\xa0\xa0- &a {name: a, distance:\xa02}\n"
    experiment = loads(text + "  - {name: b, <<: *a}\n---\n")
    assert [(node.name, node.distance) for node in experiment.nodes] == [("a", 2), ("b", 2)]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("air:\n  carier: 1", 3, "did you mean carrier?"),
        ("air:\n  total_power: 1", 3, "did you mean policy.total_power?"),
        ("policy:\n  steps: 1", 3, "steps at the top level"),
        ("backend: lopback", 2, "did you mean loopback?"),
        ("air: {carrier: 915 ms}", 2, "air.carrier: '915 ms' has the wrong unit"),
        ("air: {carrier: 915 MS/s}", 2, "wrong unit"),
        ("air: {carrier: 915}", 2, "at least 70 MHz"),
        ("fc: {rx_gain: 5 dBm}", 2, "use dB"),
        ("steps: 5 s", 2, "no unit"),
        ("steps: 2.5", 2, "whole number"),
        ("steps: 20,000", 2, "ambiguous"),
        ("steps: 1e9999", 2, "too large"),
        ("process: {mean: 0,5}", 2, "no comma"),
        ("process: {mean: .nan}", 2, "finite"),
        ("process: {mean: inf}", 2, "finite"),
        ("process: {alpha: nan}", 2, "finite"),
        ("policy: {total_power: 1e-999}", 2, "above 0"),
        ("seed:", 2, "no value"),
        ("seed: [1]", 2, "not a list"),
        ("air: 5", 2, "key: value"),
        ("seed: 1\n\nseed: 2", 4, "'seed' is repeated, first on line 2"),
        ("air:\n\tslot: 64", 3, "tab"),
        ("seed: !!python/object/apply:os.getpid []", 2, "tag"),
        ("air: &a {slot: *a}", 2, "anchor"),
        ("---\nseed: 1", 3, "second document"),
        ("seed: \x07", 2, "character"),
        ("air: " + "[" * 20 + "]" * 20, 2, "16 levels"),
        ("air: " + "[" * 100_000, 2, "16 levels"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_gets_its_file_line_and_cause(text, line, words):
    message = refusal(NODE + text)
    assert message.startswith(f"x.yaml, line {line}: ")
    assert words in message


@pytest.mark.parametrize("form", ["[{0}]", "{{<<: [{0}]}}"])
def test_alias_bombs_are_refused(form):
    lines = [f"k{i + 1}: &a{i + 1} " + form.format(f"*a{i}, " * 9) for i in range(40)]
    assert "limit of 100000 values" in refusal("\n".join(["k0: &a0 {x: 1}", *lines]))


def test_files_that_cannot_be_read(tmp_path):
    contents = {"larger": b"#" * 2**21, "empty": b"# no\n", "zip": b"PK\3\4", "zero": b"abcdef\0"}
    for words, data in contents.items():
        (tmp_path / "x").write_bytes(data)
        with pytest.raises(InputError, match=words):
            load(tmp_path / "x")
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="cannot be read"):
            load(path)


def test_paths_start_from_the_file_and_need_not_exist(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/x.yaml").write_text(NODE + "process: {source: ../data/a.csv}")
    monkeypatch.chdir(tmp_path)
    experiment = load("lab/x.yaml", ["security.keys=keys"])
    assert experiment.process.source == str(tmp_path / "data/a.csv")
    assert experiment.security.keys == str(tmp_path / "keys")


def test_loading_imports_neither_what_the_file_names_nor_numpy():
    code = (
        "import sys, testbed.experiment as e;"
        "e.load(None, ['policy.kind=wave:open', 'nodes.0.sensor=wave:open']);"
        "assert not {'wave', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


PIECES = [*":-,#[]{}'\"\\\n\t|>?%!&*", "&a ", "*a", "<<: ", "null", "1e999", "0", "ü", "\\ud800"]


@settings(max_examples=300)
@given(st.randoms(use_true_random=True), st.booleans(), st.text(max_size=3))
def test_a_damaged_file_loads_or_gets_a_message(random, resolved, noise):
    text = dumps(load(None)) if resolved else template()
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(text))
        text = text[:at] + random.choice([*PIECES, noise]) + text[at + random.randint(0, 6) :]
    try:
        experiment = loads(text, "x.yaml")
    except InputError as error:
        assert str(error).startswith("x.yaml")
        assert str(error).isprintable()
    else:
        assert loads(dumps(experiment)) == experiment
