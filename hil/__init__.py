"""The harness: command line, launcher, simulated air, readers, checks and plots."""
