"""Records in a run's directory why the run failed, and which radios it had."""

from contextlib import suppress
from itertools import count
from pathlib import Path

from hil.backends.inventory import take_inventory
from hil.backends.radios import Radios
from hil.runs.failure import RADIO_FAILED, failure_among, log_failure
from hil.runs.inventory import RADIOS
from hil.runs.reading.run import Run
from testbed.errors import (
    InputError,
    RadioBusyError,
    RunError,
    TestbedError,
    UserCodeRaised,
)


def is_only_refusal(error: TestbedError, folder: Path) -> bool:
    """Whether `error` merely refuses bad input or a busy radio before anything was logged, so that
    the run directory `folder` is not worth keeping."""
    is_refusal = isinstance(error, InputError | RadioBusyError)
    return is_refusal and not isinstance(error, UserCodeRaised) and Run(folder).is_empty


def record_failure(folder: Path, error: TestbedError, radios: Radios) -> None:
    """Log why the run failed, and write radios.json if it is missing. Call this only once the
    transmitters are off."""
    log_failure(folder, error)
    if not (folder / RADIOS).exists():
        with suppress(RunError):  # A full disk must not hide why the run failed.
            take_inventory(radios).save(folder)


def set_aside_false_start(out: Path | None) -> Path | None:
    """If `out` holds an earlier run that never started because a radio failed, rename that folder
    and give its new path. Otherwise give None.

    The user can then repeat the same command once the radio is plugged in, and the failed run's
    files are still kept.
    """
    # A folder that cannot be renamed is left as it is, and `create_run` refuses it later.
    with suppress(InputError, OSError, ValueError):
        if out and not out.is_symlink() and (earlier := Run(out)).is_empty:
            failure = failure_among(earlier.events())
            if failure and failure.code == RADIO_FAILED and not earlier.header.replay_of:
                paths = (out.with_name(f"{out.name}-failed-{number}") for number in count(1))
                return out.rename(next(path for path in paths if not path.exists()))
    return None
