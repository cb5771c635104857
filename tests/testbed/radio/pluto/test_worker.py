import gc
import threading
import weakref

import pytest

from testbed.radio.pluto.worker import Worker


def test_calls_are_made_in_order_on_one_other_thread():
    worker, made = Worker("test"), []

    def note(number):
        made.append(number)
        return threading.current_thread()

    calls = [worker.submit(lambda number=number: note(number)) for number in range(50)]
    (thread,) = {call.result() for call in calls}
    assert made == list(range(50)) and thread is not threading.current_thread()


def test_an_error_goes_to_the_caller_and_the_thread_goes_on():
    worker = Worker("test")
    failed, later = worker.submit(lambda: 1 / 0), worker.submit(lambda: 7)
    assert later.result() == 7 and failed.done()
    with pytest.raises(ZeroDivisionError):
        failed.result()


def test_a_wait_for_a_call_that_hangs_ends():
    worker, release = Worker("test"), threading.Event()
    call = worker.submit(release.wait)
    call.wait(0.01)
    assert not call.done()
    release.set()
    assert call.result() and call.done()


def test_a_dropped_owner_is_freed_and_its_thread_ends():
    class Owner:
        def thread(self):
            return threading.current_thread()

    owner = Owner()
    owner.worker = Worker("test")
    thread, remembered = owner.worker.submit(owner.thread).result(), weakref.ref(owner)
    del owner
    gc.collect()
    thread.join(60)
    assert not thread.is_alive() and remembered() is None
