"""The steps of a Pluto's transmit gain, for the driver and the simulator alike."""

LEAST_TX_GAIN = -89.75  # dB
TX_GAIN_STEP = 0.25  # dB


def round_tx_gain(gain: float) -> float:
    """The nearest gain (dB) that the radio has. Left to itself, it would cut toward 0 dB."""
    return round(gain / TX_GAIN_STEP) * TX_GAIN_STEP
