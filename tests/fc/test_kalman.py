import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as RealFilter
from hypothesis import given
from hypothesis import strategies as st

from fc.kalman import KalmanFilter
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
    for k, (estimate, mse) in enumerate(
        zip(*KalmanFilter(alpha, variance).update(y, a, noise), strict=True)
    ):
        real.predict()
        real.update(as_matrix(y[k])[:, :1], R=np.eye(2) * noise[k] / 2, H=as_matrix(a[k]))
        assert estimate == pytest.approx(complex(*real.x[:, 0]), abs=1e-9)
        assert mse == pytest.approx(np.trace(real.P))


def test_prediction_uses_the_size_of_a_complex_alpha():
    kalman = KalmanFilter(0.9j, 2.0)
    kalman.estimate, kalman.mse = 1 + 0j, 0.1
    assert kalman.predict(1) == ([0.9j], [pytest.approx(0.81 * 0.1 + 2 * 0.19)])


def test_the_stated_mse_stays_true_under_a_lasting_gain_error():
    rng, steps = np.random.default_rng(1), 60_000
    theta = GaussMarkov(0.99, 1.0, 5).take(0, steps)
    error = GaussMarkov(0.9, 0.15, 6).take(0, steps)
    y = (2 + error) * theta + 0.7 * complex_normal(rng, steps)

    def honesty(*allowance):
        kalman = KalmanFilter(0.99, 1.0)
        parts = [
            kalman.update(part, np.full(20, 2), 0.49, *allowance) for part in y.reshape(-1, 20)
        ]
        estimates, mses = (np.concatenate(x) for x in zip(*parts, strict=True))
        return np.mean(abs(estimates - theta) ** 2) / mses.mean()

    assert honesty(0.15, 0.9) == pytest.approx(1, abs=0.06)
    assert honesty() > 1.4
