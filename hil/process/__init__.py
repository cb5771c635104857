"""What every process of the harness needs: jobs, progress, signals and the system's limits."""
