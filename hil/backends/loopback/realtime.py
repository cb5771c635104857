"""The `loopback` server in real time, where a late agent's stream underflows or overflows."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hil.backends.loopback.wire import TAKEN, UNPLUGGED, Op, Reply, Request, Wire, serve_on
from hil.sim.faults import FC
from hil.sim.kernels import load_dac
from hil.sim.live import LiveBench
from hil.sim.pacing import Unplugged


class RealTime:
    """The simulated air's server for `loopback` in real time, with a thread for each agent."""

    def __init__(self, bench: LiveBench, port: int = 0) -> None:
        self._bench, self._settings = bench, bench.air.experiment.air
        self._listener = serve_on(port)
        self.port: int = self._listener.getsockname()[1]
        self._last_read = 0.0  # the air time of the fusion center's last read
        self._in_use = [threading.Lock() for _ in bench.radios]

    def serve(self, interrupted: Callable[[], bool]) -> None:
        self._listener.settimeout(0.05)
        with self._listener:
            while not interrupted():
                with suppress(TimeoutError):
                    connection = self._listener.accept()[0]
                    threading.Thread(target=self._client, args=(connection,), daemon=True).start()

    def _client(self, connection: socket.socket) -> None:
        with connection, suppress(OSError):
            wire = Wire(connection, Request)
            index = wire.receive().radio
            if not (0 <= index < len(self._in_use) and self._in_use[index].acquire(timeout=1.0)):
                wire.send(Reply(error=TAKEN))
                return
            try:
                wire.send(Reply())
                while (request := wire.receive()).op is not Op.DETACH:
                    try:
                        wire.send(self._operate(index, request))
                    except Unplugged:
                        wire.send(Reply(error=UNPLUGGED))
            finally:
                with suppress(Unplugged):
                    self._power_down(index)
                self._in_use[index].release()

    def _operate(self, index: int, request: Request) -> Reply:
        bench, settings, radio = self._bench, self._settings, self._bench.radios[index]
        if request.op is Op.SLEEP:
            time.sleep(request.seconds)
            return Reply()
        bench.answer(radio)
        if request.op is Op.OPEN:
            bench.tune(index)
        elif request.op is Op.POWER_DOWN:
            self._power_down(index)
        elif request.op is Op.WRITE:
            if not radio.tx.open:
                bench.configure(radio, tx_on=True)
                bench.open_tx(radio, settings.tx_buffers)
            counts = np.empty(len(request.iq) // 8, np.complex64)
            load_dac(np.frombuffer(request.iq, np.float32), counts)
            bench.write(radio, counts.view(np.float32).astype(np.int16) << 4)
            flag = bench.flags(radio)[0]
            bench.clear_flags(radio, flag, False)
            return Reply(flag=flag)
        elif request.op is Op.READ:
            if not radio.rx.open:
                bench.open_rx(radio, settings.block, settings.rx_buffers, radio.make.rx_transfer)
            # The read is timed as if it had been asked for when the previous read ended, because
            # the Pluto driver asks for each block as soon as it has the one before.
            iq, flag = bench.read(radio, self._last_read).data, bench.flags(radio)[1]
            self._last_read = bench.time()
            bench.clear_flags(radio, False, flag)
            return Reply(iq=iq, flag=flag)
        return Reply()

    def _power_down(self, index: int) -> None:
        """End the stream of agent `index`.

        If the fusion center and nodes share the radio, its other direction goes on.
        """
        radio = self._bench.radios[index]
        if index == FC:
            self._bench.close_rx(radio)
        else:
            self._bench.close_tx(radio)
            self._bench.configure(radio, tx_on=False)
