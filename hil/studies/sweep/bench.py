"""The radios of a campaign: held from start to end, and waited for when one is away."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from hil.backends import backend_for
from hil.backends.remote.radio import RemoteRadio
from hil.launch.fork_server import warm_starts
from hil.process.interruption import tidying
from hil.process.progress import Interrupted
from hil.studies.sweep.telling import tell
from testbed.errors import RadioBusyError, RadioError, TestbedError
from testbed.experiment import Experiment
from testbed.radio.driver import Driver
from testbed.radio.drivers import reserved

_LOOK_EVERY = 1.0  # s
_BUSY_PATIENCE = 6.0  # s. The agents of a campaign that was killed have ended by then.


class Bench:
    """All radios that any of the experiments names. On `virtual` each run brings its own."""

    def __init__(
        self,
        experiments: Iterable[Experiment],
        interrupted: Interrupted,
        warn: Callable[[str], None],
    ) -> None:
        self._interrupted, self._warn, self._held = interrupted, warn, ExitStack()
        self._radios: dict[tuple[object, ...], Driver] = {}
        self._on_hosts: list[RemoteRadio] = []  # as each experiment would use them
        self._patience, self._is_held = 0.0, False
        for experiment in experiments:
            self._patience = max(self._patience, experiment.fc.connect_timeout)
            for radio in backend_for(experiment).radios():
                if isinstance(radio, RemoteRadio):
                    self._on_hosts.append(radio)
                if _place(radio) not in self._radios:
                    # A node may have another radio at another point, and labels must differ.
                    if any(radio.label == other.label for other in self._radios.values()):
                        radio.label += f" (radio {len(self._radios) + 1})"
                    self._radios[_place(radio)] = radio

    def hold(self) -> None:
        """Reserve the radios, for a series of runs. A host that would refuse one does so now."""

        def take() -> None:
            for radio in self._on_hosts:
                radio.require_allowed()
            self._held.enter_context(reserved(list(self._radios.values())))
            self._held.enter_context(warm_starts())
            self._is_held = True

        self._wait(take, _BUSY_PATIENCE)

    def wait_for(self, experiment: Experiment | None) -> None:
        """Until its radios answer, or with None all radios. Raises RadioError if one stays away.

        A radio that has just booted is on, so each is silenced.
        """
        radios = backend_for(experiment).radios() if experiment else list(self._radios.values())

        def silence() -> None:
            if errors := _silence(radios):
                raise errors[0]

        self._wait(silence, self._patience)

    def silence_the_rest(self, experiment: Experiment) -> None:
        """A radio that this run does not use must not be heard in it."""
        used = set(map(_place, backend_for(experiment).radios()))
        # If one of them is away, the run that needs it will wait for it.
        _silence(radio for place, radio in self._radios.items() if place not in used)

    def close(self) -> None:
        """Turn every transmitter off, and let the radios go."""
        radios = list(self._radios.values()) if self._is_held else []
        with tidying(), self._held:
            errors = _silence(radios)
        for reason in errors:
            self._warn(f"a transmitter may still be on, so run `testbed off`: {reason}")
        for text in sorted({radio.how_to_wake for radio in radios}):
            tell(text)

    def _wait(self, attempt: Callable[[], None], if_busy: float) -> None:
        began, told = time.monotonic(), False
        while not self._interrupted():
            try:
                attempt()
            except RadioError as error:
                is_busy, waited = isinstance(error, RadioBusyError), time.monotonic() - began
                patience = if_busy if is_busy else self._patience
                if waited >= patience:
                    key = "" if is_busy else " (fc.connect_timeout)"
                    raise type(error)(f"gave up after {patience:g} s{key}: {error}") from None
                if not told:
                    tell(f"waiting up to {patience:g} s for a radio: {error}")
                told = True
                time.sleep(_LOOK_EVERY)
            else:
                tell("the radios are there" * told, stays=told)
                return


def _silence(radios: Iterable[Driver]) -> list[TestbedError]:
    """Turn off all that can be reached, and give the errors of the others."""
    errors = []
    for radio in radios:
        try:
            radio.silence()
        except TestbedError as error:
            errors.append(error)
    return errors


def _place(radio: Driver) -> tuple[object, ...]:
    return type(radio), radio.served_by if isinstance(radio, RemoteRadio) else "", radio.address
