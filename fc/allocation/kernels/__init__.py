"""The solvers' equations, compiled: `coherent` and `orthogonal`, on the records of `sensors`.

Each file stands alone, since numba's cache notices changes to a kernel's own file only. They are
imported at the first solve, so code that only describes a network does not wait for numba.
"""

# These numbers tell `solve` which problem to solve. Kernels in numba's cache have them compiled
# in, so they must never be renumbered.
FOR_CAPS, FOR_TOTAL, LEAST_TOTAL, LEAST_PEAK = range(4)
