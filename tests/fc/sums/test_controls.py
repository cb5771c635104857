"""The power controls, against what the air and a power meter make of their gains, and against a
general optimiser.
"""

import numpy as np
import pytest
from scipy.optimize import minimize

from fc.sums.controls import Control, Link, inversion, least_mse, truncated
from testbed.errors import InputError, UserCodeError
from testbed.experiment import load
from testbed.frame import Layout
from testbed.subcarriers import Subcarriers
from testbed.usercode.objects import registered

LIMITS = np.array([150.0, 40.0, 900.0, 150.0])
COUNT = 32  # subcarriers
SIZES = np.array([1.0, 0.0, 0.5, 1.0])


def control_for(*settings, warn=None):
    limits = [f"nodes.{name}.power_limit={x}" for name, x in zip("abcd", LIMITS, strict=True)]
    experiment = load(None, [*settings, *limits])
    grid = Subcarriers(experiment, Layout(experiment.air, 4))
    return Control(experiment, grid, warn), grid


def own(function, warn=None):
    with registered(function) as name:
        return control_for(f"sums.control={name}", warn=warn)[0]


def rayleigh(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def error(link, gains, level):
    """The MSE of unrelated vectors on the subcarriers in use, from its definition."""
    used = np.broadcast_to(level, link.channel.shape[1]) > 0
    level = np.broadcast_to(level, used.shape)[used]
    misses = (link.channel * gains)[:, used] / level - link.sizes[:, None]
    return np.mean((abs(misses) ** 2).sum(axis=0) + link.noise / level**2)


@pytest.mark.parametrize("seed", range(5))
def test_inversion_adds_the_vectors_exactly_with_the_weakest_node_at_its_limit(seed):
    rng = np.random.default_rng(seed)
    link = Link(rayleigh(rng, 4, COUNT), 10 ** rng.uniform(-2, 2, 4), LIMITS, 0.25)
    gains, levels = inversion(link)
    assert np.count_nonzero(levels) > COUNT / 2
    assert link.channel * gains == pytest.approx(np.outer(link.sizes, levels))
    assert ((abs(gains) ** 2).sum(axis=1) / LIMITS).max() == pytest.approx(1)


@pytest.mark.parametrize("packing", ["real", "complex"])
@pytest.mark.parametrize("name", ["inversion", "least-mse", "truncated"])
def test_the_limits_keep_the_busiest_node_just_below_its_power_limit(name, packing):
    rng, chosen = np.random.default_rng(0), [f"sums.control={name}", "sums.options.threshold=0.5"]
    control, grid = control_for(f"sums.packing={packing}", *chosen)
    gains, levels = control.plan(rayleigh(rng, 4, COUNT), rng.uniform(0.5, 1, 4), 1.0)
    used = np.concatenate([grid.cells(frame, levels > 0) for frame in range(61)]) % COUNT
    per_cell = abs(gains[:, used]) ** 2 * (2 if packing == "complex" else 1)
    assert 0.95 < (per_cell.sum(axis=1) / (61 * grid.data_slots) / LIMITS).max() < 1


@pytest.mark.parametrize("control", [inversion, least_mse])
def test_a_deep_notch_is_left_out_and_costs_the_other_subcarriers_nothing(control):
    link = Link(np.ones((4, COUNT), complex), np.ones(4), LIMITS, 1e-9)
    flat = control(link)[1]
    link.channel[2, 5] = 0
    gains, levels = control(link)
    assert flat.all() and np.flatnonzero(levels == 0).tolist() == [5]
    assert np.isfinite(gains).all() and not gains[:, 5].any()
    assert levels[0] == pytest.approx(flat[0] * np.sqrt(COUNT / (COUNT - 1)))


@pytest.mark.parametrize("control", [inversion, least_mse, lambda link: truncated(link, 0.3)])
def test_a_node_with_a_vector_of_zeros_is_silent_and_limits_nothing(control):
    link = Link(rayleigh(np.random.default_rng(0), 4, COUNT), SIZES, LIMITS, 0.25)
    heard = control(link)[1]
    link.channel[1] = 0
    gains, unheard = control(link)
    assert np.array_equal(unheard, heard) and not gains[1].any()


def test_a_channel_of_zero_stops_inversion_and_only_leaves_its_node_out_of_the_others():
    link = Link(np.outer([0, 1, 1, 1j], np.ones(COUNT)), np.ones(4), LIMITS, 1e-6)
    assert not inversion(link)[1].any()
    for gains, levels in (least_mse(link), truncated(link, 0)):
        assert error(link, gains, levels) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("threshold", [0.2, 1.0])
def test_truncation_has_the_error_of_the_formula(threshold):
    rng = np.random.default_rng(0)
    link = Link(rayleigh(rng, 4, COUNT), rng.uniform(0.5, 2, 4), LIMITS, 0.25)
    levels, lost = [], 0.0
    for channel, size, limit in zip(*link[:3], strict=True):
        kept = [abs(h) for h in channel if abs(h) >= threshold]
        levels.append(np.sqrt(limit / sum(h**-2 for h in kept)) / size)
        lost += size**2 * (1 - len(kept) / COUNT)
    assert error(link, *truncated(link, threshold)) == pytest.approx(lost + 0.25 / min(levels) ** 2)


def test_with_every_channel_under_the_threshold_no_node_sends():
    link = Link(np.full((4, COUNT), 0.1 + 0j), np.ones(4), LIMITS, 0.25)
    gains, levels = truncated(link, 5.0)
    assert not gains.any() and error(link, gains, levels) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_no_general_optimiser_beats_least_mse_on_flat_channels(seed):
    """The optimiser chooses the level and each node's gain on each of two subcarriers freely."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(1, 6)
    channel = rayleigh(rng, nodes, 1) * np.ones(2)
    link = Link(channel, rng.uniform(0.2, 2, nodes), 10 ** rng.uniform(-1, 2, nodes), 0.25)

    def gains_of(x):
        return x[1:].reshape(nodes, 4).view(complex) * np.sqrt(link.limits)[:, None]

    room = {"type": "ineq", "fun": lambda x: 1 - (x[1:].reshape(nodes, 4) ** 2).sum(axis=1)}
    found = minimize(
        lambda x: error(link, gains_of(x), np.exp(x[0])),
        np.r_[0, (0.5 * channel.conj() / abs(channel)).view(float).ravel()],
        constraints=room,
        options={"maxiter": 500, "ftol": 1e-10},
    )
    gains, levels = least_mse(link)
    assert ((abs(gains) ** 2).sum(axis=1) <= link.limits * (1 + 1e-9)).all()
    assert error(link, gains, levels) == pytest.approx(found.fun, rel=1e-4)


def test_a_users_control_works_in_the_vectors_own_units_and_may_divide_by_an_absent_node():
    def mine(link):
        assert link.sizes == pytest.approx(1e-30 * SIZES) and link.noise == 0.25
        reach = np.sqrt(link.limits / (abs(link.channel) ** -2).sum(axis=1))
        level = 1 / (link.sizes / reach).max()
        return level * link.sizes[:, None] / link.channel, level

    channel = np.outer([1, 0, 2j, 0.3], np.ones(COUNT))
    found, built_in = (x.plan(channel, SIZES, 1e-30) for x in (own(mine), control_for()[0]))
    assert found.gains == pytest.approx(built_in.gains)
    assert found.levels == pytest.approx(built_in.levels)


def test_gains_above_a_limit_are_scaled_down_with_one_warning():
    events = []
    control = own(
        lambda link: (np.sqrt(link.limits / COUNT)[:, None] * [[1], [9], [2], [0.5]], 1),
        events.append,
    )
    for _ in range(2):
        gains = control.plan(np.ones((4, COUNT), complex), SIZES, 1.0).gains
    powers = (abs(gains) ** 2).sum(axis=1) * 30 / 32 / 0.97
    assert powers == pytest.approx(LIMITS * [1, 0, 1, 0.25])
    assert [(x.code, x.node) for x in events] == [("control_over_limit", "c")]
    assert "6 dB above" in events[0].text


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, r"must return \(gains, level\), and gave None"),
        (np.ones((2, COUNT)), "must return"),
        ((np.ones(4), 1), r"gains has the shape \[4\], and must be \[4, 32\]"),
        ((1, np.ones((4, COUNT))), r"gains has the shape \[\]"),
        ((np.ones((4, COUNT)), np.ones(4)), r"level has the shape \[4\]"),
        ((np.full((4, COUNT), np.nan), 1), r"gains\[0, 0\] is \(nan"),
        ((np.ones((4, COUNT)), "high"), "level must hold numbers"),
        ((np.ones((4, COUNT)), -1), "0 or more, and is -1"),
        ((np.ones((4, COUNT)), 1j), "must be real"),
        ((np.ones((4, COUNT)), np.inf), "and is inf"),
        ((np.ones((4, COUNT)), 1e-300), "out of all proportion"),
    ],
)
def test_an_answer_that_makes_no_sense_is_named_with_the_controls_line(answer, message):
    with pytest.raises(UserCodeError, match=rf"test_controls.py, line \d+: .*{message}"):
        own(lambda link: answer).plan(np.ones((4, COUNT), complex), SIZES, 1.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["sums.control=least_mse"], "least-mse"),
        (["sums.control=truncated"], "needs sums.options.threshold"),
        (["sums.control=truncated", "sums.options.treshold=1"], "only threshold, and not"),
        (["sums.control=truncated", "sums.options.threshold=-1"], "a number from 0"),
        (["sums.control=truncated", "sums.options.threshold=low"], "a number from 0"),
        (["sums.nmse_limit=24"], "sums.nmse_limit"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load(None, settings)
