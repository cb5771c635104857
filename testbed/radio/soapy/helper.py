"""The process that has one SoapySDR device open, and makes every call to SoapySDR's C API.

A call into a SoapySDR module may never return: SoapyRemote spins for ever once its server has died.
No thread can be stopped in such a call, but a process can be killed. This process also outlives a
parent that is killed, just long enough to power the transmitter down.

It runs as a script and imports only the standard library, so that it starts within milliseconds.
"""

import ctypes as c
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, BinaryIO

TX, RX = 0, 1  # SoapySDR's numbers for the two directions
CLOSE_LIMIT = 3  # s that closing the device may take at most
_END_BURST = 2
_TIMEOUT, _CORRUPTION, _OVERFLOW, _TIME_ERROR, _UNDERFLOW = -1, -3, -4, -6, -7
_GAPS = (_CORRUPTION, _OVERFLOW, _TIME_ERROR, _UNDERFLOW)  # The stream goes on after these codes.
_WAIT = 100_000  # microseconds that one read or write may wait
_MOST_STATUSES = 64  # status reports that are taken after one block
_BYTES = "bytes"  # the key with which a message's JSON gives the length of the samples that follow
_LAST_SAMPLES = 16  # zeros that carry the end of a burst, since SoapyRemote drops an empty packet


class _Kwargs(c.Structure):
    _fields_ = (
        ("size", c.c_size_t),
        ("keys", c.POINTER(c.c_char_p)),
        ("values", c.POINTER(c.c_char_p)),
    )

    @classmethod
    def of(cls, texts: dict[str, str]) -> "_Kwargs":
        array = c.c_char_p * len(texts)
        keys, values = (array(*map(str.encode, part)) for part in (texts, texts.values()))
        return cls(len(texts), keys, values)


class _Range(c.Structure):
    _fields_ = (("low", c.c_double), ("high", c.c_double), ("step", c.c_double))


# The result's type and the arguments' types of each function SoapySDRDevice_NAME. All but `make`
# also take the device, as their first argument.
_POINTER, _CHANNEL = c.c_void_p, (c.c_int, c.c_size_t)
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "make": (_POINTER, _POINTER),
    "unmake": (c.c_int,),
    "getDriverKey": (c.c_char_p,),
    "getHardwareKey": (c.c_char_p,),
    "getHardwareInfo": (_Kwargs,),
    "getNumChannels": (c.c_size_t, c.c_int),
    "getNativeStreamFormat": (c.c_char_p, *_CHANNEL, _POINTER),
    "getGainRange": (_Range, *_CHANNEL),
    "getFrequencyRange": (c.POINTER(_Range), *_CHANNEL, _POINTER),
    "getSampleRateRange": (c.POINTER(_Range), *_CHANNEL, _POINTER),
    "setGainMode": (c.c_int, *_CHANNEL, c.c_bool),
    "setGain": (c.c_int, *_CHANNEL, c.c_double),
    "getGain": (c.c_double, *_CHANNEL),
    "setFrequency": (c.c_int, *_CHANNEL, c.c_double, _POINTER),
    "getFrequency": (c.c_double, *_CHANNEL),
    "setSampleRate": (c.c_int, *_CHANNEL, c.c_double),
    "getSampleRate": (c.c_double, *_CHANNEL),
    "setBandwidth": (c.c_int, *_CHANNEL, c.c_double),
    "setupStream": (_POINTER, c.c_int, c.c_char_p, _POINTER, c.c_size_t, _POINTER),
    "activateStream": (c.c_int, _POINTER, c.c_int, c.c_longlong, c.c_size_t),
    "deactivateStream": (c.c_int, _POINTER, c.c_int, c.c_longlong),
    "closeStream": (c.c_int, _POINTER),
    "readStream": (c.c_int, _POINTER, _POINTER, c.c_size_t, _POINTER, _POINTER, c.c_long),
    "writeStream": (c.c_int, _POINTER, _POINTER, c.c_size_t, _POINTER, c.c_longlong, c.c_long),
    "readStreamStatus": (c.c_int, _POINTER, _POINTER, _POINTER, _POINTER, c.c_long),
}


class Refused(Exception):
    """SoapySDR has answered a call with an error."""


def send(file: BinaryIO, message: Any) -> None:
    """Write one message as a line of JSON. Samples are bytes, and follow the line."""
    samples: list[bytes] = []

    def set_aside(data: bytes) -> dict[str, int]:
        samples.append(data)
        return {_BYTES: len(data)}

    line = json.dumps(message, default=set_aside).encode()
    file.write(b"".join([line, b"\n", *samples]))
    file.flush()


def receive(file: BinaryIO) -> Any:
    """Read one message. Raises EOFError if the other process has gone."""

    def with_samples(entry: dict[str, Any]) -> Any:
        if not isinstance(count := entry.get(_BYTES), int):
            return entry
        if len(data := file.read(count)) < count:
            raise EOFError
        return data

    if not (line := file.readline()).endswith(b"\n"):
        raise EOFError
    return json.loads(line, object_hook=with_samples)


class Binding:
    """One SoapySDR device and its streams. The parent calls the public methods by name.

    The few texts and lists that SoapySDR allocates are not freed, and end with the process.
    """

    def __init__(self, library: str) -> None:
        self._library = c.CDLL(library)
        self._library.SoapySDRDevice_lastError.restype = c.c_char_p
        self._library.SoapySDR_errToStr.restype = c.c_char_p
        self._functions = {}
        for name, (result, *arguments) in _FUNCTIONS.items():
            function = self._functions[name] = self._library[f"SoapySDRDevice_{name}"]
            function.restype = result
            function.argtypes = arguments if name == "make" else [_POINTER, *arguments]
        self._device: int | None = None
        self._streams: dict[int, int] = {}  # by direction
        self._least_gain: float | None = None  # dB; None unless the transmitter is powered up
        self._is_closing = False
        self.in_call = {TX: threading.Lock(), RX: threading.Lock()}

    def make(self, arguments: dict[str, str]) -> None:
        self._device = self._checked(self._functions["make"](c.byref(_Kwargs.of(arguments))))

    def call(self, name: str, *arguments: Any) -> Any:
        """Call SoapySDRDevice_`name`, and give its result as plain values."""
        result = self._checked(self._functions[name](self._device, *arguments))
        if isinstance(result, _Kwargs):
            return {_text(result.keys[i]): _text(result.values[i]) for i in range(result.size)}
        if isinstance(result, _Range):
            return result.low, result.high, result.step
        return _text(result) if isinstance(result, bytes) else result

    def ranges(self, name: str, direction: int) -> list[tuple[float, float]]:
        """Call a function that lists ranges, and give the two ends of each."""
        count = c.c_size_t()
        found = self.call(name, direction, 0, c.byref(count))
        return [(found[i].low, found[i].high) for i in range(count.value)]

    def native_format(self, direction: int) -> tuple[str, float]:
        """Give the name of the format in which the device streams, and its full scale."""
        full_scale = c.c_double()
        name = self.call("getNativeStreamFormat", direction, 0, c.byref(full_scale))
        return name, full_scale.value

    def start(self, direction: int, form: str, channels: int, arguments: dict[str, str]) -> None:
        """Set up and activate a stream of the format `form` on the first so many `channels`."""
        numbers = (c.c_size_t * channels)(*range(channels))
        options = c.byref(_Kwargs.of(arguments))
        stream = self.call("setupStream", direction, form.encode(), numbers, channels, options)
        self._streams[direction] = stream
        self._require_success(self.call("activateStream", stream, 0, 0, 0))

    def read(self, count: int, size: int, channels: int, patience: float) -> tuple[bytes, bool]:
        """Give `count` samples of `size` bytes from each channel in turn, and whether the stream
        had a gap."""
        data = c.create_string_buffer(count * size * channels)

        def read_some(done: int) -> int:
            starts = (c.addressof(data) + (i * count + done) * size for i in range(channels))
            buffers = (_POINTER * channels)(*starts)
            flags, when = c.byref(c.c_int()), c.byref(c.c_longlong())
            stream = self._streams[RX]
            return int(self.call("readStream", stream, buffers, count - done, flags, when, _WAIT))

        had_gap = self._transfer(read_some, count, patience)
        return data.raw, self._reports_gap(RX) or had_gap

    def write(self, data: bytes, size: int, patience: float) -> bool:
        """Queue samples of `size` bytes each, and give whether the stream had a gap."""
        had_gap = self._transfer(
            lambda done: self._write_some(data[done * size :], size, 0), len(data) // size, patience
        )
        return self._reports_gap(TX) or had_gap

    def power_up(self, gain: float, least_gain: float) -> None:
        """Set the transmit `gain`, and remember the `least_gain` for powering down."""
        self._least_gain = least_gain
        self.call("setGain", TX, 0, gain)

    def power_down(self) -> None:
        """Set the least transmit gain, which also mutes what is queued, and end the stream."""
        try:
            self._mute()
        finally:
            if TX in self._streams:
                # A USRP's `deactivateStream` does nothing. The end of a burst stops it cleanly.
                _try(self._write_some, bytes(8 * _LAST_SAMPLES), 8, _END_BURST)
                self._stop(TX)

    def close(self) -> None:
        """Power down and release the device, as far as that frees nothing which a call is using."""
        self._is_closing = True
        _try(self._mute)
        if all(lock.acquire(timeout=0.5) for lock in self.in_call.values()) and self._device:
            _try(self.power_down)
            if RX in self._streams:
                self._stop(RX)
            _try(self.call, "unmake")

    def _mute(self) -> None:
        if (least_gain := self._least_gain) is not None:
            self.call("setGain", TX, 0, least_gain)
            self._least_gain = None

    def _stop(self, direction: int) -> None:
        stream = self._streams.pop(direction)
        _try(self.call, "deactivateStream", stream, 0, 0)
        _try(self.call, "closeStream", stream)

    def _write_some(self, data: bytes, size: int, flags: int) -> int:
        buffers, count = (c.c_char_p * 1)(data), len(data) // size
        stream, marks = self._streams[TX], c.byref(c.c_int(flags))
        return int(self.call("writeStream", stream, buffers, count, marks, 0, _WAIT))

    def _transfer(self, move: Callable[[int], int], count: int, patience: float) -> bool:
        """Repeat `move(samples done)` until `count` samples have moved, and give whether the stream
        had a gap. A stall of half the `patience`, which is in seconds, counts as a gap."""
        done, had_gap, last_moved = 0, False, time.monotonic()
        while done < count:
            moved = move(done)
            stalled = time.monotonic() - last_moved
            if moved > 0:
                done, last_moved = done + moved, last_moved + stalled
            elif moved not in (0, _TIMEOUT, *_GAPS):
                self._require_success(moved)
            elif stalled > patience or self._is_closing:
                raise Refused("the radio timed out")
            had_gap = had_gap or moved in _GAPS or (moved == _TIMEOUT and stalled > patience / 2)
        return had_gap

    def _reports_gap(self, direction: int) -> bool:
        """Take the stream's waiting status reports, and give whether one tells of a gap."""
        outputs = [c.byref(kind()) for kind in (c.c_size_t, c.c_int, c.c_longlong)]
        read_status, had_gap = self._functions["readStreamStatus"], False
        for _ in range(_MOST_STATUSES):
            code = read_status(self._device, self._streams[direction], *outputs, 0)
            if code != 0 and code not in _GAPS:  # No report waits, or the module makes none.
                break
            had_gap = had_gap or code in _GAPS
        return had_gap

    def _require_success(self, code: int) -> None:
        if code < 0:
            raise Refused(f"its stream reports {_text(self._library.SoapySDR_errToStr(code))}")

    def _checked(self, result: Any) -> Any:
        """Give the `result` of this thread's last call, or raise Refused if that call failed."""
        if self._library.SoapySDRDevice_lastStatus() != 0:
            raise Refused(_text(self._library.SoapySDRDevice_lastError()))
        return result


def _text(data: bytes | None) -> str:
    return (data or b"").decode(errors="replace")


def _try(step: Callable[..., object], *arguments: object) -> None:
    """Do one step of tidying up. Its failure must not keep the later steps from being done."""
    try:
        step(*arguments)
    except Refused:
        return


def _serve(binding: Binding, direction: int, descriptor: int) -> None:
    """Answer the calls on one socket, each with its error's text or None, and its result."""
    with open(descriptor, "rb") as calls, open(descriptor, "wb", closefd=False) as answers:
        try:
            while True:
                method, arguments = receive(calls)
                answer: tuple[str | None, Any]
                with binding.in_call[direction]:
                    try:
                        answer = None, getattr(binding, method)(*arguments)
                    except Refused as error:
                        answer = str(error), None
                send(answers, answer)
        except (EOFError, OSError):
            return


def main(library: str, *descriptors: str) -> None:
    """Serve a socket for each direction until the standard input ends. Then close the device."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # The parent still needs the device to power down.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    binding = Binding(library)
    for direction, descriptor in enumerate(descriptors):
        arguments = (binding, direction, int(descriptor))
        threading.Thread(target=_serve, args=arguments, daemon=True).start()
    os.read(0, 1)
    signal.alarm(CLOSE_LIMIT)  # The alarm kills this process if closing hangs.
    binding.close()
    os._exit(0)  # The modules' destructors could wait for a dead server.


if __name__ == "__main__":
    main(*sys.argv[1:])
