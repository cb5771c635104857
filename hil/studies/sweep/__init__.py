"""A grid of experiments, times seeds, run in parallel or in turn on radios into one table."""
