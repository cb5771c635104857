"""Admission and start-up: who may join, and when a run that cannot go on must end."""
