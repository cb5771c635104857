"""Sums of vectors: the nodes' responses, their inversion, and the reading of the sum."""
