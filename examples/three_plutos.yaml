# A fusion center and two nodes on one host; docs/lab.md goes through it.
# Put in the serials that `testbed radios` prints. With no radios, add --backend virtual.
backend: pluto
steps: 20000

policy: {kind: sum-power, total_power: 150}

air:
  carrier: 915 MHz    # fine in cables; with antennas, use a band that is yours to use
  sample_rate: 1 MHz
  block: 4096

fc:
  radio: serial:0000000000000000000000000000000001
  rx_gain: 65 dB

nodes:
  - name: left
    radio: serial:0000000000000000000000000000000002
    tx_gain: -30 dB
    noise_variance: 0.1
    power_limit: 100
    distance: 0.1   # only for the simulator: it stands for the cables and attenuators of step 4
  - name: right
    radio: serial:0000000000000000000000000000000003
    tx_gain: -30 dB
    noise_variance: 0.2
    power_limit: 100
    distance: 0.1

simulator:
  noise_level: -59 dB   # of full scale at an rx_gain of 50 dB: a noise figure of 5 dB, as in step 4

expect:
  coherence: {min: 0.85}
