"""The former name of `Connection`."""

from testbed.radio.pluto.connection import Connection as Link

__all__ = ["Link"]
