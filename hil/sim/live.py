"""The operations of a simulated radio, for clients that run against the wall clock."""

import math
import time
from typing import Any

from hil.sim.pacing import Client, Pacer
from hil.sim.radio import SimRadio, to_dac
from testbed.arrays import Ints

_CALIBRATION_TIME = 1e-3  # s that a TX calibration's tones last; an assumption
_ROUNDING = 1e-7  # s of rounding error allowed when two times are compared


class LiveBench(Pacer):
    """The simulated radios as their drivers use them.

    The methods are thread-safe, block as a real radio's calls do, and may raise Unplugged.
    """

    def answer(self, radio: SimRadio) -> float:
        """Wait for as long as an injected fault makes the radio hang, and return the air time at
        which the radio accepts a request.
        """
        while True:
            asked = self.time()
            with self._lock:
                self._check(radio)
                if not self._fault(radio, "radio-hangs"):
                    return asked
            time.sleep(0.002)

    def exchange(self, radio: SimRadio) -> None:
        """Wait for as long as USB takes to read or write an attribute."""
        if self._attribute_time:
            self._occupy(radio, self._attribute_time)

    def calibrate(self, radio: SimRadio) -> None:
        """Send the tones of a TX quadrature calibration, and wait until they are over."""
        self.configure(radio, calibrating=True)
        radio.calibrations.append(radio.settings.tx_lo)
        # The calibration takes air time only if some receiver is open to hear its tones.
        if self._rx:
            self._occupy(radio, _CALIBRATION_TIME)
        self.configure(radio, calibrating=False)

    def _occupy(self, radio: SimRadio, seconds: float) -> None:
        client = Client(radio)
        with self._lock:
            self._check(radio)
            self._exchanges.add(client)
            # While no radio streams, air time advances in long steps and may be a step behind,
            # so the wall clock gives the time instead.
            now = self.time() if self._tx or self._rx else time.monotonic() - self._epoch
            end = self._carry(radio, seconds, now)
        try:
            self._wait_until(client, end)
        finally:
            with self._lock:
                self._exchanges.remove(client)

    def configure(self, radio: SimRadio, **changes: Any) -> None:
        """Change a radio's settings. Only samples from now on are affected."""
        with self._lock:
            self._check(radio)
            self._settle()
            radio.configure(self.now, **changes)

    def tune(self, index: int) -> None:
        with self._lock:
            self._check(self.radios[index])
            self._settle()
            self.air.tune(index, self.now)

    def open_tx(self, radio: SimRadio, buffers: int, cyclic: bool = False) -> None:
        """Open a radio's transmit stream. A `cyclic` stream repeats one block forever."""
        with self._lock:
            self.configure(radio, dds=False)
            radio.tx.start(buffers, cyclic)
            self._end(self._tx, radio)
            self._tx[radio] = Client(radio, transmits=True, steady=self.clocks is not None)

    def write(self, radio: SimRadio, iq: Ints, asked: float | None = None) -> None:
        """Queue a block for transmission, as int16 [samples, 2], and wait for a free buffer.

        `asked` is the air time at which the client made the call.
        """
        samples = to_dac(iq)
        with self._lock:
            client = self._client(self._tx, radio)
            gap = radio.tx.stall()
        if gap is not None:
            self._wait_until(client, radio.time(gap))
        with self._lock:
            self._client(self._tx, radio)
            now = self._index(radio)
            arrival = gap if gap is not None and self._patience else now
            carried = self.time()
            if gap is None and self._block_time:
                carried = self._carry(radio, self._block_time, self._begun(client, asked))
                arrival = max(now, math.ceil(radio.index(carried)))
            free = radio.tx.push(samples, arrival)
            if free <= now:
                self._let_go(client, awaited=radio.tx.streaming)
        if free > now:
            self._wait_until(client, radio.time(free))
        client.overdue = self.time() - (radio.time(free) if free > arrival else carried)
        self._stall(client)

    def close_tx(self, radio: SimRadio) -> None:
        with self._lock:
            self.configure(radio, dds=True)
            radio.tx.stop(self._index(radio))
            self._end(self._tx, radio)

    def open_rx(self, radio: SimRadio, block: int, buffers: int, transfer: int = 1) -> None:
        """Open a radio's receive stream.

        USB brings `transfer` samples at a time, so a block is delivered only when the transfer that
        holds its last sample is complete.
        """
        with self._lock:
            self._check(radio)
            radio.rx.start(block, buffers, self._index(radio), transfer)
            self._end(self._rx, radio)
            self._rx[radio] = Client(radio, away_since=time.monotonic())

    def read(self, radio: SimRadio, asked: float | None = None) -> Ints:
        """Wait for the next received block, and give it as int16 [block, 2 * antennas].

        `asked` is the air time at which the client made the call.
        """
        asked = self._begun(self._client(self._rx, radio), asked)
        while True:
            with self._lock:
                client = self._client(self._rx, radio)
                if radio.rx.ready:
                    self._let_go(client)
                    # The USB transfer is timed from the end of the block's samples, so that the
                    # time which the simulator took to make the block does not count.
                    start = max(asked, radio.rx.ready[0].end)
                    is_in_transfer = radio.rx.ready[0].end > self.now + _ROUNDING
                    arrival = self._carry(radio, self._block_time, start)
                    iq = self.air.deliver(radio)
                    break
                # `has_room` is called for its side effect, which drops the samples that came while
                # no buffer was free.
                radio.rx.has_room(self._index(radio))
                radio.rx.waiting = True
            self._wait(client, lambda: self._block_due(radio))
        if self._block_time or is_in_transfer:
            self._wait_until(client, arrival)
        client.overdue = self.time() - arrival
        self._stall(client)
        return iq

    def close_rx(self, radio: SimRadio) -> None:
        with self._lock:
            self._check(radio)
            radio.rx.stop()
            self._end(self._rx, radio)

    def flags(self, radio: SimRadio) -> tuple[bool, bool]:
        """Give the radio's (underflow, overflow) flags. Each stays set until it is cleared."""
        with self._lock:
            self._check(radio)
            return radio.tx.underflowed(self._index(radio)), radio.rx.overflowed

    def clear_flags(self, radio: SimRadio, underflow: bool, overflow: bool) -> None:
        with self._lock:
            self._check(radio)
            if underflow:
                radio.tx.clear_flag()
            radio.rx.overflowed &= not overflow

    def _block_due(self, radio: SimRadio) -> float:
        """The air time at which the reader can have a block, which is now if one is queued."""
        return self.now if radio.rx.ready else radio.time(radio.rx.block_end())

    def _begun(self, client: Client, asked: float | None) -> float:
        """Give the air time at which a block's USB transfer can begin, for a call made at the air
        time `asked`.

        In real time, the start is moved back by the simulator's own delays, because the simulated
        `block_time` already includes USB's round trips.
        """
        if self._patience:
            return self.now
        return (self.time() if asked is None else asked) - min(client.overdue, self._block_time)

    def _carry(self, radio: SimRadio, seconds: float, start: float) -> float:
        """Reserve a radio's USB for a transfer of `seconds` from the air time `start`, or after any
        earlier transfer.

        Give the air time at which the transfer ends.
        """
        end = self._usb_free[radio] = max(start, self._usb_free.get(radio, 0.0)) + seconds
        return end

    def _stall(self, client: Client) -> None:
        """Simulate a stall of the client's process, by not returning until the stall is over."""
        while self.air.faults:
            with self._lock:
                stall = self._fault(client.radio, "stall", client.transmits)
            if stall is None:
                return
            self._wait_until(client, stall.end)
