"""Sums of vectors in the air: the bench that a program keeps open, and what serves it."""
