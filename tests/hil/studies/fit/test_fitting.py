import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from hil.studies.fit.estimate import Sharing, fit_readings
from hil.studies.fit.likelihood import Likelihood, Model
from testbed.inputs.readings import take_readings


def noises_of(fit):
    """In the units of `made_up`'s argument."""
    return fit.model.noises * fit.scale**2 / 9


@pytest.mark.parametrize("alpha", [-0.4, 0.9, 0.9999])
def test_the_likelihood_is_the_density_of_all_readings_at_once(made_up, alpha):
    readings = made_up(0, alpha, [0.1, 0.5, 0.02], 40, missing=0.4) - 21
    step, sensor = np.nonzero(np.isfinite(readings))

    def density(point):
        drive, noises = np.exp(point[1]), np.exp(point[2:])
        theta = drive / (1 - point[0] ** 2) * point[0] ** abs(step - step[:, None])
        return multivariate_normal(cov=theta + np.diag(noises[sensor])).logpdf(
            readings[step, sensor]
        )

    model = Model(alpha, 7.0, np.array([1.0, 3.0, 0.3]))
    point = np.r_[alpha, np.log(model.drive), np.log(model.noises)]
    value, gradient = Likelihood(readings).with_gradient(model)
    assert value == pytest.approx(density(point), rel=1e-9)
    assert gradient == pytest.approx(approx_fprime(point, density, 1e-7), rel=5e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("alpha", "noises", "missing"),
    [
        (0.99, [0.05], 0),
        (0.97, [0.1, 0.3], 0),
        (0.98, [0.5, 0.05, 0.3, 0.1], 0.3),
        (0.99, [3.0, 5.0], 0.1),
        (0.99999, [1e-4, 4e-4], 0),
    ],
)
def test_made_up_readings_give_their_model_back(made_up, seed, alpha, noises, missing):
    fit = fit_readings(made_up(seed, alpha, noises, 20000, missing))
    assert fit.model.alpha == pytest.approx(alpha, abs=0.005)
    assert noises_of(fit) == pytest.approx(noises, rel=0.2)
    assert np.diff(fit.biases) == pytest.approx(
        np.ones(len(noises) - 1), abs=0.1 * max(noises) ** 0.5
    )
    assert fit.consistency == pytest.approx(1, abs=0.03)
    assert (fit.sharing, fit.spikes.sum()) == (None, 0)
    if alpha < 0.999:
        assert fit.scale == pytest.approx(3, rel=0.15)
        assert fit.mean + fit.biases[0] == pytest.approx(20, abs=1)


@pytest.mark.parametrize("noises", [[0.05], [0.05, 0.2], [0.05, 0.2, 0.1]])
@pytest.mark.parametrize(("start", "rows", "size"), [(2000, 40, 40), (0, 1, 65), (900, 150, -1e6)])
def test_a_spike_changes_next_to_nothing(made_up, noises, start, rows, size):
    readings = made_up(1, 0.98, noises, 5000)
    calm = fit_readings(readings)
    readings[start : start + rows, 0] += size
    fit = fit_readings(readings)
    assert fit.spikes[start : start + rows, 0].all()
    assert not fit.spikes[:, 1:].any()
    assert fit.model.alpha == pytest.approx(calm.model.alpha, abs=0.002)
    assert noises_of(fit) == pytest.approx(noises_of(calm), rel=0.05)
    assert fit.run_consistency > fit.consistency


def test_drifting_errors_make_no_sensor_perfect(made_up):
    drift = lfilter([0.3 * np.sqrt(1 - 0.98**2)], [1, -0.98], made_up(2, 0, [1, 1], 8000) - 20, 0)
    white = np.random.default_rng(3).normal(size=(8000, 2)) * [0.002, 0.02]
    errors = (drift - drift.mean(axis=0)) / 3 + white
    fit = fit_readings(made_up(3, 0.9999, [0, 0], 8000) + errors)
    assert fit.sharing is Sharing.DRIFT
    assert 9 * noises_of(fit) == pytest.approx([np.var(errors @ [1, -1]) / 2] * 2, rel=0.05)
    assert 0.5 < fit.run_consistency < 2


def test_noises_far_below_the_quantitys_steps_are_shared(made_up):
    fit = fit_readings(made_up(0, 0.5, [0.0008, 0.0012], 2000))
    assert fit.sharing is Sharing.TOO_ALIKE
    assert noises_of(fit) == pytest.approx([0.001, 0.001], rel=0.1)


def test_a_coarsely_quantised_trend():
    rng = np.random.default_rng(0)
    truth = np.linspace(10, 30, 6000)[:, None]
    readings = np.round((truth + rng.normal(size=(6000, 2)) * 0.2) * 2) / 2
    fit = fit_readings(readings)
    assert 0.9999 < fit.model.alpha < 1
    assert (fit.mean, fit.scale) == pytest.approx((20, truth.std()), rel=0.01)
    assert 9 * noises_of(fit) == pytest.approx(np.var(readings - truth, axis=0), rel=0.2)
    assert not fit.spikes.any()


@pytest.mark.parametrize("column", ["temperature", "humidity"])
@pytest.mark.parametrize(("motes", "spoilt"), [("12", 0), ("34", 1)])
def test_the_motes(shared, column, motes, spoilt):
    path = shared / "data/sensors/suthaharan_single_hop.csv"
    readings, events = (
        take_readings(path, motes, None, c, "mote_id").values for c in (column, "label")
    )
    fit = fit_readings(readings)
    calm = readings[events.sum(axis=1) == 0]
    assert fit.sharing is Sharing.DRIFT
    assert fit.spikes[events[:, spoilt] == 1, spoilt].mean() > 0.6
    assert fit.scale == pytest.approx(calm.mean(axis=1).std(), rel=0.1)
    assert 9 * noises_of(fit) == pytest.approx([np.var(calm @ [1, -1]) / 2] * 2, rel=0.2)
    assert not fit.disagree
