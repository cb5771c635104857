# Three nodes on batteries. The policy is the class Battery in battery.py, beside this file.
#   testbed run examples/battery.yaml
# With --set policy.options.reserve=0 they spend freely, and fall silent sooner.
steps: 10000

policy:
  kind: battery:Battery
  options: {capacity: 300000, reserve: 0.5}
  total_power: 150

nodes:
  - {name: near, noise_variance: 0.2, distance: 2}
  - {name: exact, noise_variance: 0.05, distance: 4}
  - {name: far, noise_variance: 0.3, distance: 8}
