"""The radio interface and the Pluto driver."""
