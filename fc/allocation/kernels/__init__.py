"""The solvers' equations, compiled: `coherent` and `orthogonal`, on the records of `sensors`.

`combining` has the combiner of several antennas.

They are imported at the first solve, so code that only describes a network does not wait for numba.
"""

# These four numbers name the allocation problems, and tell a kernel's `solve` which to solve.
FOR_CAPS, FOR_TOTAL, LEAST_TOTAL, LEAST_PEAK = range(4)
