"""Writes a run directory while the run goes on, and warns of what goes wrong."""
