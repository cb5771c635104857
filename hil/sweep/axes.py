"""The names and scales of a sweep's axes."""

from contextlib import suppress

import numpy as np

from testbed.errors import InputError
from testbed.experiment.units import parse_number

_NAMES = {
    "random_nodes.count": "Number of sensors",
    "random_nodes.power_limit": "Power limit of each sensor",
    "policy.kind": "Policy",
    "policy.total_power": "Power budget",
    "policy.target_mse": "Target MSE",
    "filter.kind": "Estimator",
    "process.alpha": "Correlation from step to step",
    "fc.noise_variance": "Noise variance at the fusion center",
    "air.access": "Access",
    "air.carrier": "Carrier frequency",
    "simulator.doppler": "Doppler shift",
    "simulator.clock_allan_deviation": "Allan deviation of the clocks",
    "simulator.channel_error": "Relative error of the channel estimate",
    "mse": "Mean squared error",
    "expected_mse": "MSE that the filter expects",
    "ideal_mse": "MSE with a known channel",
    "mse_to_wired": "Mean squared distance from the wired filter",
    "erased_fraction": "Share of steps erased",
    "total_power": "Total power spent",
    "feedback_delay": "Feedback delay in seconds",
    "node_count": "Number of sensors",
    "snr_db": "SNR in dB",
    "total_power_dbm": "Total transmit power in dBm",
    "late_fraction": "Share of late frames",
}
_LETTERS = "/ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"


def axis_name(key: str, unit: str = "") -> str:
    """In words where we have them, and always with the key that the tables use."""
    name = f"{_NAMES[key]} ({key})" if key in _NAMES else key
    return f"{name}, in {unit}" if unit else name


def as_numbers(labels: list[str]) -> tuple[np.ndarray | None, str]:
    """The labels as finite numbers and their unit, if they are numbers of one kind."""
    stems = [label.rstrip(_LETTERS) for label in labels]
    units = {label[len(stem) :] for label, stem in zip(labels, stems, strict=True)}
    with suppress(ValueError):
        values = np.array([float(stem) for stem in stems])
        if len(units) == 1 and np.isfinite(values).all():
            return values, units.pop()
    for unit in ("Hz", "s"):  # 433 MHz beside 2.4 GHz
        with suppress(InputError):
            values = np.array([float(parse_number(label, unit)) for label in labels])
            return (values, unit) if np.isfinite(values).all() else (None, "")
    return None, ""


def suits_log_x(values: np.ndarray) -> bool:
    """Whether the values are spread more evenly on a logarithmic scale, over a decade or more."""
    values = np.sort(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    widest = [np.diff(x).max() / np.ptp(x) for x in (np.log(values), values)]
    return bool(widest[0] < widest[1])


def suits_log_y(values: np.ndarray) -> bool:
    """Whether the lowest lines would be squeezed together on a linear scale."""
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < 8 * values.min() < values.max())
