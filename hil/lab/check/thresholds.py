"""Where advice begins and where a check fails. A failure is what would break a run."""

WEAK_SNR = 14.0  # dB of pilot: bursts are missed from about here down
LOW_SNR = 20.0  # dB: the pilots' noise begins to show in the MSE
GOOD_SNR = 26.0  # dB: what a gain is raised to
WIDEST_SPREAD = 25.0  # dB between nodes, beyond which the strong one spills onto the weak one
SATURATED = 5e-3  # share of the samples at the ADC's limit
HIGH_PEAK = -2.0  # dBFS
LOW_NOISE = 2.5  # steps of the ADC, rms: the converter's own noise begins to count
INTERFERENCE = 10.0  # dB over the noise
SLIPS = 3.0  # a second: fewer, at some 70 ms each, cannot be why locks do not hold
LEAST_SLIPS = 6  # fewer may be one hiccup of the host
USB_LOAD = 0.8  # share of the time that USB may take; the rest refills the queue after a hiccup
HICCUP = 0.004  # s for which any host may keep a process waiting
STALL = 0.04  # s that a queue should outlast, as a busy host's stalls reach that
QUEUE_COST = 0.01  # of the coherence, that a queue may cost
ERASED = 0.35  # share of the frames
HELD = 0.7  # share of the time that a node must be locked
POOR_CLOCK = 1.2  # rad^2 of phase error over the feedback delay: little is left of the gain
FAIR_CLOCK = 0.15  # rad^2: the coherence falls to about 0.9
USUAL_DELAY = 0.025  # s, where none was measured
LONG_DELAY = 0.06  # s
GOOD_COHERENCE = 0.85
