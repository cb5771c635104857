"""Reads a stored run, and exports it."""
