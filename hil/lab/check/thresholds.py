"""The limits at which the check gives advice, or fails because a run would break."""

WEAK_SNR = 14.0  # dB of pilot SNR, below which joining bursts are missed
LOW_SNR = 20.0  # dB: the pilots' noise begins to show in the MSE
GOOD_SNR = 26.0  # dB of pilot SNR that a raised gain aims at
WIDEST_SPREAD = 25.0  # dB between nodes, beyond which the strong one spills onto the weak one
SATURATED = 5e-3  # share of the samples at the ADC's limit
HIGH_PEAK = -2.0  # dBFS
LOW_NOISE = 2.5  # steps of the ADC, rms: the converter's own noise begins to count
INTERFERENCE = 10.0  # dB over the noise
SLIPS = 3.0  # slips a second. Fewer, at some 70 ms each, cannot explain lost locks.
LEAST_SLIPS = 6  # Fewer slips may all come from one hiccup of the host.
USB_LOAD = 0.8  # share of the time that USB may take; the rest refills the queue after a hiccup
HICCUP = 0.004  # s for which any host may keep a process waiting
STALL = 0.04  # s that a queue should outlast, as a busy host stalls for so long
QUEUE_COST = 0.01  # the share of the coherence that a queue's delay may cost
ERASED = 0.35  # the share of the frames that may be erased
HELD = 0.7  # share of the time that a node must be locked
POOR_CLOCK = 1.2  # rad^2 of phase error over the feedback delay: little is left of the gain
FAIR_CLOCK = 0.15  # rad^2: the coherence falls to about 0.9
USUAL_DELAY = 0.025  # s, where none was measured
LONG_DELAY = 0.06  # s
GOOD_COHERENCE = 0.85
