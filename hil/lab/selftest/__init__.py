"""`testbed selftest`: tests on the user's radios what the driver and the simulator assume."""
