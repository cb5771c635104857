"""The listening sockets of a virtual bench, and a thread for each connection."""

import contextlib
import os
import selectors
import socket
import threading
import time
from collections.abc import Mapping
from typing import Self

from hil.sim.live import LiveBench
from hil.sim.pacing import Unplugged
from hil.virtual.address import HOST, virtual_uri
from hil.virtual.pluto import VirtualPluto
from hil.virtual.session import IiodSession
from hil.virtual.soapy.device import Device
from hil.virtual.soapy.rtlsdr import RtlSdr
from hil.virtual.soapy.session import ServedRadio, SoapySession
from hil.virtual.soapy.usrp import Usrp
from hil.virtual.variant import Variant
from testbed.errors import InputError, RunError

MOST_CONNECTIONS = 64  # the most connections to one virtual radio
CLOSE_WAIT = 0.5  # s that closing waits for the connections' threads to end
_SOAPY_DEVICES: dict[str, type[Device]] = {"rtlsdr": RtlSdr, "usrp": Usrp}


class VirtualRadios:
    """A server for each radio of `bench`: on `base_port` + its index, or on free ports. A Pluto's
    server speaks iiod's protocol, and that of any other make SoapyRemote's.

    `uris` is in the order of `bench.radios`, and so repeats a shared radio's. It can be read at
    once, but the radios answer only after `start`. `variants` describes the Plutos that are not
    stock, by the name of their first agent: "fc", or a node's.
    """

    def __init__(
        self, bench: LiveBench, base_port: int = 0, variants: Mapping[str, Variant] | None = None
    ) -> None:
        self._variants = dict(variants or {})
        names = list(dict.fromkeys(radio.name for radio in bench.radios))
        if unknown := sorted(self._variants.keys() - set(names)):
            raise InputError(
                f"there is no radio named {unknown[0]!r}; the radios are {', '.join(names)}"
            )
        for radio in bench.radios:
            if radio.name in self._variants and radio.make.name in _SOAPY_DEVICES:
                raise InputError(
                    f"a Variant describes a Pluto, and {radio.name!r} is {radio.make.title}"
                )
        count = len(bench.radios)
        if not 0 <= base_port <= 65536 - count:
            raise InputError(
                f"{count} virtual radios need a first port from 1 to {65536 - count}, "
                f"not {base_port}"
            )
        self._bench = bench
        firsts = [bench.radios.index(radio) for radio in bench.radios]
        with contextlib.ExitStack() as opened:
            self._listeners = {
                index: opened.enter_context(_listen(base_port and base_port + index))
                for index in dict.fromkeys(firsts)
            }
            self._wake, self._woken = map(opened.enter_context, socket.socketpair())
            self._sockets = opened.pop_all()
        self.uris = [
            virtual_uri(bench.radios[i].make.name, self._listeners[i].getsockname()[1])
            for i in firsts
        ]
        self._soapy_radios = {
            index: ServedRadio(bench, radio, _SOAPY_DEVICES[radio.make.name])
            for index, radio in enumerate(bench.radios)
            if radio.make.name in _SOAPY_DEVICES
        }
        self._plutos: dict[int, VirtualPluto] = {}
        self._connections: list[dict[socket.socket, threading.Thread]] = [{} for _ in self.uris]
        self._lock = threading.Lock()
        self._acceptor = threading.Thread(target=self._accept, name="accept", daemon=True)

    def start(self) -> None:
        if self._acceptor.ident is None:
            self._acceptor.start()

    def close(self) -> None:
        """Stop listening and drop every connection. The bench stays open."""
        self._wake.close()
        if self._acceptor.is_alive():
            self._acceptor.join()
        self._sockets.close()
        with self._lock:
            threads = [thread for each in self._connections for thread in each.values()]
            for connection in (c for each in self._connections for c in each):
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
        deadline = time.monotonic() + CLOSE_WAIT
        for thread in threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self) -> None:
        with selectors.DefaultSelector() as selector:
            selector.register(self._woken, selectors.EVENT_READ)
            for index, listener in self._listeners.items():
                selector.register(listener, selectors.EVENT_READ, index)
            while True:
                for key, _ in selector.select():
                    if key.data is None:
                        return
                    try:
                        self._admit(key.data, self._listeners[key.data].accept()[0])
                    except OSError:  # The client has left, or no file descriptor is free.
                        time.sleep(0.01)

    def _admit(self, index: int, connection: socket.socket) -> None:
        with self._lock:
            if len(self._connections[index]) >= MOST_CONNECTIONS:
                connection.close()
                return
            thread = threading.Thread(
                target=self._serve, args=(index, connection), name=f"radio-{index}", daemon=True
            )
            self._connections[index][connection] = thread
            thread.start()

    def _serve(self, index: int, connection: socket.socket) -> None:
        try:
            with contextlib.suppress(Unplugged, OSError), connection.makefile("rb") as incoming:
                connection.setblocking(True)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if index in self._soapy_radios:
                    SoapySession(self._soapy_radios[index], incoming, connection.sendall).serve()
                else:
                    IiodSession(self._booted(index), incoming, connection.sendall).serve()
        finally:
            with self._lock:
                del self._connections[index][connection]
                connection.close()

    def _booted(self, index: int) -> VirtualPluto:
        radio = self._bench.radios[index]
        self._bench.answer(radio)
        with self._lock:
            if index not in self._plutos or self._plutos[index].boot != radio.boots:
                variant = self._variants.get(radio.name)
                self._plutos[index] = VirtualPluto(self._bench, radio, variant)
            return self._plutos[index]


VirtualPlutos = VirtualRadios  # the name in the manual, from when all radios were Plutos


def _listen(port: int) -> socket.socket:
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise RunError(
            f"cannot serve a virtual radio on port {port}: {os.strerror(error.errno or 0)}. "
            "Choose another first port, or 0 for free ones"
        ) from None
    listener.setblocking(False)
    return listener
