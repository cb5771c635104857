seed: 1
nodes:
  - {name: a, noise_variance: 0.5, power_limit: 150, distance: 2}
  - {name: b, noise_variance: 0.05, power_limit: 150, distance: 4}
