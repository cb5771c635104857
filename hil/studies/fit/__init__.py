"""`testbed fit`: fits a model to recorded readings, and writes an experiment that tracks them."""
