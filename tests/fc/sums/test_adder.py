"""The adder on frames that are worked out here, with no receiver, node or simulated air."""

import numpy as np
import pytest

from fc.receiver.clipping import NOT_CLIPPED
from fc.receiver.demodulator import Demodulated
from fc.receiver.locks import LOCK, State
from fc.receiver.receiver import Reception
from fc.sums.adder import Adder
from testbed.errors import InputError
from testbed.experiment import load
from testbed.frame import Layout
from testbed.link.messages import Call, Load, Loading, Report
from testbed.recording.erasure import Erasure

NODES, COUNT = 4, 150


class Air:
    """Locked nodes with still channels and echoes, which invert their channels exactly."""

    def __init__(self, noise=1e-10, packing="real"):
        experiment = load(None, ["air.send=vectors", f"sums.packing={packing}"])
        self.rng, self.noise, self.frame = np.random.default_rng(0), noise, 0
        self.locks = locks = np.zeros(NODES, LOCK)
        locks["state"], locks["tracker"]["pilots"], locks["tracker"]["dt"] = (
            State.LOCKED,
            100,
            0.004,
        )
        locks["before"] = locks["tracker"]["channel"] = [1, 0.5j, -0.3, 0.2 - 0.2j]
        self.adder = Adder(experiment, Layout(experiment.air, NODES), self.heard(None, {}))
        self.grid = grid = self.adder.grid
        echoes = 1 + 0.4 * np.exp(-2j * np.pi * np.outer([1, 2, 3, 5], grid.frequencies))
        self.channels = locks["before"][:, None] * echoes
        self.vectors = self.rng.normal(size=(NODES, COUNT)) * [[1], [2], [0.5], [1]]
        self.sizes = np.sqrt(np.mean(self.vectors**2, axis=1))
        for _ in range(40):
            self.send(0, 0)
        self.adder.note(0, Call(1, COUNT, tuple(self.sizes), 1.0, False, serial=1))

    def heard(self, frame, reports):
        return Reception(self.frame, frame, Erasure.NONE, self.locks, reports, self.noise, 0.0, 1.0)

    def send(self, first, count, serial=1, loading=Loading.SENT, spoil=lambda heard: heard):
        """Give the adder one frame, of which node 2 reports `loading`."""
        self.frame += 1
        grid, reports, active = self.grid, {}, bytes([1] * self.grid.count)
        cells = (
            self.rng.normal(size=(grid.slots, grid.count, 2)) @ [1, 1j] * (self.noise / 2) ** 0.5
        )
        owners = grid.owners(self.frame, count > 0)
        for node, channel in enumerate(self.channels):
            weights = (self.sizes[node] / channel).astype("<c8").tobytes()
            timing = (0, self.frame, 0.0, 1.0)
            self.adder.note(node, Load(*timing, serial, first, count, active, weights, scale=1.0))
            said = loading if node == 2 else Loading.SENT
            reports[node] = Report(*timing, 0.0, 0.0, (0.0, 0.0), 0, loading=said)
            if said is Loading.SENT:
                cells[-len(owners) :] += (owners == node) * channel * grid.sounding_amplitudes[node]
                numbers = self.vectors[node, first : first + count].copy()
                values = numbers.view(complex) if grid.axes == 2 else numbers
                cells.flat[grid.cells(self.frame, active)[: len(values)]] += values
        frame = Demodulated(None, None, None, 0, self.noise, 0, 0, cells.astype(np.complex64))
        return self.adder.take(spoil(self.heard(frame, reports)))

    def error_of(self, summed):
        return np.mean((np.frombuffer(summed.values) - self.vectors.sum(axis=0)) ** 2)


@pytest.mark.parametrize("packing", ["real", "complex"])
def test_pieces_in_any_order_give_the_sum(packing):
    air = Air(packing=packing)
    assert air.send(100, 50) is None
    summed = air.send(0, 100)
    assert air.error_of(summed) < 1e-8 and summed.frames == 2 and not summed.repeats
    assert air.adder.call is None


def test_a_number_meets_half_of_a_cells_noise():
    air = Air(noise=0.02)
    summed = air.send(0, COUNT)
    assert summed.noise == pytest.approx(0.01, rel=0.02)
    assert air.error_of(summed) == pytest.approx(summed.expected_mse, rel=0.3)


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ({"loading": Loading.WITHHELD}, "power_limit"),
        ({"loading": Loading.NONE}, "slow_link"),
        ({"spoil": lambda heard: heard._replace(interference=1.0)}, "interference"),
        ({"spoil": lambda heard: heard._replace(demodulated=None, trouble=Erasure.SLIP)}, "slip"),
    ],
)
def test_a_spoilt_frame_is_named_and_its_numbers_are_taken_from_the_repeat(trouble, cause):
    air = Air()
    assert air.send(0, COUNT, **trouble) is None
    rejected, why = air.adder.rejected
    assert (rejected.first, rejected.count, why) == (0, COUNT, cause)
    summed = air.send(0, COUNT)
    assert summed.repeats == {cause: 1} and air.error_of(summed) < 1e-8


def test_clipping_spoils_the_next_frame_too():
    air, clipped = Air(), NOT_CLIPPED._replace(frame=0.01)
    air.send(0, COUNT, spoil=lambda heard: heard._replace(clipped=clipped, overdriven=True))
    assert air.send(0, COUNT) is None
    assert air.send(0, COUNT).repeats == {"clipping": 2}


def test_a_frame_of_an_earlier_attempt_is_neither_used_nor_a_repeat():
    air = Air()
    assert air.send(0, COUNT, serial=0) is None
    assert air.adder.tally.received == 0 and not air.adder.repeats


def test_a_journal_that_does_not_fit_the_bench_is_refused():
    air = Air()
    with pytest.raises(InputError, match="journal is damaged"):
        air.send(100, 60)
    with pytest.raises(InputError, match="journal is damaged"):
        air.adder.note(0, Call(2, COUNT, (1.0, 1.0), 1.0, False))
