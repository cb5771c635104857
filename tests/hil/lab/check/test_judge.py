"""The judging, on made-up findings."""

import math
import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from hil.lab.check.findings import DelayCost, Findings, HostLink, NodeFindings, Radio, Stability
from hil.lab.check.judge import judge
from hil.lab.check.recommend import as_overrides
from hil.lab.check.stability import phase_error
from hil.lab.check.table import table
from testbed.experiment import loads, override

BENCH = loads("nodes: [{name: a}, {name: b}, {name: 'back door'}]")
UNLOCKED = {"locked": 0.0, "clock": None, "offset": None}
UNHEARD = UNLOCKED | {"pilot_snr": None, "amplitude": None}


def clock(allan, bound="about"):
    return Stability(allan_deviation=allan, bound=bound)


def delay_costs(nodes):
    """What equally strong nodes with these clocks lose by theory, or nothing without a clock."""
    if not all(node.clock for node in nodes):
        return []
    costs = []
    for delay in [k / 1000 for k in range(301)]:
        errors = [phase_error(node.clock.allan_deviation, 915e6, delay) for node in nodes]
        kept = [math.exp(-error / 2) for error in errors]
        coherence = (sum(kept) ** 2 + sum(1 - x**2 for x in kept)) / len(kept) ** 2
        costs.append(DelayCost(delay, 1 - coherence))
    return costs


def found(a=None, b=None, every=None, **whole):
    """A healthy bench whose levels differ by 12 dB, with changes."""
    nodes = []
    for name, snr, own in zip(BENCH.names, (37.0, 31.0, 25.0), (a, b, None), strict=True):
        node = NodeFindings(
            name=name,
            amplitude=1.7 * 10 ** (snr / 20),
            pilot_snr=snr,
            offset=1e4,
            clock=clock(1e-9),
            locked=1.0,
        )
        nodes.append(replace(node, **((every or {}) | (own or {}))))
    healthy = Findings(
        nodes=nodes, air_time=5.0, noise=40.0, peak=350.0, delay=0.022, coherence=0.96
    )
    return replace(
        healthy, **({"fc_clock": clock(1e-9), "delay_costs": delay_costs(nodes)} | whole)
    )


def failures(findings):
    return [f"{row.check} {row.subject}".strip() for row in judge(BENCH, findings).failures]


def test_a_healthy_bench_is_left_as_it_is():
    verdict = judge(BENCH, found())
    assert {row.status for row in verdict.rows} == {"ok"}
    assert verdict.recommended.shared_clock == "not needed"
    assert override(BENCH, as_overrides(BENCH, verdict.recommended)) == BENCH


@pytest.mark.parametrize(
    "findings",
    [
        found(a={"underflows": 3, "lost_locks": 3}, erased=0.05),
        found(every={"underflows": 8, "lost_locks": 4, "locked": 0.9}, erased=0.12),
        found(b={"pilot_snr": 17.0}),
        found(every={"clock": clock(3e-9)}, coherence=0.75),
        found(peak=2047.0, clipped=1e-4),
        found(noise=1.2, peak=30.0),
        found(delay=0.08),
        found(interference=20.0),
        found(warnings=["old firmware"]),
    ],
)
def test_what_a_run_survives_is_advice(findings):
    rows = judge(BENCH, findings).rows
    assert not failures(findings)
    assert any(row.status == "advice" and row.cure for row in rows)


def link(**figures):
    """The link to the host of node b."""
    usual = {"probes": 200, "round_trip": 1e-3, "jitter": 1e-3}
    return [HostLink(address="tcp://pi:1", nodes=["b"], **usual | figures)]


@pytest.mark.parametrize(
    ("figures", "status"),
    [
        ({}, "ok"),
        ({"round_trip": 0.03}, "advice"),
        ({"held_up": 4}, "advice"),
        ({"probes": 10, "held_up": 2}, "advice"),
        ({"probes": 40, "held_up": 14}, "FAIL"),
        ({"dropouts": 1}, "FAIL"),
        ({"round_trip": 0.5}, "FAIL"),
        ({"probes": 0, "round_trip": None}, "-"),
    ],
)
def test_each_host_has_a_row(figures, status):
    (row,) = [x for x in judge(BENCH, found(hosts=link(**figures))).rows if x.check == "host"]
    assert (row.subject, row.status) == ("tcp://pi:1", status)
    assert bool(row.cure) == (status in ("advice", "FAIL"))


POOR = ["clock node a", "clock node b", "clock node back door"]


@pytest.mark.parametrize(
    ("findings", "expected"),
    [
        (found(b=UNHEARD), ["signal node b"]),
        (found(b={"pilot_snr": 12.0, "clock": clock(2e-8)}), ["signal node b"]),
        (found(b=UNLOCKED | {"pilot_snr": 15.0}), ["signal node b"]),
        (found(a={"pilot_snr": 60.0}, b=UNLOCKED), ["signal node b"]),
        (found(a={"clipped": 0.2}, b=UNHEARD), ["receiver"]),
        (found(every=UNLOCKED, clipped=0.03), ["receiver"]),
        (found(b={"clock": clock(1e-8)}), ["clock node b"]),
        (found(every={"clock": clock(1e-8)}), POOR),
        (found(every=UNLOCKED, delay=None, coherence=None, fc_clock=None), POOR),
        (found(b=UNLOCKED | {"lost_locks": 30}, overflows=1, erased=0.6), ["clock node b"]),
        (found(a=UNLOCKED, b={"clock": clock(1e-8)}), ["clock node a"]),
        (found(every=UNHEARD | {"underflows": 90}), ["streaming"]),
        (found(every=UNLOCKED, overflows=40), ["streaming"]),
        (found(every={"locked": 0.4, "lost_locks": 25}, erased=0.7), ["streaming"]),
        (found(every={"locked": 0.8, "lost_locks": 15}, erased=0.5), ["streaming"]),
        (Findings(radios=[Radio(label="node b", error="Plug it in")]), ["radio node b"]),
        (
            found(b=UNHEARD | {"stalls": 30}, hosts=link(dropouts=9), erased=0.5),
            ["host tcp://pi:1"],
        ),
        (found(a=UNHEARD, hosts=link(dropouts=1)), ["host tcp://pi:1", "signal node a"]),
        (Findings(error="the radio is busy"), ["streaming"]),
    ],
)
def test_each_fault_gets_its_own_diagnosis_and_a_cure(findings, expected):
    assert failures(findings) == expected
    assert all(row.cure for row in judge(BENCH, findings).failures)


def test_a_wild_clock_gets_no_weaker_node_advice():
    rows = judge(BENCH, found(a=UNLOCKED, b={"clock": clock(4e-9)})).rows
    assert [row.status for row in rows if row.check == "clock"] == ["FAIL", "-", "ok", "ok"]


@pytest.mark.parametrize(
    ("allan", "said"), [(3e-10, "not needed"), (3e-9, "would help"), (1e-8, "needed")]
)
def test_when_a_shared_clock_is_needed(allan, said):
    assert judge(BENCH, found(every={"clock": clock(allan)})).recommended.shared_clock == said


@pytest.mark.parametrize(("locked", "said"), [(1.0, "not needed"), (0.3, "needed")])
def test_a_lone_node_needs_a_clock_only_good_enough_to_hold_its_lock(locked, said):
    findings = found(every={"clock": clock(1e-8), "locked": locked}, fc_clock=clock(1e-8))
    verdict = judge(loads("nodes: [{name: a}]"), replace(findings, nodes=findings.nodes[:1]))
    assert verdict.recommended.shared_clock == said
    assert [row.check for row in verdict.failures] == ([] if locked == 1 else ["clock"])


def test_the_recommendation_can_be_pasted():
    findings = found(
        a={"pilot_snr": 77.0, "amplitude": 12000.0, "clipped": 0.2},
        b={"pilot_snr": 18.0, "amplitude": 13.0},
    )
    words = shlex.split(table(BENCH, judge(BENCH, findings)).splitlines()[-1])
    assert set(words[::2]) == {"--set"}
    cured = override(BENCH, words[1::2])
    assert [node.tx_gain for node in cured.nodes] == [-47, -2, -10]
    assert cured.fc.rx_gain == 50


def test_a_slow_host_gets_longer_blocks_and_a_lower_rate():
    fast = override(BENCH, ["air.sample_rate=8 MHz", "air.block=1024"])
    advice = judge(fast, found(overflows=100, erased=0.9)).recommended
    assert (advice.block, advice.sample_rate) == (8192, 1e6)


@given(
    st.lists(st.none() | st.floats(-10, 100), min_size=2, max_size=2),
    st.floats(0, 2000),
    st.floats(0, 1),
    st.integers(0, 100),
)
def test_recommendations_are_always_valid_settings(snrs, noise, share, overflows):
    a, b = ({"pilot_snr": x, "amplitude": x and 10 ** (x / 20), "locked": share} for x in snrs)
    verdict = judge(BENCH, found(a, b, noise=noise, clipped=share / 100, overflows=overflows))
    cured = override(BENCH, as_overrides(BENCH, verdict.recommended))
    assert -1 <= cured.fc.rx_gain <= 73


@pytest.mark.parametrize(
    "block, block_time, advised",
    [
        (4096, 1.3e-3, (4096, 4)),
        (2048, 1.3e-3, (2048, 4)),
        (1024, 1.3e-3, (2048, 4)),
        (1024, 0.3e-3, (1024, 6)),
        (4096, 3.5e-3, (8192, 4)),
    ],
)
def test_the_block_and_the_queue_follow_from_the_radios_times(block, block_time, advised):
    radios = [Radio(label=x, attribute_time=5e-4, block_time=block_time) for x in ("fc", "a")]
    bench = override(BENCH, [f"air.block={block}"])
    verdict = judge(bench, found(radios=radios, overflows=int(block_time > block / 1e6)))
    air = override(bench, as_overrides(bench, verdict.recommended)).air
    assert (air.block, air.tx_buffers) == advised
    statuses = {row.status for row in verdict.rows if row.check == "transfers"}
    assert ("advice" in statuses) == (advised != (block, 4))
    assert f"0.50 ms an attribute, {block_time * 1e3:.2f} ms a block" in table(bench, verdict)


def test_the_nodes_of_one_radio_are_advised_one_gain_and_told_of_their_share():
    bench = override(BENCH, ["air.share_radios=true", "nodes.a.radio=A", "nodes.b.radio=A"])
    weak = {"share_of": 2, "amplitude": 10.0}
    verdict = judge(bench, found(a=weak | {"pilot_snr": 16.0}, b=weak | {"pilot_snr": 21.0}))
    advised = override(bench, as_overrides(bench, verdict.recommended))
    assert [node.tx_gain for node in advised.nodes] == [0, 0, -10]
    row = next(row for row in verdict.rows if (row.check, row.subject) == ("signal", "node a"))
    assert "1/2 of its radio" in row.found and "6 dB more" in row.cure


def test_drawn_nodes_are_advised_through_their_radios():
    dealt = "random_nodes: {count: 3, radios: [{radio: A}, {radio: B}]}\nair: {share_radios: true}"
    bench, findings = loads(dealt), found(b={"pilot_snr": 18.0})
    findings.nodes = [replace(x, name=f"n{i + 1}") for i, x in enumerate(findings.nodes)]
    advised = override(bench, as_overrides(bench, judge(bench, findings).recommended))
    assert [node.tx_gain for node in advised.nodes] == [-10, -2, -10]


def test_a_radios_own_clock_is_neither_praised_nor_blamed():
    own = {"on_fc_radio": True, "clock": None}
    for findings in (found(every=own, fc_clock=None), found(every=own | UNLOCKED, fc_clock=None)):
        verdict = judge(BENCH, findings)
        assert [row.status for row in verdict.rows if row.check == "clock"] == ["-"] * 3
        assert verdict.recommended.shared_clock == "not known"


def test_both_directions_load_the_usb_of_a_radio_that_has_both():
    def statuses(both_ways):
        times = {"attribute_time": 5e-4, "block_time": 1.7e-3, "both_ways": both_ways}
        verdict = judge(BENCH, found(radios=[Radio(label=x, **times) for x in ("fc", "nodes")]))
        return [row.status for row in verdict.rows if row.check == "transfers"]

    assert (statuses(False), statuses(True)) == (["ok"] * 2, ["advice"] * 2)
