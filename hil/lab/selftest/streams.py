"""Tests a radio's streams: their transfer times, the digital loopback, and the two flags."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import cast

import numpy as np
from msgspec.structs import replace

from hil.lab.selftest.measured import FlagTest, Stream, Transfers
from hil.lab.selftest.subject import Subject, sending
from testbed.arrays import Complex, Ints
from testbed.errors import RadioError
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import TIMED_BUFFERS, Side
from testbed.radio.duplex import DuplexSettings, Unmeasurable
from testbed.radio.interface import RxRadio, TxRadio

_TRIES = 3  # tries at a measurement that a stall of this computer can spoil
_BUSY = 0.5  # Transfers that take this share of a block's duration are timed again.
# At most this many seconds, and this many samples, go through the digital loopback.
_STREAM_TIME, _MOST_SAMPLES = 1.0, 1 << 21
_QUEUE_TIME, _MOST_BUFFERS = 0.2, 64  # the seconds, and the most buffers, of each loopback queue
_START_LIMIT = 20.0  # s in which the loopback's transmit queue must fill
_MOST_BITS = 12  # the most bits of I and of Q that the test pattern exercises
# The test pattern is each sample's number times this. It is odd, so the product can be undone, and
# it makes every bit change often.
_MULTIPLIER = 0x9E3779
# To provoke a flag, a stream pauses for its queue's duration plus each of these seconds in turn.
# The longer pauses are for an emulated radio that waits for a late client.
_PAUSES = (0.6, 2.0, 6.0)
_WAKE_EVERY = 0.05  # s between checks, during a pause, of whether the test is to end


def transfers(subject: Subject) -> Transfers:
    """Time the transfers of the experiment's blocks, in the directions that a run uses."""
    driver, plan = subject.driver, subject.plan
    air = replace(plan.air, tx_buffers=TIMED_BUFFERS, rx_buffers=TIMED_BUFFERS)
    tries: list[Transfers] = []
    while len(tries) < _TRIES and (not tries or tries[-1].load(air) > _BUSY):
        subject.checkpoint()
        times = Transfers(attribute=0.0)
        if Side.TRANSMITTER in plan.used:
            times.attribute, times.tx_block = driver.transfer_times(air, plan.tx_gain, True)
        if Side.RECEIVER in plan.used:
            times.attribute, times.rx_block = driver.transfer_times(air, plan.rx_gain, False)
        tries.append(times)
    if not tries[0].load(air):
        raise Unmeasurable("its driver does not time its transfers")
    return min(tries, key=lambda times: times.load(air))


class Pattern:
    """A test signal in which each sample's value encodes its position, so that any lost,
    repeated or damaged sample can be found."""

    def __init__(self, radio: Capabilities) -> None:
        self._bits = min(radio.dac_bits, radio.adc_bits, _MOST_BITS)
        self._half, self._full_scale = 1 << (self._bits - 1), radio.full_scale
        self._period = 1 << (2 * self._bits)

    def samples(self, first: int, count: int) -> Complex:
        """The samples from the number `first` on, with the DAC's full scale at 1."""
        codes = (first + np.arange(count)) % self._period * _MULTIPLIER % self._period
        in_phase, quadrature = np.divmod(codes, 1 << self._bits)
        return ((in_phase + 1j * quadrature) / self._half - (1 + 1j)).astype(np.complex64)

    def compare(self, received: Complex, first: int) -> Stream:
        """Count the breaks in `received`, which is in ADC counts, from the number `first` on."""
        numbers = self._numbers(received)
        # Each sample's number less its place stays the same for as long as the stream is unbroken.
        shifts = (numbers - np.arange(len(numbers))) % self._period
        agrees = shifts[1:] == shifts[:-1]
        starts = agrees[:-1] & agrees[1:]  # Noise hardly ever matches three samples in a row.
        if starts.sum() < len(received) / 1000:
            return Stream(samples=0)
        is_due = (numbers[:-2] - first) % self._period < self._period // 2
        start = int(np.argmax(starts & is_due if (starts & is_due).any() else starts))
        shifts, sound = shifts[start:], starts[start:]
        # A sample counts as correct if its shift is that of the latest three consecutive samples
        # that agreed with each other.
        last_sound = np.maximum.accumulate(np.where(sound, np.arange(len(sound)), 0))
        is_wrong = shifts[:-2] != shifts[last_sound]
        is_damaged = is_wrong & (received[start:-2] != 0)  # An underflow puts zeros in.
        gaps = int(np.count_nonzero(np.diff(shifts[:-2][sound])))
        if not gaps and (is_wrong & ~is_damaged).any():  # Zeros took the place of some samples.
            gaps = 1
        return Stream(samples=len(sound), gaps=gaps, damaged=int(is_damaged.sum()))

    def _numbers(self, received: Complex) -> Ints:
        parts = np.nan_to_num(received.view(np.float32)) / self._full_scale
        levels = np.rint((parts.clip(-1, 1) + 1) * self._half).astype(np.int64)
        codes = (levels[0::2] << self._bits) + levels[1::2]
        return codes * pow(_MULTIPLIER, -1, self._period) % self._period


def stream(subject: Subject) -> Stream:
    """Send the pattern through the digital loopback, in the experiment's blocks.

    A gap that the radio flagged may be this computer's fault, so such a try is repeated.
    """
    for _ in range(_TRIES):
        found = _loop_back(subject)
        if not (found.gaps and found.flagged):
            break
    return found


def _loop_back(subject: Subject) -> Stream:
    """Send the test pattern through the radio's digital loopback once, and count its errors."""
    radio_can, air = subject.driver.capabilities, subject.plan.air
    depth = min(max(math.ceil(_QUEUE_TIME * air.sample_rate / air.block), 4), _MOST_BUFFERS)
    air = replace(air, tx_buffers=depth, rx_buffers=depth)
    rx_gain = subject.rx_gain_within(air.carrier)
    settings = DuplexSettings(air, radio_can.tx_gain[0], air, rx_gain, loopback=True)
    pattern, is_reading = Pattern(radio_can), threading.Event()
    first_block: int | None = None  # the first block that is judged

    def write(number: int) -> None:
        """Send a block. Once both streams are under way, clear the flags that their start set."""
        nonlocal first_block
        radio.write(pattern.samples(number * air.block, air.block))
        if first_block is None and number > depth and is_reading.is_set():
            radio.underflowed()
            radio.overflowed()
            first_block = number + 1

    with closing(subject.driver.open_duplex(settings)) as radio:
        with sending(radio, write):
            deadline = time.monotonic() + _START_LIMIT
            while first_block is None:
                subject.read(radio, 1)
                is_reading.set()
                if time.monotonic() > deadline:
                    raise RadioError(f"{subject.driver.label}: it takes no samples. Replug it")
            count = math.ceil(min(_STREAM_TIME * air.sample_rate, _MOST_SAMPLES) / air.block)
            blocks = subject.read(radio, depth + count)
        flagged = radio.underflowed() or radio.overflowed()
    found = pattern.compare(np.concatenate(blocks), first_block * air.block)
    return replace(found, flagged=flagged)


def underflow(subject: Subject) -> FlagTest:
    """Test the underflow flag: send zeros at the least gain, and let the queue run dry."""
    air, least = subject.easy_air, subject.driver.capabilities.tx_gain[0]
    zeros = np.zeros(air.block, np.complex64)
    radio = cast(TxRadio, subject.driver.open(air, least, transmits=True, overlap=False))

    def is_flagged() -> bool:
        radio.write(zeros)
        return radio.underflowed()

    with closing(radio):
        return _flag_test(subject, is_flagged)


def overflow(subject: Subject) -> FlagTest:
    """Test the overflow flag: receive, and then stop reading until the queue is full."""
    air = subject.easy_air
    gain = subject.rx_gain_within(air.carrier)
    radio = cast(RxRadio, subject.driver.open(air, gain, transmits=False, overlap=False))

    def is_flagged() -> bool:
        radio.read()
        return radio.overflowed()

    with closing(radio):
        return _flag_test(subject, is_flagged)


def _flag_test(subject: Subject, is_flagged: Callable[[], bool]) -> FlagTest:
    """Test one flag of a radio: count its false alarms in a steady stream, and see whether a pause
    sets it. `is_flagged` transfers one block, and gives the flag."""
    air = subject.easy_air

    def next_flag() -> bool:
        subject.checkpoint()
        return is_flagged()

    false_alarms = float(np.mean([next_flag() for _ in range(4 * air.tx_buffers)]))
    for pause in _PAUSES:
        end = time.monotonic() + pause + air.tx_buffers * air.block / air.sample_rate
        while time.monotonic() < end:
            subject.checkpoint()
            time.sleep(_WAKE_EVERY)
        # A driver may poll the flag in the background, and so tell of it some blocks late.
        if any(next_flag() for _ in range(5 * air.tx_buffers)):
            return FlagTest(false_alarms=false_alarms, reported=True)
    return FlagTest(false_alarms=false_alarms, reported=False)
