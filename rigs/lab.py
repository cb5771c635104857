"""A lab on one machine, for benchmarks and tests: virtual Plutos, hosts, and relays before them."""

import queue
import random
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from hil.sim.live import LiveBench
from hil.virtual import VirtualPlutos, on_radios
from testbed.experiment import dumps, load, override
from testbed.link.access import host_and_port, make_keys

_RESEND_AFTER = 0.2  # s: Linux's least time-out for a packet


class Relay:
    """Stands for the network to a host. It delays each way by `delay` seconds.

    While it is `cut`, nothing gets through and nobody is told, as with a cable that is pulled out.
    A connection that lost bytes stays dead, and only a new one works again.

    The share `loss` of the packets is lost. As with TCP, a lost packet is sent again after a
    time-out that doubles with each loss, and holds up all that follows it.
    """

    def __init__(self, target: str) -> None:
        self.delay, self.cut, self.loss = 0.0, False, 0.0
        self._to_host: list[socket.socket] = []
        self._stranded: list[socket.socket] = []
        self._target = host_and_port(target)
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def outage(self) -> None:
        """Let the host not learn that the present connections end, until `end_outages`."""
        while self._to_host:
            self._stranded.append(self._to_host.pop())

    def end_outages(self) -> None:
        """Close those connections, as the host's TCP keepalive would find them to be dead."""
        while self._stranded:
            with self._stranded.pop() as far, suppress(OSError):
                far.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while near := self._server.accept()[0]:
                threading.Thread(target=self._join, args=(near,), daemon=True).start()

    def _join(self, near: socket.socket) -> None:
        with near, suppress(OSError):
            self._to_host.append(far := socket.create_connection(self._target))
            threading.Thread(target=self._carry, args=(far, near), daemon=True).start()
            self._carry(near, far)
            if far in self._to_host:
                self._to_host.remove(far)
                far.close()

    def _carry(self, source: socket.socket, sink: socket.socket) -> None:
        held: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def deliver() -> None:
            with suppress(OSError):
                while (item := held.get())[1]:
                    time.sleep(max(0.0, item[0] - time.monotonic()))
                    sink.sendall(item[1])
                if sink not in self._stranded:
                    sink.shutdown(socket.SHUT_RDWR)

        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        (thread := threading.Thread(target=deliver, daemon=True)).start()
        dead, rng = False, random.Random(1)
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if not (dead := dead or self.cut):
                    held.put((time.monotonic() + self.delay + self._resending(rng), data))
        held.put((0.0, b""))
        thread.join()

    def _resending(self, rng: random.Random) -> float:
        """Draw the seconds by which losses delay a packet."""
        losses = 0
        while rng.random() < self.loss:
            losses += 1
        return _RESEND_AFTER * (2**losses - 1)


class HostProcess:
    """`testbed host` in `folder`. It keeps its port when it is started again."""

    def __init__(self, folder: Path, *options: str) -> None:
        self.address = "tcp://127.0.0.1:0"
        self.log = folder / f"host-{time.monotonic_ns()}.txt"
        self._options = options
        self.start()

    def start(self) -> None:
        command = [sys.executable, "-m", "hil", "host", "--listen", self.address, *self._options]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                command, cwd=self.log.parent, stdout=subprocess.PIPE, stderr=log, text=True
            )
        with self.process.stdout as lines:
            line = lines.readline()
        if not line:
            raise RuntimeError(f"the host did not start: {self.log.read_text()}")
        self.address = line.split()[-1]

    def nodes(self) -> list[int]:
        """The ids of its child processes."""
        tasks = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        found = []
        for task in tasks:
            with suppress(OSError):  # A thread may have ended meanwhile.
                found += map(int, task.read_text().split())
        return found

    def usage(self) -> tuple[float, int, int]:
        """Its resident MB, open files and threads."""
        folder = Path(f"/proc/{self.process.pid}")
        resident = int((folder / "status").read_text().split("VmRSS:")[1].split()[0]) / 1024
        return resident, *(len(list((folder / name).iterdir())) for name in ("fd", "task"))

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def close(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(20)
        finally:
            self.kill()


@dataclass
class Lab:
    file: Path  # with the keys, and with `host` for the nodes that have one
    simulator: LiveBench
    hosts: dict[str, HostProcess]  # by node

    def transmitting(self) -> list[str]:
        return [radio.name for radio in self.simulator.radios if radio.settings.tx_on]


@contextmanager
def lab(
    folder: Path, overrides: Sequence[str], hosts: Mapping[str, Sequence[str]]
) -> Iterator[Lab]:
    """The built-in experiment with a host for each node of `hosts`, which gives their options."""
    experiment = load(None, overrides)
    make_keys(folder / "keys", experiment.names)
    with ExitStack() as stack:
        simulator = stack.enter_context(LiveBench(experiment))
        uris = stack.enter_context(VirtualPlutos(simulator)).uris
        started = {}
        for name, options in hosts.items():
            radio = uris[1 + experiment.names.index(name)]
            host = HostProcess(folder, "--keys=keys", f"--radio={radio}", *options)
            started[name] = stack.enter_context(closing(host))
        changes = [f"nodes.{name}.host={host.address}" for name, host in started.items()]
        placed = override(on_radios(experiment, uris), [*changes, f"security.keys={folder}/keys"])
        (folder / "lab.yaml").write_text(dumps(placed))
        yield Lab(folder / "lab.yaml", simulator, started)
