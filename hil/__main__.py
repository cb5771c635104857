"""`python -m hil` is the `testbed` command."""

from hil.cli import main

main()
