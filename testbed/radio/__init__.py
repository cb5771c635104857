"""What agents and the harness need of any radio, and the Pluto's driver."""
