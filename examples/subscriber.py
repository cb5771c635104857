"""Acts on the estimate of a live run. Start this, and then `testbed run` in another terminal."""

import hil

LIMIT = 2.0

with hil.subscribe("tcp://127.0.0.1:5556", timeout=60) as feed:
    was_high = False
    for update in feed:
        if update.missed:
            print(f"missed {update.missed} steps")
        value, deviation = update.estimate[-1].real, update.expected_mse[-1] ** 0.5
        is_high = value - 2 * deviation > LIMIT
        if is_high and not was_high:
            print(f"{update.time[-1]:.3f} s: {value:.2f} is surely above {LIMIT}")
        was_high = is_high
print("the run has ended")
