"""The loopback backend: agents reach the simulated air over a socket, with no libiio."""
