"""The figures of summary.json that `expect` can name. Those by node apply to every node."""

FIGURES = (
    "steps",
    "erased_steps",
    "erased_fraction",
    "mse",
    "expected_mse",
    "ideal_mse",
    "mse_over_expected",
    "mse_over_ideal",
    "coherence",
    "mean_power",
    "total_power",
    "infeasible_frames",
    "locks_lost",
    "slips",
    "realtime_factor",
    "feedback_delay",
    "late_fraction",
    "measured_power",
    "consistency",
    "mse_to_wired",
)
