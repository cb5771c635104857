# The gains come from best_two in best_nodes.py, which lies beside this file.
#   testbed run examples/custom_policy.yaml
# Compare it with the optimum, which uses every node: --set policy.kind=sum-power
steps: 10000

policy:
  kind: best_nodes:best_two
  total_power: 150

nodes:
  - {name: near, noise_variance: 0.2, distance: 2}
  - {name: exact, noise_variance: 0.05, distance: 4}
  - {name: far, noise_variance: 0.3, distance: 8}
