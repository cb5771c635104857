"""A grid of experiments, times seeds, run in parallel into one table."""
