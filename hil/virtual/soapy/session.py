"""SoapyRemote's calls on one connection.

A client makes one connection to search, one for each device that it opens, and one for the
server's log, on which the virtual radios send nothing.
"""

import contextlib
import threading
import uuid
from collections.abc import Callable, Mapping
from typing import IO, Any

from hil.sim.live import LiveBench
from hil.sim.pacing import Unplugged
from hil.sim.radio import SimRadio
from hil.virtual.soapy.device import TX, Channel, Device
from hil.virtual.soapy.streams import FORMATS, RxStream, Stream, TxStream
from hil.virtual.soapy.wire import RemoteError, Type, Values, frame, pack

BUSY_WAIT = 0.3  # s to wait for the previous client's session to end before refusing a radio
_VOID = pack(Type.VOID)
_HANG_UP = 3  # the call with which a client ends its connection
_SEARCH_KEYS = ("driver", "type", "serial")  # the arguments by which a client chooses a radio

# These calls ask about a channel. Each has the type of its answer, and a function that gives the
# answer from the device and the channel.
_QUESTIONS: dict[int, tuple[Type, Callable[[Device, Channel], Any]]] = {
    203: (Type.BOOL, lambda device, _: bool(device.side(TX))),  # getFullDuplex
    204: (Type.KWARGS, lambda *_: {}),  # getChannelInfo
    304: (Type.TEXTS, lambda device, _: device.formats),
    306: (Type.ARG_INFOS, lambda *_: []),  # getStreamArgsInfo
    500: (Type.TEXTS, lambda _, channel: channel.antennas),
    502: (Type.TEXT, lambda _, channel: channel.antenna),
    # The simulated radios have none of SoapySDR's corrections of frequency, DC and I/Q balance.
    **dict.fromkeys((503, 600, 603, 606, 609), (Type.BOOL, lambda *_: False)),
    700: (Type.TEXTS, lambda _, channel: channel.gain_names),
    702: (Type.BOOL, lambda _, channel: channel.agc),
    **dict.fromkeys((705, 706), (Type.FLOAT, lambda _, channel: channel.gain)),
    **dict.fromkeys((707, 708), (Type.RANGE, lambda _, channel: channel.gain_range)),
    709: (Type.BOOL, lambda _, channel: channel.has_agc),
    **dict.fromkeys((802, 803), (Type.FLOAT, lambda _, channel: channel.frequency)),
    804: (Type.TEXTS, lambda *_: ["RF"]),  # listFrequencies
    **dict.fromkeys((805, 806), (Type.RANGES, lambda _, channel: channel.frequency_ranges)),
    807: (Type.ARG_INFOS, lambda *_: []),  # getFrequencyArgsInfo
    901: (Type.FLOAT, lambda _, channel: channel.rate),
    904: (Type.FLOAT, lambda _, channel: channel.bandwidth),
    906: (Type.RANGES, lambda _, channel: channel.bandwidth_ranges),
    907: (Type.RANGES, lambda _, channel: channel.rate_ranges),
    1202: (Type.TEXTS, lambda *_: []),  # listSensors
    1405: (Type.ARG_INFOS, lambda *_: []),  # getSettingInfo
}
# These calls set something on a channel. Each has the type of its value, and the device's method.
_SETTINGS = {
    501: (Type.TEXT, "set_antenna"),
    701: (Type.BOOL, "set_agc"),
    **dict.fromkeys((703, 704), (Type.FLOAT, "set_gain")),
    **dict.fromkeys((800, 801), (Type.FLOAT, "set_frequency")),
    900: (Type.FLOAT, "set_rate"),
    903: (Type.FLOAT, "set_bandwidth"),
}
# These calls name one stage of a channel's gain or tuning. Both radios have a single stage of each.
_GAIN_STAGE_CALLS, _TUNING_STAGE_CALLS = (704, 706, 708), (801, 803, 806)


class ServedRadio:
    """A simulated radio that one client at a time may open as a `kind` of Device."""

    def __init__(self, bench: LiveBench, radio: SimRadio, kind: type[Device]) -> None:
        self._bench, self._radio, self._kind = bench, radio, kind
        self.server_id = str(uuid.uuid4())  # A client keeps one log connection for each id.
        self._in_use = threading.Lock()

    def find(self, arguments: Mapping[str, str]) -> list[dict[str, str]]:
        """List the radio if it is plugged in and fits a client's `arguments`."""
        listing = self._kind.listing(self._bench, self._radio)
        try:
            self._bench.flags(self._radio)  # This raises Unplugged, and does not wait for a hang.
        except Unplugged:
            return []
        fits = all(arguments[key] == listing.get(key) for key in _SEARCH_KEYS if key in arguments)
        return [listing] if fits else []

    def open(self, arguments: Mapping[str, str]) -> Device:
        """Open the radio until `release`. Raises RemoteError if it is absent or in use."""
        if not (self.find(arguments) and self._in_use.acquire(timeout=BUSY_WAIT)):
            raise RemoteError(self._kind.not_available)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.release)
            self._bench.answer(self._radio)
            device = self._kind(self._bench, self._radio, arguments)
            on_failure.pop_all()
        return device

    def release(self) -> None:
        self._in_use.release()


class SoapySession:
    """Answers one client's calls on a virtual radio."""

    def __init__(
        self, radio: ServedRadio, incoming: IO[bytes], send: Callable[[bytes], object]
    ) -> None:
        self._radio, self._incoming, self._send = radio, incoming, send
        self._opened: Device | None = None
        self._streams: dict[int, Stream] = {}  # by direction, which is also the stream's id
        self._calls: dict[int, Callable[[Values], bytes]] = {
            0: lambda call: pack(Type.KWARGS_LIST, radio.find(call.take(Type.KWARGS))),
            1: self._make,
            2: lambda _: self._unmake(),
            _HANG_UP: lambda _: _VOID,
            20: lambda _: pack(Type.TEXT, radio.server_id),
            **dict.fromkeys((21, 22), lambda _: _VOID),  # start and stop the log
            100: lambda _: pack(Type.TEXT, self._device().driver_key),
            101: lambda _: pack(Type.TEXT, self._device().hardware_key),
            102: lambda _: pack(Type.KWARGS, self._device().hardware_info),
            202: lambda call: pack(Type.INT, len(self._device().side(call.take(Type.CHAR)))),
            300: self._set_up_stream,
            301: self._close_stream,
            302: lambda call: self._switch(self._stream(call).activate),
            303: lambda call: self._switch(self._stream(call).deactivate),
            305: self._native_format,
            1100: lambda _: pack(Type.BOOL, False),  # hasHardwareTime
            # There are no clock sources, time sources, sensors, registers, GPIO banks or UARTs.
            **dict.fromkeys((1002, 1005, 1200, 1302, 1500, 1801), lambda _: pack(Type.TEXTS, [])),
            1402: lambda _: pack(Type.ARG_INFOS),  # getSettingInfo
        }

    def serve(self) -> None:
        """Answer until the client leaves; then end its streams and free the radio."""
        try:
            with contextlib.suppress(EOFError, OSError):
                while self._serve_one() != _HANG_UP:
                    pass
        finally:
            self._unmake()

    def _serve_one(self) -> int | None:
        """Answer the next call, and give its number if it has one."""
        call, number = Values(self._incoming), None
        try:
            number = call.take(Type.CALL)
            answer = self._answer(number, call)
        except RemoteError as error:
            answer = pack(Type.EXCEPTION, str(error))
        except Unplugged:
            answer = pack(Type.EXCEPTION, "the radio is no longer on USB")
        self._send(frame(answer))
        return number

    def _answer(self, number: int, call: Values) -> bytes:
        if number in self._calls:
            return self._calls[number](call)
        if number not in _QUESTIONS and number not in _SETTINGS:
            raise RemoteError(f"a virtual radio does not have SoapyRemote's call {number}")
        device = self._device()
        channel = device.channel(call.take(Type.CHAR), call.take(Type.INT))
        if number in _GAIN_STAGE_CALLS + _TUNING_STAGE_CALLS:
            stages = channel.gain_names if number in _GAIN_STAGE_CALLS else ["RF"]
            if (stage := call.take(Type.TEXT)) not in stages:
                raise RemoteError(f"the channel has only {stages[0]}, and no {stage!r}")
        if number in _QUESTIONS:
            kind, question = _QUESTIONS[number]
            return pack(kind, question(device, channel))
        kind, method = _SETTINGS[number]
        device.bench.exchange(device.radio)
        getattr(device, method)(channel, call.take(kind))
        return _VOID

    def _device(self) -> Device:
        """Give the open device, as soon as its radio answers."""
        if not self._opened:
            raise RemoteError("no device has been made on this connection")
        self._opened.answer()
        return self._opened

    def _make(self, call: Values) -> bytes:
        arguments = call.take(Type.KWARGS)
        self._opened = self._opened or self._radio.open(arguments)
        return _VOID

    def _unmake(self) -> bytes:
        while self._streams:
            self._streams.popitem()[1].close()
        if self._opened:
            self._opened = None
            self._radio.release()
        return _VOID

    def _native_format(self, call: Values) -> bytes:
        device = self._device()
        device.channel(call.take(Type.CHAR), call.take(Type.INT))
        _, full_scale = FORMATS[device.native_format]
        return pack(Type.TEXT, device.native_format) + pack(Type.FLOAT, full_scale)

    def _set_up_stream(self, call: Values) -> bytes:
        kinds = (Type.CHAR, Type.TEXT, Type.SIZES, Type.KWARGS, Type.TEXT, Type.TEXT)
        direction, format, channels, arguments, data_port, status_port = map(call.take, kinds)
        if direction in self._streams:
            raise RemoteError("the radio already has a stream in this direction")
        kind = TxStream if direction == TX else RxStream
        stream = kind(self._device(), direction, format, channels, arguments)

        def announce(port: str) -> None:
            self._send(frame(pack(Type.TEXT, port)))

        port = stream.packets.connect((data_port, status_port), announce)
        stream.start()
        self._streams[direction] = stream
        return pack(Type.INT, direction) + pack(Type.TEXT, port)

    def _stream(self, call: Values) -> Stream:
        if (stream := self._streams.get(call.take(Type.INT))) is None:
            raise RemoteError("there is no such stream")
        return stream

    def _switch(self, action: Callable[[], None]) -> bytes:
        self._device()
        action()
        return pack(Type.INT, 0)

    def _close_stream(self, call: Values) -> bytes:
        if stream := self._streams.pop(call.take(Type.INT), None):
            stream.close()
        return _VOID
