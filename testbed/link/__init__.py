"""The control link: messages, ZeroMQ sockets and who may use them."""
