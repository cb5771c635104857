"""A bench's radios as one object, which identifies, reserves, waits for and silences them.

A radio may be on this machine or on a `testbed host`, and callers need not know which.
"""

import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from hil.backends.emergency_stop import StopListener, announce_stop
from hil.backends.remote.client import OtherVersion
from hil.backends.remote.radio import RemoteRadio
from hil.process.interruption import tidying
from hil.process.progress import Interrupted
from hil.process.terminal import tell_or_skip
from hil.process.threads import in_parallel
from hil.runs.news import in_words
from testbed.errors import EmergencyStop, RadioBusyError, RadioError, TestbedError
from testbed.radio.driver import Driver, Info, State, reporting_events
from testbed.radio.locks import describe_process
from testbed.recording.format import Event, OnEvent
from testbed.recording.provenance import Host

_LOOK_EVERY = 1.0  # s between attempts to reach a radio that is missing or busy
_STOPPING = 0.3  # s between checks on a program that `testbed off` has told to stop
_TO_STOP = 3.0  # s that a program gets to release its radio after `testbed off`
_BUSY_PATIENCE = 6.0  # s to wait for a busy radio, which is enough for a killed run to end


class Silenced(NamedTuple):
    """The result of trying to turn one radio's transmitter off."""

    radio: Driver
    error: TestbedError | None = None  # why the transmitter may still be on
    user: str = ""  # the process that still has the radio open, and could turn it on again

    def warning(self, code: str = "left_on") -> Event:
        """Give the warning that this radio's transmitter may still be on, with the `error` as the
        reason.
        """
        if isinstance(self.error, RadioBusyError):
            text = "its transmitter was left as it is, and may still be on"
        else:
            text = "its transmitter may still be on; run `testbed off`, or unplug it"
        return Event.warning(code, f"{self.radio.label}: {text}. {self.error}", self.radio.node)


@dataclass
class Survey:
    """What `testbed status` finds at one radio: its host, its state, and any problems that would
    stop a run.

    Whatever could not be reached is None.
    """

    radio: Driver
    host: Host | None = None
    round_trip: float | None = None  # s for a round trip to the radio's host; None if local
    version: str = ""  # the host's version, set only if it differs from this computer's
    state: State | None = None
    problems: list[str] = field(default_factory=list)


def _tell(warning: Event) -> None:
    tell_or_skip(in_words(warning))


class Radios:
    """All the radios of a bench, local or on hosts, with methods to identify, reserve and silence
    them.

    Inside a `with` block, `testbed off` sets `stopped`. Leaving the block gives up the reservation.
    """

    def __init__(self, drivers: Iterable[Driver], on_warning: OnEvent = _tell) -> None:
        """Touch no radio yet. `on_warning` gets each warning that a driver gives while one of the
        methods contacts its radio. It may be called from any thread."""
        self.drivers, self.on_warning = list(drivers), on_warning
        self.warnings: list[Event] = []  # the drivers' warnings so far, each once
        self.absent: set[str] = set()  # the labels of radios that have never answered
        self.unanswered: dict[str, str] = {}  # why a radio last failed to answer, by its label
        self.is_reserved = False
        self.stopped = threading.Event()  # set when `testbed off` names one of these radios
        self.left_on: list[Event] = []  # a warning for each radio that `turn_off` failed on
        self._reservation = ExitStack()
        # `_names` are the radios' names, any of which `testbed off` may use to stop this program.
        self._names = set(map(_name, self.drivers))
        self._stop_listener: StopListener | None = None
        # `_uses` lists a radio once for each run that uses it, because a host may refuse one run's
        # settings and accept another's.
        self._uses = self.drivers

    @classmethod
    def of_series(cls, drivers: Iterable[Driver]) -> Self:
        """Make one Radios from the drivers of several runs, which may name one radio many times."""
        uses, distinct = list(drivers), dict[str, Driver]()
        for radio in uses:
            if _name(radio) not in distinct:
                # A radio's label gets a number if another radio has the same label, which happens
                # when a node uses different radios in different runs.
                if any(radio.label == other.label for other in distinct.values()):
                    radio.label += f" (radio {len(distinct) + 1})"
                distinct[_name(radio)] = radio
            # Each radio is asked for the most antennas that any run needs, so that a radio with too
            # few is refused before the first run.
            kept = distinct[_name(radio)]
            kept.antennas = max(kept.antennas, radio.antennas)
        radios = cls(distinct.values())
        radios._uses = uses
        return radios

    def __enter__(self) -> Self:
        return self.listen()

    def listen(self) -> Self:
        """Start listening for `testbed off`, which sets `stopped` if it names one of the radios.

        Listening lasts until `close`.
        """
        if self.drivers and not self._stop_listener:
            self._stop_listener = StopListener(self._names, self.stopped.set)
        for radio in self._uses:
            if isinstance(radio, RemoteRadio):
                radio.on_stop = self.stopped.set
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        # The warnings about transmitters left on are added to the error, because the error is the
        # last thing that the user sees.
        if isinstance(error, TestbedError) and self.left_on:
            error.args = ("\n".join([str(error), *self.closing_notes()]),)

    def close(self) -> None:
        self.release()
        if self._stop_listener:
            self._stop_listener.close()

    def or_stopped(self, interrupted: Interrupted) -> Interrupted:
        """Give a function that is true when `interrupted` is, and also after `testbed off`."""
        return lambda: interrupted() or self.stopped.is_set()

    def require_not_stopped(self) -> None:
        if self.stopped.is_set():
            raise EmergencyStop("`testbed off` has stopped it")

    def others_than(self, used: Iterable[Driver]) -> list[Driver]:
        """Give this bench's radios that are not among `used`."""
        names = set(map(_name, used))
        return [radio for radio in self.drivers if _name(radio) not in names]

    def identify(self) -> list[Info | TestbedError]:
        """Give each radio's identity, or the error if it does not answer, in which case it is
        marked `absent`. No radio is changed."""
        with reporting_events(self._hear):
            answers = in_parallel(lambda radio: radio.identify(), self.drivers)
        self._note_answers(self.drivers, answers)
        for radio, answer in zip(self.drivers, answers, strict=True):
            if isinstance(answer, RadioError) and not isinstance(answer, RadioBusyError):
                self.absent.add(radio.label)
            elif isinstance(answer, TestbedError):
                # A busy radio ends the command, since the program that uses it probably uses the
                # other radios too.
                raise answer
        return answers

    def note_present(self, node: str) -> None:
        """Stop counting this node's radio as `absent`, since it has answered."""
        self.absent -= {radio.label for radio in self.drivers if radio.node == node}

    def survey(self) -> list[Survey]:
        """Report each radio's host, its state, and any problem that would stop a run. No radio is
        reserved."""
        surveys = [Survey(radio) for radio in self.drivers]
        with reporting_events(self._hear):
            errors = in_parallel(_survey, surveys)
        for survey, error in zip(surveys, errors, strict=True):
            if error:
                survey.problems.append(str(error))
        return surveys

    def rehearse(self) -> None:
        """Reserve this machine's radios and release them at once, to raise any error that a run
        would meet, such as one radio under two names."""
        local = [radio for radio in self.drivers if not radio.served_by]
        Radios(local, self._hear).reserve().release()

    def reserve(self, visit: bool = True) -> Self:
        """Reserve all the radios, so that no other run can use them. If one is in use, raise an
        error before any is changed.

        With `visit` false the radios are not contacted, and need not be there yet. An `absent`
        radio never needs to be there: its host reserves it when it appears, and on this machine its
        node does.
        """
        radios = [x for x in self.drivers if x.served_by or x.label not in self.absent]
        # Radios on hosts are reserved first, so that a host's refusal comes before any local radio
        # is touched.
        radios.sort(key=lambda radio: not radio.served_by)
        if others := [radio for radio in self._uses if radio not in self.drivers]:
            # Each host is asked about its radio now, because only a host that has been asked can
            # tell this controller of a later `testbed off`.
            in_parallel(lambda radio: radio.require_allowed(), self.drivers)
            for radio in others:
                radio.require_allowed()
        with reporting_events(self._hear), ExitStack() as held:
            for kind in dict.fromkeys(type(radio) for radio in radios):
                same = [radio for radio in radios if type(radio) is kind]
                are_there = visit and not any(radio.label in self.absent for radio in same)
                held.enter_context(kind.reserved(same, are_there))
            for radio in radios:
                radio.require_antennas()
            self._reservation, self.is_reserved = held.pop_all(), True
        # The radios' other names are learnt too, because `testbed off` may spell an address
        # differently.
        if self._stop_listener and visit:
            present = [radio for radio in self.drivers if radio.label not in self.absent]
            for names in in_parallel(lambda radio: radio.aliases(), present):
                self._names |= names if isinstance(names, set) else set()
        return self

    def try_to_reserve(self) -> RadioError | None:
        """Reserve the radios and give None, or give the error of a radio that cannot be reached.

        The error of a radio that is in use is raised instead, because such a run is refused and
        gets no directory.
        """
        try:
            self.reserve()
        except RadioBusyError:
            raise
        except RadioError as error:
            # Each radio that the error names is marked as unanswered, so that writing radios.json
            # does not wait for it again. A radio that is missed here only costs that short wait.
            for radio in self.drivers:
                name = f"host {radio.served_by}:" if radio.served_by else f"({radio.address})"
                if name in str(error):
                    self.unanswered[radio.label] = str(error)
            return error
        return None

    def release(self) -> None:
        self.is_reserved = False
        with tidying():
            self._reservation.close()

    def wait_to_reserve(self, patience: float, interrupted: Interrupted) -> None:
        """Reserve the radios, waiting up to `patience` seconds for any that are missing.

        An interruption ends the wait with nothing reserved.
        """
        _keep_trying(self.reserve, patience, _BUSY_PATIENCE, interrupted)

    def wait_for(self, radios: Collection[Driver], patience: float, stop: Interrupted) -> None:
        """Wait until `radios` answer, and turn their transmitters off, since a Pluto boots with its
        LO on.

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
        """Turn off the transmitters of `radios`, or of all radios, in parallel.

        Without `force`, a radio on which another program streams is left to that program. An
        `absent` radio that still does not answer is left out of the result.
        """

        def silence_one(radio: Driver) -> str:
            if not force:
                radio.require_idle()
            user = radio.silence()
            return describe_process(user) if user and isinstance(user, int) else str(user or "")

        chosen = self.drivers if radios is None else list(radios)
        # The drivers' warnings are held back until the radios are off, because passing one on may
        # wait for a terminal.
        warnings: list[Event] = []
        with tidying(), reporting_events(warnings.append):
            answers = in_parallel(silence_one, chosen)
        self._note_answers(chosen, answers)
        for warning in warnings:
            self._hear(warning)
        return [
            Silenced(radio, user=answer) if isinstance(answer, str) else Silenced(radio, answer)
            for radio, answer in zip(chosen, answers, strict=True)
            if isinstance(answer, str) or radio.label not in self.absent
        ]

    def _hear(self, warning: Event) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            self.on_warning(warning)

    def _note_answers(self, radios: Iterable[Driver], answers: Iterable[object]) -> None:
        for radio, answer in zip(radios, answers, strict=True):
            if isinstance(answer, TestbedError):
                self.unanswered[radio.label] = str(answer)
            else:
                self.unanswered.pop(radio.label, None)

    def stop(self) -> list[Silenced]:
        """Carry out `testbed off`: end every testbed program that uses the radios, and turn their
        transmitters off.
        """
        announce_stop(self._names)
        return [
            result if isinstance(result, Silenced) else Silenced(radio, result)
            for radio, result in zip(
                self.drivers, in_parallel(self._stop, self.drivers), strict=True
            )
        ]

    def _stop(self, radio: Driver) -> Silenced:
        if isinstance(radio, RemoteRadio):
            return Silenced(radio, user=radio.stop())
        if not _has_transmitter(radio):
            announce_stop(radio.aliases())
            return Silenced(radio)
        (result,), deadline = self.silence([radio], force=True), time.monotonic() + _TO_STOP
        if result.error and not isinstance(result.error, RadioBusyError):
            return result
        announce_stop(radio.aliases())
        # The radio is silenced repeatedly, because a node that has not ended yet may turn it on
        # again, or may still hold its USB connection.
        while True:
            time.sleep(_STOPPING)
            (result,) = self.silence([radio], force=True)
            is_in_use = result.user or isinstance(result.error, RadioBusyError)
            if not is_in_use or time.monotonic() > deadline:
                return result

    def turn_off(self, radios: Collection[Driver] | None = None) -> list[Event]:
        """Turn the transmitters off at the end of a command, and give a warning for each radio that
        may still be on.
        """
        results = [x for x in self.silence(radios) if _has_transmitter(x.radio)]
        if busy := [x.radio for x in results if isinstance(x.error, RadioBusyError)]:
            # A busy radio is tried again after a pause, because `testbed off` may be holding its
            # USB connection for a moment.
            time.sleep(2 * _STOPPING)
            results = [x for x in results if x.radio not in busy] + self.silence(busy)
        self.left_on = [silenced.warning() for silenced in results if silenced.error]
        return self.left_on

    def closing_notes(self, left_on: Iterable[Event] = ()) -> list[str]:
        """Give a command's last lines: a warning for each radio that may still be on, or else a
        note on how to turn a radio on again.
        """
        warnings = [in_words(event) for event in (*self.left_on, *left_on)]
        return warnings or sorted({radio.how_to_wake for radio in self.drivers} - {""})


def _name(radio: Driver) -> str:
    return f"{type(radio).__name__} {radio.served_by} {radio.address}"


def _has_transmitter(radio: Driver) -> bool:
    """Whether a radio may have a transmitter. One that has none cannot be left on, even if it does
    not answer."""
    return radio.known_capabilities().has_transmitter


def _survey(survey: Survey) -> None:
    radio = survey.radio
    if isinstance(radio, RemoteRadio):
        try:
            survey.host, survey.round_trip = radio.greet()
        except OtherVersion as error:
            survey.version = error.version
            raise
    else:
        survey.host = Host.here()
    survey.state = radio.look()
    if busy := survey.state.busy:
        survey.problems.append(f"host {radio.served_by}: {busy}" if radio.served_by else busy)
    radio.require_allowed()
    radio.require_antennas()


def _keep_trying(
    attempt: Callable[[], object], if_away: float, if_busy: float, interrupted: Interrupted
) -> None:
    """Repeat `attempt` while it raises RadioError: for `if_busy` seconds if the radio is in use,
    and for `if_away` seconds if it does not answer."""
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
                tell_or_skip(f"waiting up to {patience:g} s for a radio: {error}")
            has_waited = True
            time.sleep(_LOOK_EVERY)
        else:
            if has_waited:
                tell_or_skip("the radios are there")
            return
