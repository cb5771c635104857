"""`testbed host`, which stays up beside some radios and plays their nodes in each run."""
