"""From samples and node reports to estimates. No radio, no socket, no clock."""
