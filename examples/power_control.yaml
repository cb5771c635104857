# Four nodes in Rayleigh fading, for the sweep of power_control.py. See docs/sweeps.md.
backend: model
seed: 1
sums: {control: truncated, options: {threshold: 0.15}}  # A node with a weaker channel is silent.
nodes:
  - {name: a, distance: 2.0}
  - {name: b, distance: 2.7}
  - {name: c, distance: 3.3}
  - {name: d, distance: 4.0}
simulator: {fading: rayleigh, doppler: 30 Hz}
