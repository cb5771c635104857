"""What is said to have no effect has none: the key is changed, and the two runs are compared."""

from pathlib import Path

import numpy as np
import pytest

from hil.launch.run import run_experiment
from testbed.experiment import load, override
from testbed.experiment.effects import ignored_changes, ignored_keys
from testbed.experiment.lab import on_radios
from testbed.experiment.schema import POLICIES
from testbed.recording import format as fmt

# Another value for each key that a rule names
CHANGES = """
    air.carrier=433e6 air.guard=24 air.rx_buffers=8 air.tx_buffers=8 air.headroom=6
    air.pilot_backoff=9 fc.rx_gain=30 fc.radio=serial:1 fc.connect_timeout=99 fc.lock_timeout=99
    fc.listen=tcp://127.0.0.1:9 nodes.0.radio=serial:2 nodes.0.tx_gain=-30 nodes.0.distance=7
    nodes.0.clock_allan_deviation=1e-8 nodes.0.column=b nodes.0.offset=2 random_nodes.distance=3
    receiver.gate=3 receiver.gain_from=precoded filter.alpha=0.3 filter.variance=5
    filter.options.x=1 policy.options.x=1 policy.total_power=3 policy.target_mse=0.001
    policy.solver=sdp policy.channel_error=false policy.phase_error=false process.unit=K
    process.interval=5 security.allowed=[a] simulator.allowance=0.02 simulator.realtime=true
    simulator.self_cable=true simulator.attribute_time=0.01 simulator.block_time=0.01
    simulator.clock_ppm=3 simulator.clock_allan_deviation=1e-8 simulator.channel_error=0.2
    simulator.fading=rician simulator.rician_k=0
    simulator.doppler=7 simulator.path_loss_exponent=2 simulator.channels.interval=0.5
    simulator.channels.scale=2 simulator.channels.transpose=true simulator.channels.columns=0
    simulator.channels.variable=h
""".split()  # noqa: SIM905
CHANGES.append("simulator.faults=[{kind: fade, at: 0}]")

ERROR, FADING = "simulator.channel_error=0.1", "simulator.fading=rayleigh"
TRACE, OWN_FILTER = "simulator.channels.trace=h.npy", f"filter.kind={__name__}:estimator"
OWN_POLICY = f"policy.kind={__name__}:policy"
ON_MODEL = [
    *([f"policy.kind={kind}", "policy.target_mse=0.1", ERROR] for kind in POLICIES),
    [],
    ["air.send=innovation", "policy.total_power=400"],
    ["air.access=orthogonal", "policy.kind=equal", ERROR],
    ["nodes=null", "random_nodes.count=3", "simulator.path_loss_exponent=0", FADING, ERROR],
    ["process.source=t.csv", "process.column=a"],
    ["process.readings=t.csv"],
    [TRACE],
    [TRACE, ERROR],
    [OWN_FILTER],
    [OWN_POLICY, OWN_FILTER, ERROR],
]
WITH_SAMPLES = [["policy.kind=sensor-power", OWN_FILTER, TRACE, "simulator.channels.interval=1"]]


def estimator(received, gain, noise):
    return received / np.where(gain, gain, np.inf), np.ones(len(gain))


def policy(net, request):
    return np.ones(len(net.channel), complex)


def outputs(experiment, folder):
    run = run_experiment(experiment, folder, plot=False, feed=False)
    logs = [fmt.STEPS, fmt.SPANS, fmt.IDEAL, fmt.READINGS]
    found = {name: (folder / name).read_bytes() for name in logs if (folder / name).exists()}
    return (
        found | run.summary | dict.fromkeys(["realtime_factor", "tx_power_dbm", "total_power_dbm"])
    )


def said_to_be_ignored(base):
    for change in CHANGES:
        try:
            if ignored_changes(base, override(base, [change])):
                yield change
        except ValueError:  # This bench may not have the key.
            continue


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    np.save("h.npy", 0.25 * np.exp(0.1j * rng.normal(size=(200, 4))))
    np.savetxt("t.csv", rng.normal(size=(200, 4)), delimiter=",", header="a,b,c,d", comments="")


@pytest.mark.parametrize(
    "bench", [["backend=model", *each] for each in ON_MODEL] + WITH_SAMPLES, ids=" ".join
)
def test_ignored_keys_change_nothing(bench, inputs, tmp_path):
    base = load(None, ["steps=200", *bench])
    changes = list(said_to_be_ignored(base))
    first = outputs(base, tmp_path / "first")
    second = outputs(override(base, changes), tmp_path / "second")
    assert (
        changes and [name for name in first | second if first.get(name) != second.get(name)] == []
    )


@pytest.mark.parametrize(
    "settings, warned",
    [
        (["backend=virtual", "simulator.allowance=0.009"], []),
        (["simulator.realtime=true", "simulator.allowance=0.009"], ["simulator.allowance"]),
        ([OWN_FILTER, "filter.alpha=0.5", "filter.variance=2"], []),
        (["backend=model", "air.headroom=6"], ["air.headroom"]),
    ],
)
def test_warnings(settings, warned):
    assert [each.key for each in ignored_keys(load(None, settings))] == warned


def test_a_served_bench_is_warned_only_of_settings_that_came_too_late():
    served = load(None, ["simulator.faults=[{kind: fade, at: 1}]", FADING])
    lab = on_radios(served, [f"ip:127.0.0.1:{port}" for port in range(1, 6)])
    assert ignored_keys(lab) == []
    assert [each.key for each in ignored_keys(override(lab, [FADING]))] == ["simulator.fading"]


@pytest.mark.parametrize("emulate", ["false", "true"])
def test_the_lab_file_gives_no_warning_on_radios_but_a_simulated_fault_does(emulate):
    file = Path(__file__).parents[3] / "examples/three_plutos.yaml"
    lab = load(file, [f"air.emulate={emulate}"])
    assert lab.backend == "pluto" and lab.simulator.noise_level and ignored_keys(lab) == []
    faulty = override(lab, ["simulator.faults=[{kind: fade, at: 1}]"])
    assert [each.key for each in ignored_keys(faulty)] == ["simulator.faults"]
    assert ignored_changes(lab, override(lab, ["simulator.noise_level=-40"]))
