import numpy as np
import pytest

from fc.allocation import Network, filtered_mse, power
from testbed.errors import InputError

GOOD = {"channel": [1, 2j], "sensor_noise": [0.1, 0.2], "fc_noise": 0.5}


def test_mse_and_power_match_a_simulation_with_channel_error():
    rng = np.random.default_rng(0)

    def normal(variance, columns):
        return rng.normal(size=(200_000, 2 * columns)).view(complex) * np.sqrt(variance / 2)

    net = Network([0.5, 0.3j], [0.4, 0.1], 0.5, signal_variance=2, channel_error=[0.05, 0.02])
    gains = np.array([2, 1 - 3j])
    theta = normal(2, 1)
    sent = gains * (theta + normal(net.sensor_noise, 2))
    y = ((net.channel + normal(net.channel_error, 2)) * sent).sum(1, keepdims=True) + normal(0.5, 1)
    residual = np.linalg.lstsq(y, theta)[1][0] / len(y)
    assert filtered_mse(net, gains, prior_mse=2) == pytest.approx(residual, rel=0.015)
    assert power(net, gains) == pytest.approx(np.mean(abs(sent) ** 2, axis=0), rel=0.015)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel": [1, np.nan]}, r"channel\[1\] must be finite"),
        ({"channel": [[1, 1], [np.inf, 1]]}, r"channel\[1, 0\] must be finite"),
        ({"channel": []}, "not empty"),
        ({"channel": 1, "sensor_noise": []}, "not empty"),
        ({"channel": np.ones((2, 2, 2))}, r"not shape \(2, 2, 2\)"),
        ({"channel": [[1], [1, 2]]}, "different lengths"),
        ({"channel": None}, "channel must hold numbers"),
        ({"sensor_noise": [0.1, -0.1]}, r"sensor_noise\[1\] must be finite and not negative"),
        ({"sensor_noise": [0.1, np.nan]}, r"sensor_noise\[1\]"),
        ({"sensor_noise": [0.1]}, r"sensor_noise has shape \(1,\) and the channel \(2,\)"),
        ({"sensor_noise": [0.1, 1j]}, "real numbers"),
        ({"channel_error": np.inf}, "channel_error must be finite"),
        ({"fc_noise": 0}, "fc_noise must be finite and above zero"),
        ({"fc_noise": [1, 2]}, "fc_noise must be one number"),
        ({"signal_variance": -1}, "signal_variance must be"),
    ],
)
def test_bad_input_names_its_place(change, message):
    with pytest.raises(InputError, match=message):
        Network(**GOOD | change)


def test_scalars_broadcast():
    assert Network(1, [0.1, 0.2], 0.5).channel.tolist() == [1, 1]
    batch = Network(np.ones((2, 3)), [[0], [1]], 0.5)
    assert power(batch, [1, 1, 2]).tolist() == [[1, 1, 4], [2, 2, 8]]


def test_immutable_and_apart_from_the_callers_arrays():
    channel = np.array([1, 2j])
    net = Network(channel, 0.1, 0.5)
    channel[0] = 7
    assert net.channel[0] == 1
    with pytest.raises(AttributeError):
        net.fc_noise = 1
    with pytest.raises(ValueError, match="read-only"):
        net.sensor_noise[0] = 1


def test_with_channel_checks_what_is_new():
    net = Network(**GOOD)
    other = net.with_channel([3, 4], [0.1, 0.2])
    assert other.channel.tolist() == [3, 4] and other.channel_error.tolist() == [0.1, 0.2]
    assert net.channel.tolist() == [1, 2j] and net.channel_error == 0
    for arguments in (([1, np.nan],), ([1, 2, 3],), ([1, 2], -1)):
        with pytest.raises(InputError):
            net.with_channel(*arguments)


def test_gains_must_fit():
    with pytest.raises(InputError, match=r"gains has shape \(3,\)"):
        filtered_mse(Network(**GOOD), [1, 1, 1], 0.5)
