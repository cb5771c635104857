"""The numerical constants that the solvers share."""

# A noiseless sensor is solved as one with this much noise, and a missing limit as this much power.
# Both lie far beyond rounding, and spare every formula its 0/0 and its inf - inf.
NOISELESS = 1e-70
UNLIMITED = 1e44
DEAD = 1e-40  # a weaker channel counts as none, before its powers underflow

TOLERANCE = 1e-13  # relative miss of a budget or an SNR at which a search stops
MAX_STEPS = 200  # a search takes about five; bisection alone would need about a hundred

SMALL = 40  # up to this many values, plain floats are quicker than numpy's calls
BLOCK = 2**14  # values of a batch solved at once, so that the temporaries stay in the cache
