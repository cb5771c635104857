"""A Kalman filter for a value and its rate."""

from testbed.compiled import Record, kernel, record

TREND = record(value=float, rate=float, variance=float, cross=float, rate_variance=float)


@kernel
def start_trend(trend: Record, value: float, variance: float, rate_variance: float) -> None:
    trend.value, trend.rate = value, 0.0
    trend.variance, trend.cross, trend.rate_variance = variance, 0.0, rate_variance


@kernel
def predict(trend: Record, dt: float, white: float, walk: float) -> None:
    """In one second the value's variance grows by `white`, and the rate's by `walk`."""
    trend.value += trend.rate * dt
    trend.variance += dt * (2 * trend.cross + white + dt * (trend.rate_variance + dt * walk / 3))
    trend.cross += dt * (trend.rate_variance + dt * walk / 2)
    trend.rate_variance += dt * walk


@kernel
def correct(trend: Record, innovation: float, noise: float) -> None:
    total = trend.variance + noise
    trend.value += trend.variance / total * innovation
    trend.rate += trend.cross / total * innovation
    trend.rate_variance -= trend.cross * trend.cross / total
    trend.cross *= noise / total
    trend.variance *= noise / total
