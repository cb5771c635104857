import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as RealFilter
from hypothesis import given
from hypothesis import strategies as st

from fc.kalman import KalmanFilter, Measurement, allow_for_jump, predict, update, update_with_drift
from testbed.model import GaussMarkov
from testbed.seeds import complex_normal


def as_matrix(z):
    return np.array([[z.real, -z.imag], [z.imag, z.real]])


@given(st.complex_numbers(max_magnitude=0.999), st.floats(0.01, 100), st.integers(0, 2**32))
def test_agrees_with_filterpy_on_the_equivalent_real_system(alpha, variance, seed):
    rng = np.random.default_rng(seed)
    y, a, noise = complex_normal(rng, 20), 3 * complex_normal(rng, 20), rng.uniform(0.01, 2, 20)
    a[7] = 0
    real = RealFilter(dim_x=2, dim_z=2)
    real.F, real.P = as_matrix(alpha), np.eye(2) * variance / 2
    real.Q = np.eye(2) * variance * (1 - abs(alpha) ** 2) / 2
    filtered = KalmanFilter(alpha, variance).take(Measurement(y, a, noise, np.zeros(20)))
    for k, (estimate, mse) in enumerate(zip(filtered.estimates, filtered.mses, strict=True)):
        real.predict()
        real.update(as_matrix(y[k])[:, :1], R=np.eye(2) * noise[k] / 2, H=as_matrix(a[k]))
        assert estimate == pytest.approx(complex(*real.x[:, 0]), abs=1e-9)
        assert mse == pytest.approx(np.trace(real.P))


def test_prediction_uses_the_size_of_a_complex_alpha():
    assert predict(1 + 0j, 0.1, 0.9j, 0.38) == pytest.approx((0.9j, 0.81 * 0.1 + 0.38))


@given(st.floats(1e-3, 10), st.floats(1e-3, 10), st.integers(0, 2**32))
def test_with_no_drift_the_extension_is_the_papers_update(mse, noise, seed):
    estimate, y, a = complex_normal(np.random.default_rng(seed), 3)
    plain = update(estimate, mse, y, a, noise)
    assert update_with_drift(estimate, mse, 0.0, y, a, noise, 0.0) == pytest.approx((*plain, 0))


@given(st.floats(1e-3, 10), st.floats(1e-3, 10), st.integers(0, 2**32))
def test_a_drift_that_is_new_in_this_step_is_only_more_noise(noise, drift, seed):
    estimate, y, a = complex_normal(np.random.default_rng(seed), 3)
    extended = update_with_drift(estimate, 0.5, 0.0, y, a, noise, drift)
    assert extended[:2] == pytest.approx(update(estimate, 0.5, y, a, noise + drift))


def test_the_filter_that_follows_jumps_is_the_papers_until_one_comes():
    rng, steps = np.random.default_rng(2), 2000
    theta = GaussMarkov(0.99, 1.0, 5).take(0, steps) + 30 * (np.arange(steps) >= 1990)
    ones = np.ones(steps)
    measured = Measurement(theta + complex_normal(rng, steps), ones + 0j, ones, 0 * ones)
    plain, extended = (KalmanFilter(0.99, 1.0, jumps).take(measured) for jumps in (False, True))
    assert np.array_equal(plain.estimates[:1990], extended.estimates[:1990])
    assert (
        abs(extended.estimates[1990] - theta[1990]) < 3 < abs(plain.estimates[1990] - theta[1990])
    )
    assert allow_for_jump(0.1, 3 + 0j, 1.0) == 0.1


def test_the_stated_mse_stays_true_under_a_lasting_gain_error():
    rng, steps = np.random.default_rng(1), 60_000
    theta = GaussMarkov(0.99, 1.0, 5).take(0, steps)
    error = GaussMarkov(0.9, 0.15, 6).take(0, steps)
    y = (2 + error) * theta + 0.7 * complex_normal(rng, steps)

    def honesty(drift=0.0, persistence=0.0):
        ones = np.ones(steps)
        measured = Measurement(y, 2 * ones + 0j, 0.49 * ones, drift * ones)
        estimates, mses, *_ = KalmanFilter(0.99, 1.0).take(measured, persistence)
        return np.mean(abs(estimates - theta) ** 2) / mses.mean()

    assert honesty(0.15, 0.9) == pytest.approx(1, abs=0.06)
    assert honesty() > 1.4
