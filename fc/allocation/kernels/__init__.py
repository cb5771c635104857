"""The solvers' equations, compiled: `coherent` and `orthogonal`, on the records of `sensors`.

Each file stands alone, since numba's cache notices changes to a kernel's own file only. They are
imported at the first solve, so code that only describes a network does not wait for numba.
"""

# The four problems, as each `solve` is told them. Cached kernels hold these values: never renumber.
FOR_CAPS, FOR_TOTAL, LEAST_TOTAL, LEAST_PEAK = range(4)
