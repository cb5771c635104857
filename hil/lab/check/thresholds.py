"""The limits at which the check gives advice, or fails because a run would break."""

WEAK_SNR = 14.0  # dB of pilot SNR, below which joining bursts are missed
LOW_SNR = 20.0  # dB of pilot SNR, below which the pilots' noise shows in the MSE
GOOD_SNR = 26.0  # dB of pilot SNR that a raised gain aims at
WIDEST_SPREAD = 25.0  # dB between nodes, beyond which the strong one spills onto the weak one
SATURATED = 5e-3  # the share of clipped samples above which the receiver counts as saturated
HIGH_PEAK = -2.0  # dBFS, above which the receiver has too little headroom
LOW_NOISE = 2.5  # ADC steps rms of noise, below which the converter's own noise matters
# With less noise than this many ADC steps rms, rounding is no longer like noise. It then hides the
# true noise and distorts weak pilots.
COARSE_NOISE = 0.5
INTERFERENCE = 10.0  # dB over the noise, from which a foreign signal is reported
# A host is too slow if its streams underflow or overflow so many times a second. Each such slip
# erases some 70 ms.
SLIPS = 3.0
LEAST_SLIPS = 6  # Fewer slips may all come from one hiccup of the host.
USB_LOAD = 0.8  # share of the time that USB may take; the rest refills the queue after a hiccup
HICCUP = 0.004  # s for which any host may keep a process waiting
STALL = 0.04  # s that a queue should outlast, as a busy host stalls for so long
QUEUE_COST = 0.01  # the share of the coherence that a queue's delay may cost
HELD_UP = 0.15  # s of extra round trip that mark a lost packet, which TCP resends after 0.2 s
HELD_UP_SHARE = 0.1  # share of the probes that are held up when about 5% of the packets are lost
LEAST_HELD_UP = 3  # Fewer probes that are held up may all come from hiccups of a computer.
SLOW_LINK = 0.02  # s of round trip and jitter together, which about double the feedback delay
LONGEST_TRIP = 0.4  # s. With a longer round trip, a node falls silent before a command comes.
UNEXPLAINED = 0.005  # the coherence that may be lost beyond the queue's cost without a remark
ERASED = 0.35  # the share of the frames that may be erased
HELD = 0.7  # the share of the time that a node must be locked to pass
POOR_CLOCK = 1.2  # rad^2 of phase error over the feedback delay: little is left of the gain
FAIR_CLOCK = 0.15  # rad^2 of phase error over the feedback delay, for a coherence of 0.9
USUAL_DELAY = 0.025  # s: the feedback delay that is assumed if none was measured
LONG_DELAY = 0.06  # s of feedback delay that earn advice, unless they cost little coherence
GOOD_COHERENCE = 0.85  # A lower coherence earns advice.
