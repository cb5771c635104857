"""A process that draws the scope's newest snapshot, either in a window or into a PNG.

A display or a disk can stall for any time, and a display that dies takes its clients with it.
The drawing is therefore kept out of the launcher, which has transmitters to turn off.
"""

import time
from contextlib import closing
from functools import partial
from pathlib import Path

import msgspec
import zmq

from hil.lab.scope.snapshot import Snapshot
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notify, Ready
from hil.runs.watch.screen import Screen
from testbed.errors import RunError
from testbed.experiment import loads
from testbed.link.sockets import Socket

MARK = "af-testbed scope"
_POLL = 0.03  # s of each wait for the scope's next update
_PAUSE = 0.15  # s after each drawing, which leaves the agents some of a small machine's time
_MOST_BYTES = 1 << 24


class Scene(msgspec.Struct, frozen=True):
    """One update of the scope, as it is sent to the drawing process."""

    snapshot: Snapshot
    mark: str  # a note for the picture's corner, such as "simulated", or empty
    is_last: bool = False  # The scope has ended.


class _NewestOnly(Socket):
    """A subscriber at which a new message replaces the one that waits."""

    def __init__(self) -> None:
        super().__init__(zmq.SUB, _MOST_BYTES)
        self._socket.conflate = 1


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    """Draw the Scenes from `job.address` until the last one, or until the window is closed.

    `job.folder` is the path of the PNG, or is empty for a window.
    """
    from hil.lab.scope.picture import Picture  # matplotlib is slow to import

    out = Path(job.folder) if job.folder else None
    screen = Screen(MARK, out, wants_window=out is None)
    if screen.figure is None:
        raise RunError(screen.why_no_window)
    experiment = loads(job.experiment)
    picture = Picture(screen.figure, experiment.air, experiment.fc.antennas)
    notify(Ready())
    scene: Scene | None = None
    shown: tuple[Scene, bool] | None = None  # the scene on show, and whether it was stale
    due = 0.0
    with closing(_NewestOnly().connect(job.address, None)) as socket:
        while not screen.closed:
            socket.wait(_POLL)
            for _, data in socket.receive():
                scene = msgspec.msgpack.decode(data, type=Scene)
            is_last = interrupted() or (scene is not None and scene.is_last)
            if scene and is_last:
                note = ", ".join(filter(None, [scene.mark, "the scope has ended"]))
                screen.show(partial(picture.draw, scene.snapshot, note, True), is_stale=False)
            if is_last:
                return
            if scene and time.monotonic() >= due:
                is_stale = screen.would_be_stale(scene.snapshot.taken)
                if shown != (scene, is_stale):
                    screen.show(
                        partial(picture.draw, scene.snapshot, scene.mark, is_stale), is_stale
                    )
                    shown, due = (scene, is_stale), time.monotonic() + _PAUSE
            screen.handle_events()
