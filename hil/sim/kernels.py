"""The simulated air's compiled loops over samples. Signals are contiguous complex64.

The loops work in float32, and use polynomials for the sine and the logarithm, because a call to the
maths library would keep the compiler from vectorising them.
"""

import math

import numpy as np

from testbed.arrays import Complex, Ints, Real
from testbed.compiled import kernel
from testbed.radio.interface import ADC_FULL_SCALE

KNOT = 128  # samples between the instants (knots) at which clocks and channels are evaluated

f32 = np.float32
# `_COS` and `_SIN` are the Taylor coefficients, in powers of t^2, of cos(pi t) and of sin(pi t) /
# t.
_COS = tuple(f32((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k)) for k in range(6))
_SIN = tuple(f32((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)) for k in range(6))
# `_LOG` holds the Taylor coefficients, in powers of z^2, of log((1 + z) / (1 - z)) / z.
_LOG = tuple(f32(2 / (2 * k + 1)) for k in range(6))


@kernel
def _polynomial(c: tuple[f32, ...], x: f32) -> f32:
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))


@kernel
def _phasor(turns: f32) -> tuple[f32, f32]:
    """The cosine and sine of an angle in turns, to within 2e-6, by the double-angle formulas."""
    t = turns - np.rint(turns)
    cos, sin = _polynomial(_COS, t * t), t * _polynomial(_SIN, t * t)
    return cos * cos - sin * sin, f32(2) * cos * sin


@kernel
def mix(signal: Complex, image: complex, dc: complex) -> None:
    """Add an imperfect IQ mixer's image and DC to `signal`, in place: image * conj(signal) + dc."""
    x = signal.view(f32)
    a, b, dc_i, dc_q = f32(image.real), f32(image.imag), f32(dc.real), f32(dc.imag)
    for n in range(len(signal)):
        i, q = x[2 * n], x[2 * n + 1]
        x[2 * n] = i + a * i + b * q + dc_i
        x[2 * n + 1] = q + b * i - a * q + dc_q


@kernel
def spaced(first: float, last: float, steps: int) -> Real:
    """[steps + 1]: evenly spaced values from `first` to `last`."""
    values = np.empty(steps + 1)
    for k in range(steps + 1):
        values[k] = first + (last - first) / steps * k
    return values


@kernel
def between(values: Real, places: Real, spacing: float, first: int) -> Real:
    """Interpolate `values` linearly at `places`, where values[k] lies at (first + k) * spacing."""
    found = np.empty(len(places))
    for n, place in enumerate(places):
        position = min(max(place / spacing - first, 0.0), len(values) - 1.0)
        k = min(int(position), len(values) - 2)
        found[n] = values[k] + (position - k) * (values[k + 1] - values[k])
    return found


@kernel
def beat(times: Real, errors: Real, lo: float, rx_errors: Real, rx_lo: float, phase: float) -> Real:
    """Give the phase in turns by which a sender's LO leads a receiver's, at each of `times`.

    `lo` and `rx_lo` are the two LOs in Hz, and `errors` and `rx_errors` their clocks' time errors
    in seconds.
    """
    turns = np.empty(len(times))
    for k in range(len(times)):
        turns[k] = (lo - rx_lo) * times[k] + lo * errors[k] - rx_lo * rx_errors[k] + phase
    return turns


@kernel
def rotate(signal: Complex, turns: Real, jitter: Real, gains: Complex, total: Complex) -> None:
    """Multiply `signal` in place by gains * exp(2 pi j (turns + jitter)), and add it to `total`.

    A knot is every KNOT-th sample. `turns` [knots] is interpolated linearly between the knots. Each
    of `gains` [knots - 1] is constant from one knot to the next, and `gains` [1] is constant
    throughout. `jitter` (float32), `signal` and `total` are [KNOT * (knots - 1)].
    """
    x, y = signal.view(f32), total.view(f32)
    for knot in range(len(turns) - 1):
        gain = gains[min(knot, len(gains) - 1)]
        a, b = f32(gain.real), f32(gain.imag)
        start = f32(turns[knot] - np.floor(turns[knot]))
        slope = f32((turns[knot + 1] - turns[knot]) / KNOT)
        for k in range(KNOT):
            n = knot * KNOT + k
            # The indices are unsigned, so that the compiler can vectorise the loop.
            at_i, at_q = np.uint64(2 * n), np.uint64(2 * n + 1)
            cos, sin = _phasor(start + slope * f32(np.int32(k)) + jitter[np.uint64(n)])
            i, q = a * x[at_i] - b * x[at_q], a * x[at_q] + b * x[at_i]
            i, q = cos * i - sin * q, cos * q + sin * i
            x[at_i], x[at_q] = i, q
            y[at_i] += i
            y[at_q] += q


@kernel
def add_noise(signal: Complex, bits: Ints, deviation: float) -> None:
    """Add Gaussian noise of standard deviation `deviation` to I and to Q (Box-Muller).

    `bits` are random int32 [2 * samples].
    """
    count = len(signal)
    uniform = np.empty(count, f32)
    for n in range(count):
        uniform[n] = abs(f32(bits[n])) * f32(2.0**-31) + f32(2.0**-40)
    fields, x = uniform.view(np.int32), signal.view(f32)
    for n in range(count):
        # The logarithm is computed from the float's bits: a float is mantissa * 2^exponent, with
        # the mantissa from 1 to 2.
        exponent = f32(np.int32((fields[n] >> 23) - 127))
        above_1 = f32(np.int32(fields[n] & 0x7FFFFF)) * f32(2.0**-23)
        z = above_1 / (above_1 + f32(2))
        log = exponent * f32(math.log(2)) + z * _polynomial(_LOG, z * z)
        size = np.sqrt(f32(2) * abs(log)) * f32(deviation)
        cos, sin = _phasor(f32(bits[np.uint64(count + n)]) * f32(2.0**-32))
        x[2 * n] += size * cos
        x[2 * n + 1] += size * sin


@kernel
def to_adc(signal: Complex, step: float, iq: Ints) -> None:
    """Quantise `signal`, in 12-bit counts, for an ADC whose step is `step` counts.

    Write the rounded and clipped I and Q values into `iq`, int16 [2 * samples].
    """
    x, scale, limit = signal.view(f32), f32(1 / step), f32(ADC_FULL_SCALE / step)
    for n in range(len(x)):
        iq[n] = np.int32(min(max(np.rint(x[n] * scale), -limit), limit - f32(1)))


@kernel
def load_dac(iq: Real, counts: Complex) -> None:
    """Convert float32 [2 * samples], of full scale 1, to DAC counts.

    The samples are rounded to 16 bits as the driver does it, and the DAC takes the 12 high bits.
    """
    x = counts.view(f32)
    for n in range(len(x)):
        x[n] = np.floor(min(max(np.rint(iq[n] * f32(32767)), f32(-32768)), f32(32767)) / f32(16))
