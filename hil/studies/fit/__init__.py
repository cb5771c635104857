"""`testbed fit`: the model behind recorded readings, and an experiment file that tracks them."""
