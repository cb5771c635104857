"""A Kalman filter for a straight line, called a trend: a value, and its rate of change."""

from testbed.compiled import Record, kernel, record

# TREND is the state of a Kalman filter for a straight line: a value and its rate of change per
# second, with their variances and their covariance (`cross`).
TREND = record(value=float, rate=float, variance=float, cross=float, rate_variance=float)


@kernel
def start_trend(trend: Record, value: float, variance: float, rate_variance: float) -> None:
    """Start a straight-line Kalman filter at `value` with a rate of zero.

    `variance` and `rate_variance` are the uncertainties of the two.
    """
    trend.value, trend.rate = value, 0.0
    trend.variance, trend.cross, trend.rate_variance = variance, 0.0, rate_variance


@kernel
def predict(trend: Record, dt: float, white: float, walk: float) -> None:
    """Do the prediction step of a straight-line Kalman filter, over `dt` seconds.

    In one second the value's variance grows by `white`, and the rate's by `walk`.
    """
    trend.value += trend.rate * dt
    trend.variance = variance_ahead(trend, dt, white, walk)
    trend.cross += dt * (trend.rate_variance + dt * walk / 2)
    trend.rate_variance += dt * walk


@kernel
def correct(trend: Record, innovation: float, noise: float) -> None:
    """Do the measurement update of a straight-line Kalman filter, for an `innovation` whose
    measurement error has the variance `noise`.
    """
    total = trend.variance + noise
    trend.value += trend.variance / total * innovation
    trend.rate += trend.cross / total * innovation
    trend.rate_variance -= trend.cross * trend.cross / total
    trend.cross *= noise / total
    trend.variance *= noise / total


@kernel
def variance_ahead(trend: Record, dt: float, white: float, walk: float) -> float:
    """Give the variance of a straight-line Kalman filter's value after `dt` seconds with no
    measurement.
    """
    return trend.variance + dt * (
        2 * trend.cross + white + dt * (trend.rate_variance + dt * walk / 3)
    )
