"""What a sweep's tables take from each run's summary."""

from testbed.experiment.figures import FIGURES

NODE_COLUMNS = ("mean_power", "measured_power", "tx_power_dbm")
# The summary's other figures, but for the one that depends on how fast the machine is.
COLUMNS = tuple(
    name
    for name in dict.fromkeys(("steps", "air_time", *FIGURES))
    if name not in (*NODE_COLUMNS, "realtime_factor")
)
FACTS = ("simulated", "ideal_source", "full_scale_assumed")  # These have no mean.
OTHERS = ("seed", "status", "error", "started", "tries", "run", "runs")  # The sweep makes these.
