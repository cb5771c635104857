"""Channels that are not the simulator's own: measured traces, and their emulation on radios."""
