"""What the type and the mask of a program's array mean."""

import numpy as np
import pytest

import hil
from testbed.errors import InputError


def run(tmp_path, **given):
    return hil.run(None, {"steps": None}, backend="model", out=tmp_path / "run", **given)


@pytest.mark.parametrize("kind", [float, complex])
def test_zeros_are_a_process_of_their_own_type(tmp_path, kind):
    result = run(tmp_path, source=np.zeros(4000, kind))
    assert result.experiment.process.real == (kind is float)
    assert np.mean(abs(result.received) ** 2 / result.noise_variance) == pytest.approx(1, abs=0.1)
    imaginary_share = np.mean(result.estimate.imag**2) / np.mean(abs(result.estimate) ** 2)
    assert imaginary_share == pytest.approx(0.5 if kind is complex else 0, abs=0.05)


@pytest.mark.parametrize("kind", [int, complex])
def test_readings_keep_their_type_and_a_masked_one_is_missing(tmp_path, kind):
    readings = np.ma.masked_equal(np.arange(200).reshape(50, 4) % 7, 3).astype(kind)
    result = run(tmp_path, readings=readings)
    assert result.experiment.process.real == (kind is int)
    assert np.array_equal(np.isnan(result.readings), readings.mask)


def test_a_masked_source_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"source\[3\] is masked"):
        run(tmp_path, source=np.ma.masked_equal(np.arange(50.0), 3))


class MaskedEstimator:
    def update(self, received, gain, noise):
        return np.ma.array(received, mask=True), noise


@pytest.mark.parametrize(
    "code",
    [
        {"policy": lambda net, request: np.ma.masked_equal([1, 0, 1, 1], 0)},
        {"estimator": MaskedEstimator()},
    ],
)
def test_masked_answers_of_the_users_code_are_refused(tmp_path, code):
    with pytest.raises(InputError, match="finite"):
        run(tmp_path, source=np.zeros(50), **code)
