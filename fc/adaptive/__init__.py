"""Allocation on a live air: what the phases really did, and the gains and targets that follow."""
