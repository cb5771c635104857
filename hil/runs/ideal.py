"""A simulated run's ideal: its policy, with the true channel and no delay."""

import numpy as np

from fc.kalman import KalmanFilter
from fc.policies import Policy
from hil.runs.reader import Run
from testbed.experiment import Experiment
from testbed.recording import format as fmt
from testbed.recording.writer import Appender


def write_ideal(run: Run, experiment: Experiment) -> None:
    """`experiment` is the user's own, never the stored one, since its policy may be imported."""
    policy = Policy(experiment)
    kalman = KalmanFilter(experiment.process.alpha, experiment.process.variance)
    mse, file = kalman.variance, Appender(run.folder / fmt.IDEAL)
    for spans in run.span_chunks():
        channels = spans["true_channel"]
        known = np.isfinite(channels).all(axis=1)  # a killed run's truth may end early
        channels = channels[: len(known) if known.all() else int(known.argmin())]
        if not len(channels):
            break
        snrs = policy.snr(channels, policy.gains(channels)[0]) if policy.takes_batches else None
        sums = []
        for row, count in enumerate(spans["count"][: len(channels)].tolist()):
            if snrs is None:
                prior = kalman.prior(mse) if policy.is_custom else None
                snr = float(
                    policy.snr(channels[row], policy.gains(channels[row], prior_mse=prior)[0])
                )
            else:
                snr = float(snrs[row])
            total = 0.0
            for _ in range(count):
                mse = 1 / (1 / (kalman.decay * mse + kalman.drive) + snr)
                total += mse
            sums.append(total * experiment.process.scale**2)
        file.write(np.array(sums, fmt.IDEAL_SPAN))
        if not known.all():
            break
    file.close()
