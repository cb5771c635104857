"""The SNR that a target MSE needs, and the error that is raised when it is out of reach."""

from typing import Any

from fc.allocation.checks import number
from testbed.errors import InputError, TestbedError


class InfeasibleTarget(TestbedError):
    """No gains within the limits reach the target. `best_mse` is the least MSE that they allow.

    Without limits, `best_mse` is the bound of equation (7), which only infinite power attains.
    For a batch, it is the least MSE of the worst network.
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

    An SNR that equals beta to within rounding is enough. The exception is an SNR that takes
    `unlimited` power: real gains only approach it, so it must be clearly above beta.
    """
    rounding = 1e-12 / target_mse
    return best_snr >= beta + rounding * (2 * unlimited - 1)


def check_least(least: str) -> None:
    if least not in ("total", "peak"):
        raise InputError(f"least must be 'total' or 'peak', not {least!r}")
