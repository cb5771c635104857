# Two nodes read this host's processor load, and the fusion center tracks it, in percent.
#   testbed run examples/real_sensor.yaml
# Start something heavy meanwhile, and look at the plot.
steps: 50

process:
  mean: 50          # readings are taken to be mean + scale * theta
  scale: 30
  alpha: 0.9        # the correlation from one step to the next

air:
  step_rate: 10 Hz  # ten readings a second; the pilots are still sent in every frame

# noise_variance is in the model's units: 0.2 is 30 * sqrt(0.2) = 13 percent rms.
nodes:
  - {name: first, sensor: "host_sensors:cpu_load", noise_variance: 0.2, distance: 3}
  - {name: second, sensor: "host_sensors:cpu_load", noise_variance: 0.2, distance: 5}
