"""The live view of a running experiment."""
