from itertools import combinations, product

import numpy as np
import pytest

from hil import plotting
from hil.studies.series.journal import Outcome
from hil.studies.sweep import curves as curves_module
from hil.studies.sweep import plot
from hil.studies.sweep.figure_options import Choices
from hil.studies.sweep.grid import make_grid
from hil.studies.sweep.metrics import Scores
from hil.studies.sweep.plot import Styles

KINDS = "policy.kind=sum-power,equal-aligned,equal-limits"


def swept(vary, spread=0.01, **facts):
    """The MSE is 1 over the power, give or take `spread` of it, and the ideal is half of that."""
    grid, outcomes = make_grid(None, vary, 2, []), {}
    for point, seed in grid.runs():
        power = grid.points[point].experiment.policy.total_power
        figures = {"mse": (1 + spread * (-1) ** seed) / power, "ideal_mse": 0.5 / power}
        figures["erased_fraction"] = figures["mse"] / 2
        figures["total_power_dbm"] = 10 * np.log10(power)
        outcomes[point, seed] = Outcome(point, seed, figures, facts=facts)
    return grid, outcomes


def curves_of(grid, outcomes, figure, x=None, **words):
    return curves_module.curves_of(grid, outcomes, figure, Choices(x=x, **words))


def drawn(curves, notes=()):
    with plotting.style():
        figure = plot.draw(curves, notes)
        figure.draw_without_rendering()
    return figure


def test_the_ideal_is_a_line_and_the_results_are_points_against_the_key_that_moves_x():
    grid, outcomes = swept([KINDS, "process.alpha=0.5,0.9", "policy.total_power=100,1,10"])
    curves = curves_of(grid, outcomes, "mse", "total_power_dbm")
    assert (curves.keys, len(curves.curves)) == (["policy.kind", "process.alpha"], 6)
    lines = [x for x in drawn(curves).axes[0].lines if x.get_marker() not in ("_", "1")]
    assert len(lines) == 12
    for line in lines:
        is_ideal = line.get_linestyle() != "None"
        assert bool(line.get_marker()) != is_ideal
        assert line.get_xdata() == pytest.approx([0, 10, 20])
        assert line.get_ydata() == pytest.approx(np.array([1, 0.1, 0.01]) / (1 + is_ideal))


def test_nothing_meets_or_leaves_the_figure():
    grid, outcomes = swept(["policy.total_power=1,10,100", KINDS, "steps=1,2"], spread=0.5)
    figure = drawn(curves_of(grid, outcomes, "mse"), ["a long warning " * 30] * 8)
    (axes,) = figure.axes
    boxes = [x.get_tightbbox() for x in (axes, *figure.legends, *figure.texts)]
    assert len(boxes) == 5 and figure.get_figwidth() == 3.5
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    ends = np.array([bar for bars in axes.collections for bar in bars.get_segments()])[..., 1]
    assert axes.get_yscale() == "log" and ends.size == 36
    assert axes.get_ylim()[0] < ends.min() and ends.max() < axes.get_ylim()[1]
    assert "the interval goes lower" in [text.get_text() for text in figure.legends[-1].texts]


def test_a_users_own_figure_may_lie_below_zero():
    grid = make_grid(None, ["policy.total_power=1,2"], 2, [], {"bias": len})
    digests = {"bias": grid.metrics[0].digest}
    outcomes = {
        (point, seed): Outcome(point, seed, scores=Scores({"bias": -1 + 0.01 * seed}, digests))
        for point, seed in grid.runs()
    }
    (axes,) = drawn(curves_of(grid, outcomes, "bias")).axes
    ends = np.array([bar for bars in axes.collections for bar in bars.get_segments()])[..., 1]
    half = 12.706 * 0.005  # Student's t for two seeds, times the standard error
    assert ends == pytest.approx(np.tile([-0.985 - half, -0.985 + half], (2, 1)), abs=1e-4)


@pytest.mark.parametrize("name", ["mse", "erased_fraction"])
def test_an_mse_or_a_share_is_never_drawn_below_zero(name):
    figure = drawn(curves_of(*swept(["policy.total_power=1,2"], spread=0.5), name))
    (axes,) = figure.axes
    ends = np.array([bar for bars in axes.collections for bar in bars.get_segments()])[..., 1]
    assert axes.get_yscale() == "linear" and ends.min() == 0
    assert "the interval goes lower" in [text.get_text() for text in figure.legends[-1].texts]


@pytest.mark.parametrize("sizes", [(7,), (4, 3), (1, 5, 2), (2, 2, 2, 2)])
def test_each_key_has_its_own_look_and_no_curve_can_hide_another(sizes):
    curves = list(product(*("abcdefg"[:size] for size in sizes)))
    styles = Styles("wxyz"[: len(sizes)], curves)
    looks = [styles.of(k) for k in range(len(curves))]
    kinds = {(x["marker"], x.get("fillstyle"), x["linestyle"], x["color"]) for x in looks}
    assert len(kinds) == len(curves)
    assert (np.diff([x["markersize"] for x in looks]) < 0).all()
    owned = [set(legend["a" if "a" in legend else "a, a"]) for legend in styles.legends.values()]
    assert not any(a & b for a, b in combinations(owned, 2))


@pytest.mark.parametrize(("simulated", "word"), [(True, "simul"), (None, "simul"), (False, "meas")])
def test_the_figure_says_what_its_numbers_rest_on(simulated, word):
    facts = {"simulated": simulated, "ideal_source": "estimated", "full_scale_assumed": True}
    grid, outcomes = swept(["policy.total_power=1,10"], **facts)
    plain, in_dbm = (curves_of(grid, outcomes, "mse", x) for x in (None, "total_power_dbm"))
    assert word in plain.title and "estimated" in plain.ideal_name
    assert "full_scale" in in_dbm.title and "full_scale" not in plain.title


def test_warnings_are_on_the_png_and_not_on_the_pdf(tmp_path):
    curves = curves_of(*swept([]), "mse")
    plot.plot_sweep(tmp_path / "a.png", curves)
    plot.plot_sweep(tmp_path / "b.png", curves, ["it misleads"])
    assert (tmp_path / "a.pdf").read_bytes() == (tmp_path / "b.pdf").read_bytes()
    assert (tmp_path / "a.png").read_bytes() != (tmp_path / "b.png").read_bytes()


def test_labels_and_a_title_replace_the_words_and_the_png_still_says_simulated():
    grid, outcomes = swept(["policy.total_power=1,10", KINDS])
    labels = {"mse": "Error", "policy.total_power": r"$P_\mathrm{max}$", "policy.kind": ""}
    labels |= {"sum-power": "Optimal", "ideal": "Theory", "mean, 95% interval": ""}
    curves = curves_of(grid, outcomes, "mse", labels=labels, title="Four nodes")
    figure = drawn(curves)
    (axes,), (kinds, marks) = figure.axes, figure.legends
    assert (axes.get_ylabel(), axes.get_title("left")) == ("Error", "Four nodes")
    assert axes.get_xlabel() == labels["policy.total_power"] and axes.xaxis.label.get_parse_math()
    assert [x.get_text() for x in kinds.texts] == ["Optimal", "equal-aligned", "equal-limits"]
    assert (kinds.get_title().get_text(), [x.get_text() for x in marks.texts]) == ("", ["Theory"])
    assert "simulated" in figure.texts[0].get_text()
    assert not plot.draw(curves, for_print=True).texts
