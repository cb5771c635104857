"""The run directory: its format, and the writers that fill it as a run goes."""
