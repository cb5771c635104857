"""What both ends of the link agree on."""

__version__ = "0.4.0"
