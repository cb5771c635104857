"""Starts the agents and the air as processes, and looks after them."""
