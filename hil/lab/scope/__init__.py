"""`testbed scope`: a live view of the receiver and of each node's pilots, for cabling a bench."""
