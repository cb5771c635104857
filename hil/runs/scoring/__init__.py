"""Completes a run directory with the ideal MSE, the summary and the plot."""
