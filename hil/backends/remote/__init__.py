"""The controller's side of `testbed host`: the orders to a host, and stand-ins for its radios."""
