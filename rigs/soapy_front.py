"""`python soapy_front.py PORT`: the process through which a client reaches a SoapyRemote server.

The virtual radios of a bench share one air, and so one process. This front gives one of them a
process of its own that can be killed: it holds every socket that the client sees, those of TCP
streams included. It prints its port, and ends when its standard input closes.
"""

import re
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

_HOST = "127.0.0.1"
# The server announces a stream's port in a frame whose only value is a text of five digits.
_ANNOUNCEMENT = re.compile(rb"(SRPC.{8}\x06\x02\0\0\0\x05)(\d{5})(CPRS)", re.DOTALL)


def stand_before(port: int) -> int:
    """Listen on a new port, which is returned, and pass each connection on to `port`."""
    listener = socket.create_server((_HOST, 0))
    _in_thread(_accept, listener, port)
    return listener.getsockname()[1]


def _accept(listener: socket.socket, port: int) -> None:
    while True:
        client, server = listener.accept()[0], socket.create_connection((_HOST, port))
        _in_thread(_carry, client, server)
        _in_thread(_carry, server, client)


def _carry(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            if found := _ANNOUNCEMENT.fullmatch(data):
                data = b"%s%05d%s" % (found[1], stand_before(int(found[2])), found[3])
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


def _in_thread(function: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=function, args=arguments, daemon=True).start()


if __name__ == "__main__":
    print(stand_before(int(sys.argv[1])), flush=True)
    sys.stdin.read()
