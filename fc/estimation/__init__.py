"""Estimation: from a received frame to the measurements and estimates of its steps."""
