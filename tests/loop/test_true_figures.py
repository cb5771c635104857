"""Runs whose figures could be plausible and false: slow links, fades, interference and gaps."""

import numpy as np
import pytest

import hil
from fc.allocation import min_mse_sum_power
from hil.runs.summary import summarise
from rigs.draws import try_draw
from testbed.recording import format as fmt
from testbed.usercode.objects import registered
from tests.helpers import SHARED_CLOCK, events, faults

STEADY = "simulator.clock_allan_deviation=1e-10"


@pytest.mark.parametrize(
    "changes",
    [
        "simulator.allowance=50ms",
        "simulator.allowance=50ms air.send=innovation",
        "simulator.allowance=9ms air.send=innovation air.sample_rate=10e6",
    ],
)
def test_a_slow_link_erases_nothing(simulate, changes):
    run = simulate(STEADY, "steps=4000", *changes.split())
    assert run.summary["erased_steps"] == 0 and run.summary["mse"] < 0.04
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.1)


def test_a_link_that_is_too_slow_for_the_reports_is_named(simulate):
    run = simulate(STEADY, "steps=1500", "simulator.allowance=0.2", "air.send=innovation")
    assert next(iter(run.summary["erased_by"])) == "slow_link"
    assert any("were erased" in text and "faster network" in text for text in run.warnings)


def test_a_fade_through_zero_is_no_slip(simulate):
    bench = ("nodes=null", "random_nodes.count=20", "random_nodes.power_limit=3000")
    fading = ("simulator.fading=rayleigh", "simulator.doppler=3", *SHARED_CLOCK)
    summary = simulate(*bench, *fading, "policy.total_power=300", "steps=6500").summary
    assert summary["locks_lost"] == summary["erased_steps"] == 0
    assert summary["mse_over_ideal"] < 1.3


def test_interference_is_judged_against_the_data(simulate):
    bench = ("nodes=null", "random_nodes.count=12", "random_nodes.distance=2")
    powers = ("random_nodes.power_limit=10000", "policy.total_power=10")
    jam = faults("kind: interference, at: 0.2, level: 12, duration: 0.2")
    run = simulate(*bench, *powers, jam, "steps=2500")
    during = (run.time > 0.21) & (run.time < 0.39)
    error = abs(run.estimate - run.theta) ** 2
    assert error[during].mean() == pytest.approx(run.expected_mse[during].mean(), rel=0.3)
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.15)
    assert len(events(run.folder, "interference")) == 1 and run.summary["locks_lost"] == 0
    assert sum("interference raises the noise" in text for text in run.warnings) == 1


class Stale:
    """Gives the gains that were best 0.1 s ago."""

    def __init__(self):
        self.past = []

    def __call__(self, net, request):
        gains = min_mse_sum_power(net, request.total_power, request.limits)
        self.past = [*self.past[-24:], gains]
        return self.past[0]


def test_a_still_channel_is_still_so_old_gains_cost_nothing(simulate):
    with registered(Stale) as name:
        run = simulate(f"policy.kind={name}", "steps=6000", *SHARED_CLOCK)
    ideal = simulate("backend=model", "steps=6000").summary["expected_mse"]
    assert run.summary["expected_mse"] == pytest.approx(ideal, rel=0.05)
    assert run.summary["ideal_mse"] == pytest.approx(ideal, rel=0.05)
    for channel in (run.channel, run.true_channel):
        turns = np.unwrap(np.angle(channel), axis=0) / (2 * np.pi)
        assert abs(np.polyfit(run.time, turns, 1)[0]).max() < 0.1


@pytest.mark.parametrize("send", ["reading", "innovation"])
def test_the_ideal_has_the_gaps_that_the_readings_have(simulate, tmp_path, send):
    readings = np.random.default_rng(0).normal(size=(1500, 2))
    readings[500:1000], readings[1200:, 0] = np.nan, np.nan
    rows = [f"{n},{a},{b}".replace("nan", "") for n, (a, b) in enumerate(readings)]
    (tmp_path / "gap.csv").write_text("\n".join(["step,a,b", *rows]))
    bench = (f"process.readings={tmp_path}/gap.csv", "nodes=[{name: a}, {name: b}]", "steps=null")
    air, model = (
        simulate(*bench, f"air.send={send}", f"backend={x}") for x in ("loopback", "model")
    )
    assert air.summary["ideal_mse"] == pytest.approx(model.summary["ideal_mse"], rel=0.02)
    assert model.summary["erased_by"] == {"no_readings": 500}
    assert list(air.summary["erased_by"]) == ["no_readings"]
    assert any("missing readings" in text for text in air.warnings)


@pytest.mark.filterwarnings("ignore:.*steps were erased")
def test_an_underflow_is_a_slip_however_late_its_flag_comes(tmp_path):
    trouble = [
        {"kind": "underflow", "at": at, "node": "a", "samples": samples}
        for at, samples in [(0.05, 11_000), (0.3, 60_000)]
    ]
    settings = {"seed": 2, "steps": 3000, "simulator.faults": trouble}
    run = hil.run(overrides=settings, capture=True, out=tmp_path / "live")
    assert list(run.summary["erased_by"]) == ["slip"]
    assert hil.replay(run, out=tmp_path / "again").summary["erased_by"] == run.summary["erased_by"]


def test_erased_steps_are_counted_by_their_cause(simulate, testbed):
    trouble = faults(
        "kind: underflow, at: 0.1, node: b, samples: 500",
        "kind: interference, at: 0.4, level: 25, duration: 0.1",
    )
    run = simulate(trouble, "steps=3500")
    causes, rate = run.summary["erased_by"], 3500 / run.summary["air_time"]
    assert list(causes) == ["interference", "slip"]
    assert sum(causes.values()) == run.summary["erased_steps"] == run.erased.sum()
    assert causes["interference"] == pytest.approx(0.1 * rate, rel=0.1)
    assert any("The leading cause was another signal" in text for text in run.warnings)
    testbed("report", run.folder)
    assert f"interference {causes['interference']}" in (run.folder / "report.html").read_text()
    (run.folder / fmt.ERASURES).unlink()
    assert summarise(run)["erased_by"] == {"unknown": run.erased.sum()}


def test_a_policy_that_spends_nothing_is_the_cause(simulate):
    run = simulate("policy.kind=min-total", "policy.target_mse=2", "steps=500")
    assert run.summary["erased_by"] == {"no_power": 500}


@pytest.mark.parametrize("seed", [2, 18, 43])
def test_a_draw_of_the_search_tracks_or_says_why(seed):
    outcome = try_draw(seed)
    assert outcome.verdict in ("tracks", "says why"), outcome
