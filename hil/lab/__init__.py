"""Tools for a bench of radios: the check, the scope, the status table and `testbed host`."""
