"""An estimator of position and velocity. Run this file to try it on a smooth track."""

import numpy as np

import hil

MOVE = np.array([[1.0, 1.0], [0.0, 1.0]])  # one step at a constant velocity


class Velocity:
    def __init__(self, acceleration: float = 1e-3) -> None:
        """`acceleration` is the rms change of the velocity in a step."""
        self.drive = acceleration**2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
        self.state, self.covariance = np.zeros(2, complex), np.eye(2)

    def update(self, received: np.ndarray, gain: np.ndarray, noise: np.ndarray) -> tuple:
        """received = gain * position + noise, each [steps]. An erased step has a gain of 0."""
        estimates, mses = np.empty(len(gain), complex), np.empty(len(gain))
        for n, (y, a, variance) in enumerate(zip(received, gain, noise, strict=True)):
            x, p = MOVE @ self.state, MOVE @ self.covariance @ MOVE.T + self.drive
            k = p[:, 0] / (abs(a) ** 2 * p[0, 0] + variance)
            self.state = x + k * a.conjugate() * (y - a * x[0])
            self.covariance = p - abs(a) ** 2 * np.outer(k, p[0])
            estimates[n], mses[n] = self.state[0], self.covariance[0, 0]
        return estimates, mses


if __name__ == "__main__":
    track = np.sin(np.arange(10000) / 90) + np.sin(np.arange(10000) / 233)
    # This alpha is about the best that the built-in filter can have on this track.
    bench = {"steps": len(track), "process.alpha": 0.9993}
    for name, estimator in (("built-in", None), ("velocity", Velocity(5e-4))):
        run = hil.run(overrides=bench, source=track, estimator=estimator)
        print(f"{name}: MSE {run.summary['mse']:.5f}, in {run.folder}")
