"""What a target MSE asks for, and the error when it cannot be had."""

from typing import Any

from fc.allocation.checks import number
from testbed.errors import InputError, TestbedError


class InfeasibleTarget(TestbedError):
    """No gains within the limits reach the target. `best_mse` is the least MSE that they allow.

    Without limits that is the bound of eq:lb, which only infinite power attains. For a batch it
    is that of the worst row.
    """

    def __init__(self, target_mse: float, best_mse: float) -> None:
        super().__init__(target_mse, best_mse)  # the arguments that unpickling passes back
        self.target_mse = float(target_mse)
        self.best_mse = float(best_mse)

    def __str__(self) -> str:
        return (
            f"target_mse {self.target_mse:.6g} is out of reach: "
            f"these sensors and limits allow no less than {self.best_mse:.6g}"
        )


def required_snr(prior_mse: float, target_mse: float) -> float:
    """The paper's beta = 1 / target - 1 / prior, or 0 where the prior already meets the target."""
    prior, target = number("prior_mse", prior_mse, zero=True), number("target_mse", target_mse)
    return (prior - target) / prior / target if target < prior else 0.0


def within_reach(best_snr: Any, unlimited: Any, beta: float, target_mse: float) -> Any:
    """Whether the greatest SNR meets beta. A bool, or [draws].

    A tie within the MSE's rounding counts, unless the greatest SNR takes `unlimited` power.
    """
    rounding = 1e-12 / target_mse
    return best_snr >= beta + rounding * (2 * unlimited - 1)


def check_least(least: str) -> None:
    if least not in ("total", "peak"):
        raise InputError(f"least must be 'total' or 'peak', not {least!r}")
