"""Random benches and vectors for sums, and a verdict on whether each states its error truly."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import hil
from rigs.draws import Outcome
from rigs.sums import ECHO, vectors

_HONEST = 1.6  # The error over the stated one may be this far from 1, either way, in all calls.
_WORST = 5.0  # A single call of many numbers may have so many times its stated error.
_MANY = 200  # numbers
# A sum must come with a warning if its error, beyond what the control intends, has a larger share
# of the vectors' power than this.
_USEFUL = 0.02
_EXPLAINING = {"weak_link", "unsteady_phases", "moving_channel", "poor_estimates", "clipping"}
_EXPLAINED = ("not every node locked", "made no progress")
_FAULTS = (
    "kind: any",
    "kind: any, node: fc",
    "kind: phase-step",
    "kind: phase-step, node: fc",
    "kind: frequency-step",
    "kind: frequency-step, node: fc",
    "kind: fade, level: 3",
    "kind: interference, duration: 0.02",
)


class Draw(NamedTuple):
    settings: list[str]  # overrides of the built-in experiment
    calls: list[np.ndarray]  # the vectors of each call, [nodes, length]
    weights: np.ndarray  # [nodes]
    about: str  # the vectors, in words
    rotate: bool


def uneven(link: Any) -> tuple[np.ndarray, np.ndarray]:
    """A control of the user's kind, with a level for each subcarrier and deliberate errors.

    Every fourth subcarrier is unused, and the first node arrives too low and with a wrong phase.
    """
    levels = np.arange(link.channel.shape[1]) % 4.0
    gains = levels * link.sizes[:, None] / link.channel
    gains[0] *= 0.8 * np.exp(0.3j)
    scale = np.sqrt((abs(gains) ** 2).sum(axis=1) / link.limits).max()
    return gains / scale, levels / scale


def draw(seed: int) -> Draw:
    """A random bench, with its control and the vectors of its calls."""
    rng = np.random.default_rng([30, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    nodes = pick(1, 2, 3, 4, 4, 4, 6, 10)
    chosen = {
        "seed": seed,
        "nodes": "null",
        "random_nodes.count": nodes,
        "random_nodes.power_limit": pick(1e4, 1e5, 1e5, 1e6),
        "random_nodes.distance": pick("[2, 4]", "[2, 8]", 2),
        "sums.packing": pick("real", "real", "complex"),
    }
    if rng.random() < 0.3:
        chosen |= {"simulator.fading": pick("rayleigh", "rician"), "simulator.doppler": pick(1, 5)}
    if rng.random() < 0.1:
        chosen |= {"backend": "model", "simulator.channel_error": pick(0, 0.001, 0.1)}
    else:
        chosen |= {
            "air.block": pick(4096, 4096, 4096, 8192),
            "simulator.clock_allan_deviation": pick(0, 1e-10, 1e-10, 1e-9),
            "fc.rx_gain": pick(50, 50, 50, 30, 40, 58, 62, 66),
            "fc.lock_timeout": 2,
        }
        if rng.random() < 0.5:
            chosen["simulator.faults"] = f"[{{{pick(*_FAULTS)}, every: {pick(0.1, 0.3)}}}]"
    settings = [f"{key}={value}" for key, value in chosen.items()]
    if rng.random() < 0.2:
        settings.append(ECHO)

    length, count = pick((1, 20), (33, 20), (700, 20), (700, 20), (5000, 8), (30_000, 3))
    kind = pick("normal", "normal", "heavy-tailed", "sparse", "nearly equal", "complex")
    sizes = pick(np.ones(nodes), 10 ** rng.uniform(-1, 0, nodes), np.r_[30, np.ones(nodes - 1)])
    sizes = sizes * pick(1, 1e-20, 1e20)
    weights = pick(
        np.ones(nodes), np.ones(nodes), rng.dirichlet(np.ones(nodes)), rng.normal(size=nodes)
    )
    calls = [sizes[:, None] * _vectors(kind, nodes, rng, length) for _ in range(count)]
    about = f"{count} calls of {length} {kind} numbers, rms {abs(sizes * weights)}"

    control = pick("inversion", "inversion", "least-mse", "truncated", "rigs.sum_draws:uneven")
    settings.append(f"sums.control={control}")
    if control == "truncated":
        settings.append(f"sums.options.threshold={pick(0.05, 0.15, 0.3)}")
    if rng.random() < 0.25:
        settings += [f"sums.nmse_limit={pick(-10, -20, -30)}", "fc.lock_timeout=2"]
    rotate = pick(True, True, False)
    return Draw(settings, calls, weights, about + ("" if rotate else ", not rotated"), rotate)


def _vectors(kind: str, nodes: int, rng: np.random.Generator, length: int) -> np.ndarray:
    if kind == "nearly equal":
        return rng.normal(size=length) + 0.05 * rng.normal(size=(nodes, length))
    if kind == "complex":
        return rng.normal(size=(nodes, 2 * length)).view(complex)
    return vectors(kind, nodes, rng, length)


def try_draw(seed: int) -> Outcome:
    """The verdict is "adds", "says why", or what is wrong in capitals."""
    settings, calls, weights, about, rotate = draw(seed)
    shown, results, failure = [*settings, f"({about})"], [], ""
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            with hil.open_bench(None, settings, out=Path(folder, "run")) as bench:
                for sent in calls:
                    results.append(bench.sum(sent, weights, rotate=rotate))
        except hil.RunError as error:
            failure = str(error)
        run = hil.open_run(Path(folder, "run"))
        codes, logged = {event.code for event in run.events()} & _EXPLAINING, run.sums
        limit = run.experiment.sums.nmse_limit

    # Each call's error over the stated one, over the vectors' power, and the share of that power
    # that the control gave away on purpose
    ratios, shares, intended = [], [], []
    for sent, result, call in zip(calls, results, logged, strict=False):
        if power := np.mean(abs(weights) ** 2 @ abs(sent) ** 2):
            squared = np.mean(abs(result.value - weights @ sent) ** 2)
            ratios.append(squared / result.expected_mse)
            shares.append(squared / power)
            intended.append(call.bias_mse / power)
    details, length = [*sorted(codes), *failure.splitlines()[:2]], calls[0].shape[1]
    if ratios:
        honesty, worst, nmse = np.mean(ratios), max(ratios), 10 * np.log10(np.mean(shares))
        details.insert(0, f"error / stated {honesty:.2f}, at worst {worst:.1f}, NMSE {nmse:.0f} dB")
        # The mean of n squared Gaussian errors varies by chance, by sqrt(2 / n) of itself.
        allowed = _HONEST * (1 + 3 * np.sqrt(2 / (length * len(ratios))))
        if not 1 / allowed < honesty < allowed or (length >= _MANY and worst > _WORST):
            return Outcome("FALSE", "; ".join(details), shown)
        # The limit is on the error over the power of the sum, which is at most so many times the
        # vectors' power.
        if limit is not None and np.mean(shares) > allowed * len(weights) * 10 ** (limit / 10):
            return Outcome("OVER THE LIMIT", "; ".join(details), shown)
    if failure:
        verdict = "says why" if any(text in failure for text in _EXPLAINED) else "FAILS"
    elif shares and np.mean(shares) > _USEFUL + _HONEST * np.mean(intended):
        verdict = "says why" if codes else "SILENT"
    else:
        verdict = "adds"
    return Outcome(verdict, "; ".join(details), shown)
