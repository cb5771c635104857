"""A user's program that opens a bench for sums, and forks a worker that outlives it.

`python forking.py FILE OUT CALLS` prints the worker's process id, and closes the bench after that
many calls. With 0 it goes on until it is ended.
"""

import itertools
import os
import sys
import time

import numpy as np

import hil


def main(file: str, out: str, calls: int) -> None:
    with hil.open_bench(file, out=out, capture=calls > 0) as bench:
        if not (worker := os.fork()):
            time.sleep(600)
            os._exit(0)
        print(f"worker {worker}", flush=True)
        for _ in range(calls) if calls else itertools.count():
            bench.sum(np.ones((len(bench.nodes), 100)), partial=True)
        began = time.monotonic()
    print(f"closed in {time.monotonic() - began:.2f} s", flush=True)


if __name__ == "__main__":
    try:
        main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    except hil.TestbedError as error:
        sys.exit(f"error: {error}")
