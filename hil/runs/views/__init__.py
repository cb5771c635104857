"""Shows a run to people, as a plot or a table in their own units."""
