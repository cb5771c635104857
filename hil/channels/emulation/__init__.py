"""`air.emulate`: the nodes make, on real paths, the channel that the file describes."""
