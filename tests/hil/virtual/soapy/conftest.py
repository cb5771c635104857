"""A bare client on SoapySDR's C library, which shares no code with the testbed's driver."""

import ctypes as c
import ctypes.util
from contextlib import ExitStack

import numpy as np
import pytest

from hil.sim.live import LiveBench
from hil.virtual import VirtualRadios
from testbed.experiment import load

TX, RX = 0, 1
NUMBERS = {"CS8": np.int8, "CS16": np.int16, "CF32": np.float32}


class Range(c.Structure):
    _fields_ = (("lowest", c.c_double), ("highest", c.c_double), ("step", c.c_double))


class Kwargs(c.Structure):
    _fields_ = (("size", c.c_size_t), ("keys", c.c_void_p), ("values", c.c_void_p))


class Client:
    """An open device. `call` takes a C function's name without its prefix."""

    def __init__(self, uri):
        assert uri.startswith("soapy:driver=remote,remote=tcp://127.0.0.1:")
        self.library = c.CDLL(ctypes.util.find_library("SoapySDR"))
        self.library.SoapySDRDevice_lastError.restype = c.c_char_p
        self.library.SoapySDRKwargs_fromString.restype = Kwargs
        self.library.SoapySDRDevice_makeStrArgs.restype = c.c_void_p
        arguments = uri.removeprefix("soapy:") + ",remote:timeout=20000000"
        self.device = c.c_void_p(self.library.SoapySDRDevice_makeStrArgs(arguments.encode()))
        self.streams = []
        self._check()

    def _check(self):
        if error := self.library.SoapySDRDevice_lastError():
            raise RuntimeError(error.decode())

    def call(self, name, *arguments, gives=c.c_int):
        function = getattr(self.library, f"SoapySDRDevice_{name}")
        function.restype = gives
        converters = {float: c.c_double, int: c.c_long, str: str.encode}
        converted = [converters[type(x)](x) if type(x) in converters else x for x in arguments]
        result = function(self.device, *converted)
        self._check()
        return result

    def text(self, name, *arguments):
        return self.call(name, *arguments, gives=c.c_char_p).decode()

    def number(self, name, *arguments):
        return self.call(name, *arguments, gives=c.c_double)

    def gain_range(self, direction):
        found = self.call("getGainRange", direction, 0, gives=Range)
        return found.lowest, found.highest, found.step

    def tune(self, direction, gain, channel=0):
        self.call("setSampleRate", direction, channel, 1e6)
        self.call("setFrequency", direction, channel, 915e6, None)
        self.call("setGain", direction, channel, gain)

    def stream(self, direction, format, arguments="", channels=(0,)):
        kwargs = self.library.SoapySDRKwargs_fromString(arguments.encode())
        numbers = (c.c_size_t * len(channels))(*channels)
        details = (direction, format, numbers, len(channels), c.byref(kwargs))
        handle = c.c_void_p(self.call("setupStream", *details, gives=c.c_void_p))
        self.streams.append(handle)
        self.call("activateStream", handle, 0, 0, 0)
        return Stream(self, handle, NUMBERS[format], len(channels))

    def close(self):
        while self.streams:
            self.call("closeStream", self.streams.pop())
        if self.device:
            self.call("unmake")
        self.device = None


class Stream:
    def __init__(self, client, handle, number, channels):
        self.client, self.handle, self._number, self._channels = client, handle, number, channels

    def _move(self, name, samples, *last):
        buffers = (c.c_void_p * self._channels)(*(row.ctypes.data for row in samples))
        flags, rest = c.c_int(last[0]), last[1:]
        return self.client.call(name, self.handle, buffers, samples.shape[1], c.byref(flags), *rest)

    def read_once(self, count, timeout=20.0):
        """Gives what readStream returned, and the samples as [channels, samples, 2]."""
        samples = np.zeros((self._channels, count, 2), self._number)
        got = self._move("readStream", samples, 0, c.byref(c.c_longlong()), int(1e6 * timeout))
        return got, samples[:, : max(got, 0)]

    def read(self, count):
        """Gives `count` complex samples as [channels, count], and all that readStream returned."""
        pieces, returned = [], []
        while left := count - sum(piece.shape[1] for piece in pieces):
            got, piece = self.read_once(left)
            assert got != -1, "the read timed out"
            pieces.append(piece)
            returned.append(got)
        return np.concatenate(pieces, axis=1) @ [1, 1j], returned

    def write_once(self, iq, flags=0, timeout=20.0):
        return self._move("writeStream", iq[None], flags, 0, int(1e6 * timeout))

    def write(self, iq, flags=0):
        """Writes all of [samples, 2], and gives what each writeStream returned."""
        returned = []
        while sum(returned) < len(iq):
            returned.append(self.write_once(iq[sum(returned) :], flags))
            assert returned[-1] > 0
        return returned

    def status(self, timeout=20.0):
        """Gives the code and the flags of the next report."""
        mask, flags, time = c.c_size_t(), c.c_int(), c.c_longlong()
        outputs = map(c.byref, (mask, flags, time))
        code = self.client.call("readStreamStatus", self.handle, *outputs, int(1e6 * timeout))
        return code, flags.value


class Lab:
    """Virtual radios: the fusion center's is of the given make, and the one node's is a USRP."""

    def __init__(self, stack, make, overrides, patience):
        self._stack = stack
        keys = [f"fc.simulate_as={make}", "nodes=[{name: a, simulate_as: usrp}]", *overrides]
        self.bench = stack.enter_context(LiveBench(load(None, keys), patience))
        self.uris = stack.enter_context(VirtualRadios(self.bench)).uris

    def open(self, index=0, more=""):
        client = Client(self.uris[index] + more)
        self._stack.callback(client.close)
        return client


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda make, *overrides, patience=20.0: Lab(stack, make, overrides, patience)
