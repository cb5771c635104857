"""The sensor-node agent: observation sources, transmitter and safety limits."""
