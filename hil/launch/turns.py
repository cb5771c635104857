"""Lets several simulated radios' agents take turns in one process."""

import select
import socket
from collections.abc import Callable, Sequence
from typing import Any


class Turns:
    """Runs several agents in one thread as greenlets, each until it has to wait for the air."""

    def __init__(self) -> None:
        import greenlet

        self._greenlet, self._main = greenlet, greenlet.getcurrent()
        self._waiting: dict[int, Any] = {}  # the waiting agents, by their sockets' descriptors

    def wait(self, connection: socket.socket) -> None:
        """Let the other agents work until the calling agent's connection has something to read."""
        self._waiting[connection.fileno()] = self._greenlet.getcurrent()
        self._main.switch()

    def run(self, agents: Sequence[Callable[[], None]]) -> None:
        """Run the agents until all have ended, or one has raised an error."""
        ready = [self._greenlet.greenlet(agent) for agent in agents]
        while ready:
            for agent in ready:
                agent.switch()
            files = select.select(self._waiting, [], [])[0] if self._waiting else []
            ready = [self._waiting.pop(file) for file in files]
