"""Studies that take many runs or many calls: series of runs, sweeps, sums of vectors, and fits."""
