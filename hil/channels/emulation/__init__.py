"""`air.emulate`: the nodes scale their signals, so that real paths act as the described channel."""
