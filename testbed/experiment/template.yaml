# An af-testbed experiment: four sensors on free-running clocks. Run it with `testbed run FILE`.
# Powers and noises are in the paper's units. Only `nodes` is required; docs/experiment.md
# lists every key, and `--set policy.total_power=30` changes one for a single run.
seed: 1
steps: 20000              # Kalman steps; leave out to run until Ctrl-C
backend: loopback         # model | loopback | virtual | pluto

process:                  # theta[n] = alpha * theta[n-1] + u[n]
  alpha: 0.95             # may be complex, as in 0.9+0.1j
  variance: 1.0
  # source: truth.csv     # columns real, imag: track this series instead of a generated one

policy:
  kind: sum-power         # or sensor-power, equal-limits, min-total, min-peak, equal,
                          # equal-aligned, or your own as module:Class
  total_power: 300        # for sum-power, equal-limits, equal and equal-aligned
  # target_mse: 0.05      # for min-total and min-peak

air:
  carrier: 915 MHz        # with real radios, a band in which you may transmit
  sample_rate: 1 MHz

fc:                       # the fusion center
  noise_variance: 0.5
  # radio: usb:1.4.5      # for `backend: pluto`; `testbed radios` lists yours
  # rx_gain: 50 dB

nodes:                    # for `backend: pluto`, give each a `radio`; see also `tx_gain`, `host`
  - {name: a, noise_variance: 0.50, power_limit: 150, distance: 2}
  - {name: b, noise_variance: 0.05, power_limit: 150, distance: 4}
  - {name: c, noise_variance: 0.30, power_limit: 150, distance: 6}
  - {name: d, noise_variance: 0.10, power_limit: 150, distance: 8}

simulator:                # `backend: pluto` ignores this section, and each node's `distance`
  fading: none            # none (random phase only) | rayleigh | rician
  doppler: 0 Hz
  clock_ppm: 25           # set this and the next key to 0 to simulate a shared clock
  clock_allan_deviation: 1e-9
  # faults: [{kind: underflow, at: 1 s, node: a}]

# Limits on the summary's figures. A run that misses one exits with status 1.
# expect: {coherence: {min: 0.9}}
