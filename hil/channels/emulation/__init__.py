"""`air.emulate`: the nodes scale what they send, so that real paths act as the file's channel."""
