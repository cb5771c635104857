"""Errors and slowness of the user's code, told with the user's own file and line."""

import time
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from testbed.errors import UserCodeError
from testbed.usercode.guard import Guard


def users_function(body):
    """A function whose `body` is on line 3 of /lab/mine.py."""
    names = {}
    exec(compile(f"import json, sys\ndef policy():\n    {body}", "/lab/mine.py", "exec"), names)
    return names["policy"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("1 / 0", "ZeroDivisionError: division by zero"),
        ("sys.exit(3)", "SystemExit: 3"),
        ("raise ValueError('two\\n lines')", "ValueError: two lines"),
        ("json.loads('')", "JSONDecodeError: Expecting value: line 1 column 1 (char 0)"),
    ],
)
def test_an_error_is_one_line_with_the_users_place_and_not_a_librarys(body, cause):
    with pytest.raises(UserCodeError) as caught:
        Guard("policy mine:policy", "mine", nullcontext()).run(users_function(body), (), {})
    assert str(caught.value) == f"policy mine:policy failed: /lab/mine.py, line 3: {cause}"


def test_ctrl_c_is_not_blamed_on_the_code():
    with pytest.raises(KeyboardInterrupt):
        Guard("policy", "", nullcontext()).run(users_function("raise KeyboardInterrupt"), (), {})


@pytest.mark.parametrize(("slow_every", "codes"), [(10, []), (2, ["slow_user_code"])])
def test_code_that_is_often_slow_is_warned_of_once(monkeypatch, slow_every, codes):
    clock, events = SimpleNamespace(now=0.0, sleep=time.sleep), []
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr("testbed.usercode.guard.time", clock)
    guard = Guard("policy", "", nullcontext(), events.append, budget=0.004)

    def work(seconds):
        clock.now += seconds

    for call in range(1, 101):
        guard.run(work, (0.001 if call % slow_every else 0.010,), {})
    assert [event.code for event in events] == codes
    assert all("about 10.0 ms, and real radios leave it 4.0 ms" in x.text for x in events)
