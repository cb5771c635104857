"""The process that runs the selftest on one radio, on this machine or on a host."""

from collections.abc import Callable

from hil.backends import backend_for
from hil.lab.selftest import streams
from hil.lab.selftest.measured import FurtherAntenna, Measured, Plan
from hil.lab.selftest.subject import Subject
from hil.lab.selftest.tones import ToneTests
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notice, Notify, Result
from testbed.errors import TestbedError, storable
from testbed.experiment import loads
from testbed.radio.driver import Side, reporting_events
from testbed.radio.duplex import Unmeasurable
from testbed.radio.locks import is_suspended
from testbed.usercode.places import describe


class _Ended(BaseException):
    """The test was told to end. No driver's `except Exception` catches this."""


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    """Test the radio of the job's first node, or else the fusion center's, and send the results."""
    experiment = loads(job.experiment)
    backend = backend_for(experiment, job.served)
    agent = experiment.names.index(job.nodes[0]) + 1 if job.nodes else 0
    (driver,) = backend.own_radios(agent) if agent else backend.radios(0)

    def checkpoint() -> None:
        if interrupted():
            raise _Ended("it was told to end")
        if job.launcher and is_suspended(job.launcher):
            raise _Ended("the command was suspended, so the test ended. Run it again")

    with reporting_events(lambda event: notify(Notice(event, once=True))):
        subject = Subject(driver, Plan.of(experiment, agent), checkpoint)
        measure(subject, lambda measured: notify(Result.of(measured)))


def measure(subject: Subject, report: Callable[[Measured], None]) -> None:
    """Make every measurement, and restore the radio. `report` gets the results as they grow."""
    plan, tones = subject.plan, ToneTests(subject)
    measured = Measured(kind=subject.driver.capabilities.kind)
    # `probes` maps each field of Measured to the function that measures it, and the sides of the
    # radio that this needs.
    probes: dict[str, tuple[Callable[[], object], Side]] = {
        "transfers": (lambda: streams.transfers(subject), plan.used),
        "stream": (lambda: streams.stream(subject), Side.BOTH),
        "underflow": (lambda: streams.underflow(subject), Side.TRANSMITTER),
        "overflow": (lambda: streams.overflow(subject), Side.RECEIVER),
        "tone": (tones.tone, Side.BOTH),
        "tx_step": (tones.tx_step, Side.BOTH),
        "rx_step": (tones.rx_step, Side.BOTH),
        "power_down": (tones.power_down, Side.BOTH),
    }
    try:
        with subject.driver.borrowed(plan.air, calibrates=Side.TRANSMITTER in plan.used):
            for name, (probe, side) in probes.items():
                try:
                    setattr(measured, name, _probed(subject, probe, side))
                except Unmeasurable as error:
                    measured.unmeasured[name] = storable(str(error))
                report(measured)
            for antenna in range(1, subject.driver.antennas):
                measured.antennas.append(_further_antenna(subject._replace(antenna=antenna)))
                report(measured)
    except (Exception, _Ended) as error:  # A user's own driver may raise anything.
        measured.error = _in_words(error)
    measured.is_complete = True
    report(measured)


def _further_antenna(subject: Subject) -> FurtherAntenna:
    """Measure the image and the gain step of one further antenna's receiver. The stream and its
    flags are common to all antennas, and are not tested again."""
    found, tones = FurtherAntenna(), ToneTests(subject)

    def probe() -> None:
        found.rx_image = tones.tone().rx_image
        found.rx_step = tones.rx_step()

    try:
        _probed(subject, probe, Side.BOTH)
    except Unmeasurable as error:
        found.unmeasured = storable(str(error))
    return found


def _probed(subject: Subject, probe: Callable[[], object], side: Side) -> object:
    """Run one measurement and give its result. An error on a `side` of the radio that no run uses
    becomes Unmeasurable, and so does not end the radio's test."""
    if Side.TRANSMITTER in side and not subject.driver.capabilities.transmits:
        raise Unmeasurable("the testbed cannot transmit with this radio")
    try:
        return probe()
    except Exception as error:
        if side in subject.plan.used:
            raise
        raise Unmeasurable(_in_words(error)) from None


def _in_words(error: BaseException) -> str:
    return storable(str(error) if isinstance(error, TestbedError | _Ended) else describe(error))
