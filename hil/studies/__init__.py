"""Work that takes many runs or many calls: series, sweeps, sums of vectors, and fitting."""
