import numpy as np

from hil.sim.queues import RxQueue, TxQueue


def block(value):
    return np.full(10, value, np.complex64)


def test_a_write_waits_only_once_every_buffer_is_taken():
    queue = TxQueue()
    queue.start(buffers=4)
    assert [queue.push(block(k), 100) for k in range(5)] == [100, 100, 100, 110, 120]


def test_an_underflow_sends_zeros_and_makes_the_rest_late():
    queue = TxQueue()
    queue.start(buffers=4)
    queue.push(block(1), 0)
    queue.clear_flag()
    assert not queue.underflowed(9)
    queue.push(block(2), 13)
    assert list(queue.played(8, 25).real) == [1, 1, 0, 0, 0, *[2] * 10, 0, 0]
    assert queue.underflowed(14)  # sticky
    queue.clear_flag()
    assert not queue.underflowed(14)


def test_stopping_discards_what_is_queued():
    queue = TxQueue()
    queue.start(buffers=4)
    queue.push(block(1), 0)
    queue.push(block(2), 0)
    queue.stop(4)
    assert queue.played(0, 20).real.sum() == 4


def test_a_full_receive_queue_keeps_the_old_blocks_and_drops_the_new():
    queue = RxQueue()
    queue.start(block=10, buffers=4, now=0)
    for k in range(3):
        assert queue.has_room(100)
        queue.ready.append(k)
        queue.next += 10
    assert not queue.has_room(100)
    assert (list(queue.ready), queue.next, queue.overflowed) == ([0, 1, 2], 100, True)
