"""Simulated air and radios, at the level of IQ samples."""
