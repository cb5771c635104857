"""A bench's radios as one object, which identifies, reserves, waits for and silences them.

A radio may be on this machine or on a `testbed host`, and callers need not know which.
"""

import time
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from hil.backends.remote.radio import RemoteRadio
from hil.process.interruption import tidying
from hil.process.progress import Interrupted
from hil.process.resources import in_parallel
from hil.process.terminal import tell
from testbed.errors import RadioBusyError, RadioError, TestbedError
from testbed.radio.driver import Driver, Info, State
from testbed.radio.locks import describe_process
from testbed.recording.format import Event
from testbed.recording.provenance import Host

_LOOK_EVERY = 1.0  # s between two tries while a radio is waited for
_BUSY_PATIENCE = 6.0  # s. The agents of a command that was killed have ended by then.


class Silenced(NamedTuple):
    """What came of turning one radio's transmitter off."""

    radio: Driver
    error: TestbedError | None = None  # why it may still be on
    user: str = ""  # the process that still has the radio open, and could turn it on again

    def warning(self, code: str = "left_on") -> Event:
        """The warning for a radio with an `error`."""
        label = self.radio.label
        node = label.removeprefix("node ") if label.startswith("node ") else None
        if isinstance(self.error, RadioBusyError):
            text = "its transmitter was left as it is, and may still be on"
        else:
            text = "its transmitter may still be on; run `testbed off`, or unplug it"
        return Event.warning(code, f"{label}: {text}. {self.error}", node)


@dataclass
class Survey:
    """What a run would find at one radio. Whatever could not be reached is None."""

    radio: Driver
    host: Host | None = None
    round_trip: float | None = None  # s, if the radio is on another host
    state: State | None = None
    problems: list[str] = field(default_factory=list)


class Radios:
    """Leaving a `with` block gives up the reservation."""

    def __init__(self, drivers: Iterable[Driver]) -> None:
        self.drivers = list(drivers)
        self.absent: set[str] = set()  # the labels of radios that have never answered
        self.is_reserved = False
        self._reservation = ExitStack()
        self._uses = self.drivers  # each radio, once for every run's use that a host might refuse

    @classmethod
    def of_series(cls, drivers: Iterable[Driver]) -> Self:
        """The radios of several runs, which may name one radio many times."""
        uses, distinct = list(drivers), dict[tuple[object, ...], Driver]()
        for radio in uses:
            if _place(radio) not in distinct:
                # A node may have another radio in another run, and the labels must differ.
                if any(radio.label == other.label for other in distinct.values()):
                    radio.label += f" (radio {len(distinct) + 1})"
                distinct[_place(radio)] = radio
        radios = cls(distinct.values())
        radios._uses = uses
        return radios

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def others_than(self, used: Iterable[Driver]) -> list[Driver]:
        places = set(map(_place, used))
        return [radio for radio in self.drivers if _place(radio) not in places]

    def identify(self) -> list[Info | TestbedError]:
        """What each radio says of itself, or why it is `absent`. Nothing is changed."""
        answers = in_parallel(lambda radio: radio.identify(), self.drivers)
        for radio, answer in zip(self.drivers, answers, strict=True):
            if isinstance(answer, RadioError) and not isinstance(answer, RadioBusyError):
                self.absent.add(radio.label)
            elif isinstance(answer, TestbedError):
                raise answer  # If one radio is busy, the others are probably that program's too.
        return answers

    def survey(self) -> list[Survey]:
        """Find out at each radio what a run would, and keep none of them."""
        surveys = [Survey(radio) for radio in self.drivers]
        for survey, error in zip(surveys, in_parallel(_survey, surveys), strict=True):
            if error:
                survey.problems.append(str(error))
        return surveys

    def rehearse(self) -> None:
        """Raise what reserving this machine's radios together would, as for one with two names."""
        Radios(radio for radio in self.drivers if not radio.served_by).reserve().release()

    def reserve(self, visit: bool = True) -> Self:
        """Refuse a radio that is in use before any is changed, and keep other runs off them all.

        Without `visit`, the radios need not be there yet. An `absent` radio never needs to be:
        its host takes it when it comes, and on this machine its node does.
        """
        radios = [x for x in self.drivers if x.served_by or x.label not in self.absent]
        radios.sort(key=lambda radio: not radio.served_by)  # A host's refusal must come first.
        for radio in self._uses:
            if radio not in self.drivers:
                radio.require_allowed()
        with ExitStack() as held:
            for kind in dict.fromkeys(type(radio) for radio in radios):
                same = [radio for radio in radios if type(radio) is kind]
                are_there = visit and not any(radio.label in self.absent for radio in same)
                held.enter_context(kind.reserved(same, are_there))
            self._reservation, self.is_reserved = held.pop_all(), True
        return self

    def release(self) -> None:
        self.is_reserved = False
        with tidying():
            self._reservation.close()

    def wait_to_reserve(self, patience: float, interrupted: Interrupted) -> None:
        """Reserve the radios, if they come within `patience` seconds and before an interruption."""
        _keep_trying(self.reserve, patience, _BUSY_PATIENCE, interrupted)

    def wait_for(self, radios: Collection[Driver], patience: float, stop: Interrupted) -> None:
        """Wait until those radios answer, and silence them, since a Pluto boots with its LO on.

        Raises RadioError if one stays away for `patience` seconds.
        """

        def silence() -> None:
            for silenced in self.silence(radios):
                if silenced.error:
                    raise silenced.error

        _keep_trying(silence, patience, patience, stop)

    def silence(
        self, radios: Collection[Driver] | None = None, force: bool = False
    ) -> list[Silenced]:
        """Turn off the transmitters of those radios, or of all, at the same time.

        Without `force`, a radio on which another program streams is left to that program. An
        `absent` radio that still does not answer is left out of the result.
        """

        def turn_off(radio: Driver) -> str:
            if not force:
                radio.require_idle()
            user = radio.silence()
            return describe_process(user) if user and isinstance(user, int) else str(user or "")

        chosen = self.drivers if radios is None else list(radios)
        with tidying():
            answers = in_parallel(turn_off, chosen)
        return [
            Silenced(radio, user=answer) if isinstance(answer, str) else Silenced(radio, answer)
            for radio, answer in zip(chosen, answers, strict=True)
            if isinstance(answer, str) or radio.label not in self.absent
        ]

    def warnings_of_silencing(self, radios: Collection[Driver] | None = None) -> list[Event]:
        """Silence the radios for good, and give a warning for each one that may still be on."""
        return [silenced.warning() for silenced in self.silence(radios) if silenced.error]

    @property
    def how_to_wake(self) -> list[str]:
        """What the user should be told once the radios have been silenced."""
        return sorted({radio.how_to_wake for radio in self.drivers} - {""})


def _place(radio: Driver) -> tuple[object, ...]:
    return type(radio), radio.served_by, radio.address


def _survey(survey: Survey) -> None:
    radio = survey.radio
    if isinstance(radio, RemoteRadio):
        survey.host, survey.round_trip = radio.greet()
    else:
        survey.host = Host.here()
    survey.state = radio.look()
    if busy := survey.state.busy:
        survey.problems.append(f"host {radio.served_by}: {busy}" if radio.served_by else busy)
    radio.require_allowed()


def _keep_trying(
    attempt: Callable[[], object], if_away: float, if_busy: float, interrupted: Interrupted
) -> None:
    """Repeat `attempt` while it raises RadioError, for the seconds that its kind of error gets."""
    began, has_waited = time.monotonic(), False
    while not interrupted():
        try:
            attempt()
        except RadioError as error:
            is_busy = isinstance(error, RadioBusyError)
            patience, key = (if_busy, "") if is_busy else (if_away, " (fc.connect_timeout)")
            if time.monotonic() - began >= patience:
                raise type(error)(f"gave up after {patience:g} s{key}: {error}") from None
            if not has_waited:
                tell(f"waiting up to {patience:g} s for a radio: {error}")
            has_waited = True
            time.sleep(_LOOK_EVERY)
        else:
            if has_waited:
                tell("the radios are there")
            return
