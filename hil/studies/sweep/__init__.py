"""Sweeps: runs a grid of experiments with several seeds each, and gathers the results in a
table.
"""
