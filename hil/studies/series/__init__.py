"""A series of runs, such as a sweep or the paper's figures: its runner and its journal."""
