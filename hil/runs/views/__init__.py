"""Shows a run as a plot or a table, in the units of the user's readings."""
