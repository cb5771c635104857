"""The controller's end of `testbed host`: its orders, and the radios and nodes behind them."""
