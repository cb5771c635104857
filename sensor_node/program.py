"""A node's program: the user's class that makes the node's vectors, in a process of its own.

The process keeps the user's code away from the node's stream, even if that code holds the GIL or
crashes. `hil/launch/program_process.py` starts it, with a socket as its standard input. The process
first gets a `Setup`, and then orders. It answers each with a reply, and then with a vector that
is empty except after `Arrange`. Only the reply leaves the node's host.
"""

import faulthandler
import os
import signal
import socket
import struct
import sys
from contextlib import suppress

import msgspec
import numpy as np

from testbed import forks
from testbed.errors import InputError, UserCodeError, short, storable
from testbed.experiment import Experiment, loads
from testbed.link import programs
from testbed.link.programs import MOST_ENTRIES, Arrange, Done, Failed, Greet, Made, Make, Reply
from testbed.rotation import rotate
from testbed.usercode import plugins
from testbed.usercode.objects import plain_name
from testbed.usercode.places import definition
from testbed.usercode.places import describe as describe_error
from testbed.vectors import Arrays, checked, describe, flatten

# WHERE is the signal that makes the process of a user's program write its stack trace.
WHERE = signal.SIGUSR2
CALL = struct.Struct("<Q")  # the format of a sum's number, which precedes the bytes of its vector
_LENGTH = struct.Struct("<Q")  # the length that precedes each message on the socket
_NICENESS = 5  # the `nice` value that keeps a user's program from delaying the node's stream
_LONGEST_REASON = 1000  # the most characters of a failure's message that are sent


class Setup(msgspec.Struct, frozen=True):
    """What a program's process needs to load the user's class."""

    experiment: str  # the experiment as YAML text
    node: int  # the node's index in the experiment
    search_path: list[bytes]
    user_code: bytes  # the user's pickled code, from `plugins.pack`


class Program:
    """One node's instance of the user's program class, with the arrays that it returned last."""

    def __init__(self, experiment: Experiment, node: int) -> None:
        """Load the user's class and make the node's instance of it. Raises UserCodeError."""
        self._node, self._seed = node, experiment.seed
        self._make = plugins.load_program(experiment, node)
        self._label = (
            f"program {plain_name(experiment.nodes[node].program or '')} ({definition(self._make)})"
        )
        self._call, self._arrays = 0, Arrays()

    def obey(self, order: programs.Order) -> tuple[Reply, bytes]:
        """Carry out one order from the fusion center, and give the reply and the node's vector.

        The vector's bytes are empty except after `Arrange`, when they hold the call's number and
        the float32 values.
        """
        try:
            if isinstance(order, Make):
                return self._made(order), b""
            return Done(), b"" if isinstance(order, Greet) else self._arranged(order)
        except UserCodeError as error:
            return failed(error), b""
        except InputError as error:
            return failed(f"{self._label}: {error}"), b""
        except Exception as error:  # Reading the user's result may run code that raises anything.
            return failed(f"{self._label}: {describe_error(error)}"), b""

    def _made(self, order: Make) -> Made:
        self._call, self._arrays = 0, {}
        result = self._make(order.message())
        if result is None:
            raise InputError("it returned None, and must return an array or a dict of arrays")
        arrays = checked("its result", result)
        if len(arrays) > MOST_ENTRIES:
            raise InputError(f"its result has {len(arrays):,} keys, of {MOST_ENTRIES:,} at most")
        self._call, self._arrays = order.call, arrays
        return Made(describe(arrays))

    def _arranged(self, order: Arrange) -> bytes:
        if order.call != self._call:
            raise InputError("its node was started again during the call, and lost the vector")
        (real, imaginary), size = order.weights[self._node], order.sizes[self._node]
        arrays, self._call, self._arrays = self._arrays, 0, {}
        vector = flatten(arrays, order.layout, complex(real, imaginary) if imaginary else real)
        numbers = rotate(vector.view(float) / (size or np.inf), self._seed)
        return CALL.pack(order.call) + numbers.astype("<f4").tobytes()


def failed(reason: object) -> Failed:
    """Make a Failed reply, with its reason shortened and made valid text."""
    return Failed(storable(short(reason, _LONGEST_REASON)))


def send_message(line: socket.socket, *pieces: bytes) -> None:
    """Send `pieces` over the socket as one message, after their total length.

    The pieces are sent one by one, because joining them would hold the GIL for long.
    """
    line.sendall(_LENGTH.pack(sum(map(len, pieces))))
    for piece in pieces:
        line.sendall(piece)


def receive_message(line: socket.socket) -> memoryview:
    """Wait for one message. Raises EOFError if the other end has closed the socket."""
    return _receive(line, *_LENGTH.unpack(_receive(line, _LENGTH.size)))


def _receive(line: socket.socket, size: int) -> memoryview:
    # The buffer is not filled with zeros, because that would hold the GIL for long.
    data, filled = np.empty(size, np.uint8).data, 0
    while filled < size:
        if not (count := line.recv_into(data[filled:])):
            raise EOFError
        filled += count
    return data


def main(stack_file: int) -> None:
    """Run a node's program: answer the orders that come on standard input, until that socket
    closes.

    On a crash or the signal `WHERE`, a stack trace is written to the descriptor `stack_file`.
    """
    faulthandler.enable(stack_file)
    faulthandler.register(WHERE, stack_file)
    line = socket.socket(fileno=os.dup(0))
    # Standard input is replaced by the null device, so that the user's code cannot read the socket.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    forks.withhold(line)
    with suppress(EOFError, ConnectionError):
        setup = programs.decode(receive_message(line), Setup)
        sys.path += [path for x in setup.search_path if (path := os.fsdecode(x)) not in sys.path]
        plugins.unpack(setup.user_code)
        experiment = loads(setup.experiment)
        if experiment.has_samples and not experiment.in_lockstep:
            os.nice(_NICENESS)
        try:
            program = Program(experiment, setup.node)
        except UserCodeError as error:
            _answer(line, failed(error), b"")
            return
        _answer(line, Done(), b"")
        while True:
            _answer(line, *program.obey(programs.decode(receive_message(line), programs.Order)))


def _answer(line: socket.socket, reply: Reply, vector: bytes) -> None:
    send_message(line, programs.encode(reply))
    send_message(line, vector)


if __name__ == "__main__":
    main(int(sys.argv[1]))
