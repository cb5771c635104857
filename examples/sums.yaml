# Four nodes whose link is strong enough for sums of vectors. See docs/sums.md.
seed: 1
sums: {packing: real}
nodes:
  - {name: a, distance: 2.0, power_limit: 1e5}
  - {name: b, distance: 2.7, power_limit: 1e5}
  - {name: c, distance: 3.3, power_limit: 1e5}
  - {name: d, distance: 4.0, power_limit: 1e5}
simulator: {clock_allan_deviation: 1e-10}
