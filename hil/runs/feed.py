"""The live feed of a run. It uses publish-subscribe, so that no reader can slow the run down."""

import secrets
from typing import Annotated

import msgspec
import numpy as np

from hil.runs.news import News, Newsreader
from hil.runs.views.terms import Terms
from hil.runs.views.track import MOST_SENSORS
from testbed.errors import DAMAGE, MessageError, RunError, explained
from testbed.experiment import Experiment
from testbed.experiment.schema import DEFAULT_FEED
from testbed.link import access
from testbed.link.topics import Publisher

VERSION = 1
UPDATES, STEPS, NEWS = bytes([VERSION]), b"\x02", b"\x03"  # the feed's ZeroMQ topics
MOST_POINTS = 256
MAX_BYTES = 1 << 17
QUEUE = 512  # the most messages queued for one reader of the feed; a slower reader misses some
STEP = np.dtype([("time", "<f8"), ("estimate", "<c16"), ("expected_mse", "<f8"), ("erased", "u1")])
_MOST_STEPS = 2048  # the most steps in one message of the feed

Series = Annotated[list[float], msgspec.Meta(max_length=MOST_POINTS)]


class Update(msgspec.Struct, frozen=True):
    """A message of the live feed for `testbed watch`, with an evenly thinned selection of the
    newest steps.

    Complex values are given by their real parts, and unknown values are NaN.
    """

    names: list[str]
    steps: int  # how many steps the run has made so far
    time: Series
    theta: Series
    estimate: Series
    expected_mse: Series
    squared_error: float  # the estimate's mean squared error over the steps in this update
    erased: float  # the share of the steps in this update that were erased
    coherence: float
    channels: list[float]  # [nodes]: each channel's magnitude; 0 for a node that is not locked
    last: bool = False  # whether this is the run's last update
    numbers: Series = []  # the step number of each point in `time`
    # `readings` holds each sensor's readings at the steps in this update.
    readings: Annotated[list[Series], msgspec.Meta(max_length=MOST_SENSORS)] = []
    terms: Terms = Terms()
    cause: str = ""  # the commonest cause of this update's erased steps, such as "slip"
    # `newest` is the last estimate's real part, its imaginary part and its expected MSE.
    newest: tuple[float, float, float] | None = None
    simulated: bool = False  # whether any of the run's radios is known to be simulated


class Steps(msgspec.Struct, array_like=True, frozen=True):
    """A message of the live feed for `hil.subscribe`, with consecutive steps and none left out.

    The message that ends a run repeats the run's last step.
    """

    run: int  # a random number that identifies the run
    first: Annotated[int, msgspec.Meta(ge=0)]
    records: bytes  # the steps, as an array of the dtype STEP
    last: bool = False


def decode(data: bytes) -> Update:
    """Decode and check an Update from the live feed. A malformed message raises MessageError."""
    with explained(MessageError, "a malformed update", caught=DAMAGE):
        if data[:1] != UPDATES:
            raise MessageError("a feed of another version")
        update = msgspec.msgpack.decode(data[1:], type=Update)
    series = [update.time, update.theta, update.estimate, update.expected_mse, *update.readings]
    series += [update.numbers] if update.numbers else []  # The first release sent no step numbers.
    if len({len(x) for x in series}) > 1 or len(update.channels) != len(update.names):
        raise MessageError("a malformed update: its lists differ in length")
    if len(update.readings) > len(update.names):
        raise MessageError("a malformed update: it has readings of nodes that it does not name")
    return update


def decode_news(data: bytes) -> News:
    with explained(MessageError, "a malformed update", caught=DAMAGE):
        return msgspec.msgpack.decode(data[1:], type=News)


class Feed:
    """Publishes a run's updates for watchers, its steps for subscribers, and its events."""

    def __init__(self, experiment: Experiment, news: Newsreader | None = None) -> None:
        self._names, address = experiment.names, experiment.fc.feed
        access.require_protection(address or DEFAULT_FEED, experiment.security)
        keys = access.feed_keys(experiment.security, experiment.names)
        try:
            self._socket = Publisher(UPDATES, QUEUE).bind(address or DEFAULT_FEED, keys)
        except RunError:
            if address:
                raise
            self._socket = Publisher(UPDATES, QUEUE).bind("tcp://127.0.0.1:0", keys)
        self.address = self._socket.address
        self._steps, self._terms = 0, Terms.of(experiment)
        self.simulated = experiment.uses_simulator
        self._run, self._streamed = secrets.randbits(63), 0
        self._newest = np.zeros(0, STEP)  # the newest step's record; empty before step 0
        self._news, self._owes_news = news, False

    def has_subscribers(self) -> bool:
        self._admit()
        return self._socket.readers[STEPS] > 0

    def send_events(self) -> None:
        """Publish the run's latest events, if there are new ones or a new watcher has connected."""
        self._admit()
        if self._news and (self._news.catch_up() or self._owes_news):
            self._send(NEWS, News(self._run, self._news.items()))
        self._owes_news = False

    def stream(self, first: int, records: np.ndarray) -> None:
        """Send `records`, the steps from number `first` on in the dtype STEP, to the feed's
        subscribers.

        Steps that were sent before are left out.
        """
        for at in range(max(0, self._streamed - first), len(records), _MOST_STEPS):
            self._send(STEPS, Steps(self._run, first + at, records[at:][:_MOST_STEPS].tobytes()))
        self._streamed = max(self._streamed, first + len(records))

    def publish(
        self,
        steps: np.ndarray,
        total: int,
        coherence: float,
        channels: np.ndarray,
        readings: np.ndarray | None = None,
        cause: str = "",
    ) -> None:
        """Publish the newest `steps`, at least one: thinned for watchers, and whole for
        subscribers.

        `steps` are records of the step log, and `readings` has a record for each. `total` counts
        all steps so far, and `channels` is [nodes].
        """
        whole = steps[list(STEP.names or ())]
        self._newest = whole[-1:].astype(STEP)
        if self.has_subscribers() and self._streamed < total:
            self.stream(total - len(steps), whole.astype(STEP))
        every = -(-len(steps) // MOST_POINTS)
        shown, sensors = steps[::every], []
        if readings is not None:
            sensors = readings["readings"][::every, :MOST_SENSORS].real.T.tolist()
        self._steps, (_, estimate, mse, _) = total, self._newest.item(0)
        self._send(
            UPDATES,
            Update(
                self._names,
                total,
                shown["time"].tolist(),
                shown["theta"].real.tolist(),
                shown["estimate"].real.tolist(),
                shown["expected_mse"].tolist(),
                float(np.mean(abs(steps["estimate"] - steps["theta"]) ** 2)),
                float(steps["erased"].mean()),
                coherence,
                abs(channels).tolist(),
                numbers=np.arange(total - len(steps), total, every, dtype=float).tolist(),
                readings=sensors,
                terms=self._terms,
                cause=cause,
                simulated=self.simulated,
                newest=(estimate.real, estimate.imag, mse),
            ),
        )

    def close(self) -> None:
        """Tell all readers that the run has ended, and close the socket."""
        unknown, gone = float("nan"), [0.0] * len(self._names)
        end = Update(self._names, self._steps, [], [], [], [], unknown, 0.0, unknown, gone, True)
        self.send_events()
        self._send(UPDATES, end)
        first = self._steps - len(self._newest)
        self._send(STEPS, Steps(self._run, first, self._newest.tobytes(), last=True))
        self._socket.close()

    def _admit(self) -> None:
        self._owes_news |= NEWS in self._socket.admit()

    def _send(self, topic: bytes, message: msgspec.Struct) -> None:
        self._socket.send(b"", topic + msgspec.msgpack.encode(message))
