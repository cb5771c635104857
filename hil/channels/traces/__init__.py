"""Measured channels that drive the simulator."""
