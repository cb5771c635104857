# Eight of the paper's sensors, on good clocks: testbed paper examples/paper.yaml --out figures
backend: loopback
policy:
  total_power: 300
random_nodes:
  count: 8
  power_limit: 300
simulator:
  clock_allan_deviation: 1e-10
