# The paper's set-up: sensors at random distances and noises, in Rayleigh fading.
# docs/python.md has the sweep that draws the paper's first figure from it.
steps: 3000

policy:
  kind: sum-power
  total_power: 300

random_nodes: {count: 8, noise_variance: [0, 0.5], distance: [2, 8], power_limit: 300}

simulator:
  fading: rayleigh
