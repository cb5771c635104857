"""Control: from the tracked channels to the gains, and to a command for each node."""
