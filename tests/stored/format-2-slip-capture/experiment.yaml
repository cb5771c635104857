seed: 2
steps: 450
backend: loopback
process:
  alpha: 0.95
  variance: 1
  real: false
  source: null
  readings: null
  column: null
  by: null
  mean: 0
  scale: 1
  unit: null
  interval: null
policy:
  kind: sum-power
  options: {}
  total_power: 300
  target_mse: null
  solver: fast
  channel_error: true
  phase_error: true
air:
  carrier: 915 MHz
  sample_rate: 1 MHz
  block: 1024
  slot: 64
  guard: 12
  tx_buffers: 8
  rx_buffers: 32
  headroom: 11 dB
  pilot_backoff: 0 dB
  step_rate: null
  access: coherent
  send: reading
fc:
  radio: null
  rx_gain: 50 dB
  noise_variance: 0.5
  listen: null
  feed: "tcp://127.0.0.1:25556"
  connect_timeout: 30 s
  lock_timeout: 10 s
nodes:
  - name: a
    radio: null
    tx_gain: -10 dB
    noise_variance: 0.5
    power_limit: 150
    sensor: null
    column: null
    offset: 0
    distance: 2
    clock_allan_deviation: null
  - name: b
    radio: null
    tx_gain: -10 dB
    noise_variance: 0.05
    power_limit: 150
    sensor: null
    column: null
    offset: 0
    distance: 4
    clock_allan_deviation: null
random_nodes: null
receiver:
  gate: 1
  gain_from: all-pilots
filter:
  kind: kalman
  options: {}
  alpha: null
  variance: null
simulator:
  fading: "none"
  rician_k: 6 dB
  doppler: 0 Hz
  path_loss_exponent: 1
  clock_ppm: 25 ppm
  clock_allan_deviation: 1e-09
  allowance: 0.001 s
  realtime: false
  attribute_time: null
  block_time: null
  self_cable: false
  channel_error: 0
  channels:
    trace: null
    interval: null
    variable: null
    columns: null
    transpose: false
    scale: 1
  faults:
    - kind: underflow
      at: 0.01 s
      every: null
      count: null
      node: b
      duration: null
      samples: 300
      frames: null
      flag: true
      delay: null
      phase: null
      frequency: null
      level: null
security:
  keys: null
  allowed: null
  insecure: false
expect: {}
