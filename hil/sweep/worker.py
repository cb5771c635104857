"""A local worker's main program. Its standard input is its lifeline: when that closes, it ends."""

import os
import queue
import shutil
import sys
import threading
import time
from contextlib import suppress
from typing import BinaryIO

import msgspec

from hil.sweep.task import Task, run_task

GRACE = 2.0  # s for a run to end in order


def main(scratch: str) -> None:
    lifeline, out = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a user's policy prints must not get into our pipe
    tasks: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
    stop = threading.Event()

    def leave() -> None:
        shutil.rmtree(scratch, ignore_errors=True)  # a killed sweep cannot
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(0)

    def listen(lines: BinaryIO) -> None:
        for line in lines:
            if line.endswith(b"\n"):
                tasks.put(msgspec.json.decode(line, type=Task))
        stop.set()
        tasks.put(None)
        time.sleep(GRACE)
        leave()

    threading.Thread(target=listen, args=(lifeline,), daemon=True).start()
    while task := tasks.get():
        outcome = run_task(task, scratch, stop.is_set)
        with suppress(OSError):
            out.write(msgspec.json.encode(outcome) + b"\n")
            out.flush()
    leave()


if __name__ == "__main__":
    main(sys.argv[1])
