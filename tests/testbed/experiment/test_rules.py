import json

import pytest

from testbed.errors import InputError
from testbed.experiment import load, loads
from testbed.frame import Layout

PLUTO = ["backend=pluto", "nodes=[{name: a, radio: 'usb:1.5.5'}]", "fc.radio=usb:1.4.5"]


def fault(text):
    return [f"simulator.faults=[{{{text}}}]"]


def nodes(names):
    return ["nodes=" + json.dumps([{"name": name} for name in names])]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["process.alpha=1"], "process.alpha: its size is 1"),
        (["filter.alpha=0.8+0.8j"], "filter.alpha: its size"),
        (nodes([]), "1 to 256 nodes"),
        (nodes(map(str, range(257))), "1 to 256 nodes"),
        (nodes("aba"), "already the name of nodes.0"),
        (nodes(["\xfc", "u\u0308"]), "already the name"),
        (nodes([" "]), "is empty"),
        (nodes(["a\nb"]), "control character"),
        (nodes(["x" * 65]), "64 characters"),
        (nodes(["fc"]), "fusion center's name"),
        (["nodes.a.sensor=read.py"], "package.module:function"),
        (["policy.kind=sumpower"], "did you mean sum-power?"),
        (["policy.kind=a:b:c"], "package.module:function"),
        (["policy.kind=min-peak"], "needs policy.target_mse"),
        (["policy.solver=sdp"], "use fast, or model"),
        (["air.block=4000"], "3968 is"),
        (["air.slot=66"], "multiple of 4"),
        (["air.guard=33"], "at most 32"),
        (["air.carrier=4.001 GHz"], "raise air.sample_rate"),
        (["backend=pluto"], "needs a radio for 'fc'"),
        ([*PLUTO, "nodes.a.radio=null"], "needs a radio for 'a'"),
        ([*PLUTO, "nodes.a.radio=ip:"], "does not name one radio"),
        ([*PLUTO, "nodes.a.radio=USB:1.04.5"], "already the radio of 'fc'"),
        (["fc.listen=127.0.0.1:5555"], "tcp://HOST:PORT"),
        (["fc.listen=tcp://*:0"], "tcp://HOST:PORT"),
        (["fc.feed=tcp://localhost"], "tcp://HOST:PORT"),
        (["fc.feed=tcp://*:7", "fc.listen=tcp://*:7"], "same as fc.listen"),
        (fault("kind: fade"), "`at` or `every`"),
        (fault("kind: fade, at: 1, count: 2"), "needs `every`"),
        (fault("kind: fade, at: 1, node: e"), "a, b, c, d, fc"),
        (fault("kind: underflow, at: 1, node: fc"), "cannot hit fc"),
        (fault("kind: underflow, at: 1, level: 3"), "is for fade and interference"),
        (fault("kind: fade, at: 1, flag: false"), "is for underflow and overflow"),
        (fault("kind: phase-step, at: 1, duration: 1"), "takes no time"),
        (fault("kind: overflow, at: 1, samples: 1, frames: 1"), "not both"),
        (["expect.coherense.min=1"], "did you mean coherence?"),
        (["expect.mse=0.1"], "(min, max)"),
        (["expect.mse={}"], "needs a limit"),
        (["expect.mse={min: 2, max: 1}"], "above max"),
    ],
)
def test_a_breach_is_named(overrides, words):
    with pytest.raises(InputError) as caught:
        load(None, overrides)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "overrides",
    [
        PLUTO,
        [*PLUTO, "air.carrier=5.8 GHz"],
        ["backend=model", "air.carrier=5.8 GHz", "policy.solver=sdp"],
        ["air.carrier=4 GHz", "air.guard=32", "policy.target_mse=1"],
        ["nodes.*.radio=ip:"],
        ["fc.listen=tcp://[::1]:65535"],
        nodes(map(str, range(256))),
        fault("kind: overflow, at: 0, node: fc, frames: 1, flag: false"),
        fault("kind: any, every: 1, count: 3, level: 10, duration: 1"),
    ],
)
def test_the_edge_of_a_rule_is_allowed(overrides):
    assert load(None, overrides) != load(None)


def test_the_step_rate_is_bounded_by_the_frame():
    most = Layout(load(None).air, 4).most_step_rate
    assert load(None, [f"air.step_rate={most}"]).air.step_rate == most
    with pytest.raises(InputError, match="steps a second"):
        load(None, [f"air.step_rate={most + 0.01}"])


def test_a_breach_points_at_the_key_that_is_written():
    with pytest.raises(InputError, match=r"line 4: air\.block"):
        loads("nodes: [{name: a}]\nair:\n  guard: 8\n  slot: 100")
