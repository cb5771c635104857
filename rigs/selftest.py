"""The selftest of one virtual Pluto inside this process, with the file that `init` writes."""

from collections.abc import Sequence

from hil.backends import backend_for
from hil.lab.selftest.judge import Row, rows_of
from hil.lab.selftest.measured import Measured, Plan
from hil.lab.selftest.role import measure
from hil.lab.selftest.subject import Subject
from hil.sim.live import LiveBench
from hil.virtual import Variant, VirtualPlutos, on_radios
from testbed.experiment import loads
from testbed.experiment.lab_template import lab_template


def selftest_rows(variant: Variant, overrides: Sequence[str] = ()) -> dict[str, Row]:
    """The rows for a virtual Pluto of that variant, by their names."""
    experiment = loads(lab_template(["ip:127.0.0.1:1"]), overrides=["backend=virtual", *overrides])
    with LiveBench(experiment) as bench, VirtualPlutos(bench, variants={"fc": variant}) as plutos:
        (driver,) = backend_for(on_radios(experiment, plutos.uris)).radios()
        plan, results = Plan.of(experiment, 0), list[Measured]()
        measure(Subject(driver, plan, lambda: None), results.append)
        return {row.check: row for row in rows_of("", driver.identify(), plan, results[-1])}
