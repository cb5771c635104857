"""What the plots of a track show."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import hil
from hil.report import write_report
from hil.runs.feed import Update
from hil.runs.views.plot import track_figure
from hil.runs.views.terms import Terms
from hil.runs.watch.history import History
from hil.runs.watch.picture import Picture


@pytest.mark.parametrize("real", [False, True])
def test_the_band_holds_the_truth_in_95_of_100_steps(simulate, real):
    run = simulate("backend=model", "steps=40000", f"process.real={real}")
    band = Terms.of(run.experiment).band(run.expected_mse)
    assert 0.94 < np.mean(abs((run.estimate - run.theta).real) < band) < 0.96


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    readings = 20 + np.sin(np.arange(2000) / 200)[:, None] + np.arange(4) / 10
    terms = {"process.unit": "$K", "process.interval": "1 min", "process.mean": 20}
    settings = terms | {"steps": None, "backend": "model", "process.alpha": 0.9999}
    return hil.run(overrides=settings, readings=readings, out=tmp_path_factory.mktemp("run"))


def test_readings_are_plotted_whole_in_their_own_unit_and_time(logged):
    whole, last, errors = track_figure(logged).axes
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("time (h)", "value ($K)")
    assert errors.get_ylabel() == "MSE ($K²)"
    lines = [line.get_xydata() for line in whole.lines if len(line.get_xdata())]
    np.testing.assert_allclose(lines[0][:, 0], np.arange(2000) / 60)
    readings = logged.reading_records(0, 2000)["readings"].real
    shown = np.transpose([line[:, 1] for line in lines])
    np.testing.assert_allclose(shown, np.column_stack([readings, logged.estimate.real]))
    assert last.get_xlim() == pytest.approx((1600 / 60, 1999 / 60))


def test_the_report_speaks_in_the_same_terms(logged):
    page = write_report([logged.folder]).read_text("utf-8")
    for words in ("Whole run ($K)", "sensor d", "MSE to wired", "Consistency", "Measured power"):
        assert words in page
    assert "imaginary" not in page


def test_the_live_view_keeps_a_whole_recorded_series_in_bounded_memory():
    history, terms = History(), Terms(True, True, True, "T", "K", 60.0)
    for first in range(0, 20000, 250):
        x = np.arange(first, first + 250, dtype=float).tolist()
        figures = (np.nan, 0.0, 1.0, [1.0])
        history.add(Update(["a"], first + 250, x, x, x, x, *figures, False, x, [x], terms))
    steps = np.array(history.track)[:, 0]
    np.testing.assert_array_equal(steps, np.arange(0, 20000, 4))
    figure = Figure()
    Picture(figure).draw(history)
    track = figure.axes[0]
    assert (track.get_title("left"), track.get_xlabel()) == ("T (K)", "time (days)")
