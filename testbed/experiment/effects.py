"""Finds the keys that have no effect on a run, and power budgets that a run did not keep to."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from testbed.experiment.keys import keys_of
from testbed.experiment.makes import make_of
from testbed.experiment.schema import (
    CHANNEL_KEYS,
    KALMAN,
    POLICIES,
    TARGET_POLICIES,
    Experiment,
    Fc,
    Node,
    Simulator,
)
from testbed.experiment.sharing import has_shared_radio
from testbed.experiment.writer import changed_keys
from testbed.payload import payload_of
from testbed.usercode.objects import plain_name

BUDGET = "policy.total_power"
_BUDGET_TOLERANCE = 0.05
_WITHOUT_BUDGET = ("sensor-power", *TARGET_POLICIES)
_EQUAL = ("equal", "equal-aligned")
_SIMULATE_AS = "fc.simulate_as nodes.*.simulate_as"


class Ignored(NamedTuple):
    """A key that has no effect on a run, and the reason."""

    key: str  # the dotted key; `nodes.*.distance` stands for that key of any node
    reason: str

    def __str__(self) -> str:
        return f"{self.key} has no effect: {self.reason}"


class _Rule(NamedTuple):
    keys: str  # dotted keys, separated by spaces; a section stands for all of its keys
    reason: str
    # `usual` is true for keys that a file which serves several backends usually sets. Setting such
    # a key gets no warning, but varying it in a sweep does.
    usual: bool = False


def ignored_keys(experiment: Experiment) -> list[Ignored]:
    """The keys that differ from their defaults and have no effect."""
    fc = Fc(rx_gain=make_of(experiment, 0).default_rx_gain)
    plain = Experiment(fc=fc, nodes=tuple(Node(name=name) for name in experiment.names))
    rules = list(_rules(experiment))
    found = (_match(key, rules, spare_usual=True) for key in changed_keys(plain, experiment))
    return list(dict.fromkeys(filter(None, found)))


def ignored_changes(first: Experiment, second: Experiment) -> list[Ignored]:
    """If two experiments differ only in keys that have no effect on either, give those keys with
    the reasons.

    Otherwise give an empty list.
    """
    keys = changed_keys(first, second)
    found = [
        _match(key, rules) for rules in (list(_rules(first)), list(_rules(second))) for key in keys
    ]
    return list(dict.fromkeys(filter(None, found))) if all(found) else []


def share_of_budget(experiment: Experiment, spent: float | None) -> float | None:
    """The power that a run spent as a share of `policy.total_power`. It is None if there is no
    budget, or if the run kept within 5% of it."""
    budget = experiment.policy.total_power
    if budget is None or spent is None or abs(spent / budget - 1) <= _BUDGET_TOLERANCE:
        return None
    # Spending less than the budget is not reported for a policy that ignores the budget, because
    # such a policy already gets a warning that the key has no effect.
    return None if experiment.policy.kind in _WITHOUT_BUDGET and spent < budget else spent / budget


def budget_warning(experiment: Experiment, spent: float | None) -> str | None:
    """Give the text of a warning if the total power that a run `spent` differs from
    `policy.total_power`, or else None.
    """
    if share_of_budget(experiment, spent) is None:
        return None
    policy = experiment.policy
    name = plain_name(policy.kind)
    text = f"{name} spent a total power of {spent:.4g}, where {BUDGET} is "
    text += f"{policy.total_power:g}"
    most = sum(node.power_limit for node in experiment.nodes)
    if policy.total_power is not None and most < policy.total_power:
        return text + f"; the nodes' power limits add up to only {most:g}"
    if policy.kind in ("sum-power", "equal-limits"):
        return text + (
            "; the rest could not lower the MSE, because each node that could have used it was at "
            "its limit, away, out of phase or without a reading"
        )
    return text


def takes_interval(experiment: Experiment) -> bool:
    """Whether `simulator.channels.interval` applies. Tracking on `model` ignores it."""
    return experiment.has_samples or not payload_of(experiment).is_tracked


def _match(key: str, rules: list[_Rule], spare_usual: bool = False) -> Ignored | None:
    """Give the reason why `key` has no effect, from the first of `rules` that names it or its
    section.

    Gives None if no rule does.
    """
    steps = key.split(".")
    if steps[0] == "nodes" and len(steps) > 2:
        key = ".".join(["nodes.*", *steps[2:]])
    for rule in rules:
        if any(f"{key}.".startswith(f"{each}.") for each in rule.keys.split()):
            return None if spare_usual and rule.usual else Ignored(key, rule.reason)
    return None


def _rules(experiment: Experiment) -> Iterator[_Rule]:
    """Yield the rules that say which keys have no effect on this experiment, and why.

    The first rule that matches a key gives the reason.
    """
    for rules in (_backend, _policy, _channels, _signal):
        yield from rules(experiment)


def _backend(experiment: Experiment) -> Iterator[_Rule]:
    backend, sim = experiment.backend, experiment.simulator
    if backend == "pluto":
        reason = "`pluto` simulates nothing, and virtual Plutos stay as they were started"
        yield _Rule("simulator.noise_level", reason, usual=True)
        yield _Rule("nodes.*.clock_allan_deviation", reason, usual=True)
        reason = "`pluto` uses the radio that the URI names"
        yield _Rule(_SIMULATE_AS, reason, usual=True)
        of_radios = (key for key in keys_of(Simulator) if key not in CHANNEL_KEYS)
        yield _Rule(" ".join(f"simulator.{key}" for key in of_radios), reason)
        if not experiment.emulates:
            reason = "`pluto` simulates nothing unless air.emulate is set"
            yield _Rule("simulator", reason)
            yield _Rule("nodes.*.distance", reason, usual=True)
        return
    if not (experiment.has_radios or (experiment.has_samples and experiment.air.share_radios)):
        yield _Rule("air.emulate", f"`{backend}` makes that channel in any case", usual=True)
    if not has_shared_radio(experiment):
        yield _Rule(
            "fc.radio nodes.*.radio nodes.*.host", f"`{backend}` opens no real radio", usual=True
        )
    if backend != "model":
        yield _Rule(
            "simulator.channel_error",
            f"it is for `model`; on `{backend}` the error comes from the pilots",
        )
        if sim.realtime:
            reason = "with `simulator.realtime`, a command takes as long as it really does"
            yield _Rule("simulator.allowance", reason)
        return
    yield _Rule("simulator.noise_level", "`model` has no ADC", usual=True)
    yield _Rule(f"air.share_radios {_SIMULATE_AS}", "`model` has no radios", usual=True)
    payload = payload_of(experiment)
    no_samples = "`model` has no radios and no samples"
    only_dbm = "`model` has no radios, so it changes only the powers in dBm"
    if not payload.uses_subcarriers:
        reason = "`model` tracks on one frequency, where an echo is only a part of the channel"
        yield _Rule("simulator.echoes", reason)
        yield _Rule("air.guard", no_samples)
        # On `model`, `air.headroom` counts as having no effect unless the nodes send innovations,
        # whose peaks even `model` clips at full scale.
        if not payload.predicts:
            yield _Rule("air.headroom", only_dbm)
    yield _Rule("nodes.*.tx_gain", only_dbm)
    yield _Rule("random_nodes.radios", "`model` has no radios", usual=True)
    yield _Rule(
        "air.carrier air.tx_buffers air.rx_buffers air.pilot_backoff fc.rx_gain "
        "receiver simulator.allowance simulator.realtime simulator.self_cable "
        "simulator.attribute_time simulator.block_time",
        no_samples,
    )
    yield _Rule(
        "simulator.clock_ppm simulator.clock_allan_deviation nodes.*.clock_allan_deviation "
        "simulator.clock_drift policy.phase_error",
        "`model` has no clocks, and knows every phase",
    )
    yield _Rule("simulator.faults", "`model` has no faults; use `loopback`")
    if not takes_interval(experiment):
        yield _Rule("simulator.channels.interval", "`model` takes one row of a trace for each step")
    yield _Rule("fc.listen fc.connect_timeout fc.lock_timeout", "`model` has no link", usual=True)
    if not sim.channel_error:
        reason = "`model` knows the channel exactly unless `simulator.channel_error` is set"
        yield _Rule("policy.channel_error", reason)


def _policy(experiment: Experiment) -> Iterator[_Rule]:
    kind = experiment.policy.kind
    if kind in _WITHOUT_BUDGET:
        instead = "policy.target_mse" if kind in TARGET_POLICIES else "each node's power_limit"
        yield _Rule(BUDGET, f"{kind} goes by {instead}")
    if kind in POLICIES:
        yield _Rule("policy.options", f"{kind} takes no options")
    if kind in POLICIES and kind not in TARGET_POLICIES:
        yield _Rule("policy.target_mse", f"{kind} has no target")
    if kind in _EQUAL or kind not in POLICIES:
        yield _Rule("policy.solver", f"{kind} calls none of the testbed's solvers")
    if kind in _EQUAL:
        yield _Rule("policy.channel_error", f"{kind} gives every node the same power")
    if experiment.filter.kind == KALMAN:
        yield _Rule("filter.options", f"{KALMAN} takes no options")


def _channels(experiment: Experiment) -> Iterator[_Rule]:
    sim = experiment.simulator
    distances = "nodes.*.distance random_nodes.distance"
    if sim.channels.trace:
        reason = "the channels come from simulator.channels.trace"
        # If the trace is a run directory, the fading keys get no warning, because a run's channels
        # are usually replayed with the experiment that made them, which still has those keys.
        usual = Path(sim.channels.trace).is_dir()
        yield _Rule("simulator.fading simulator.rician_k simulator.doppler", reason, usual)
        if not (experiment.backend == "model" and sim.channel_error):
            yield _Rule("simulator.path_loss_exponent", reason, usual)
            yield _Rule(distances, reason, usual=True)
        return
    yield _Rule("simulator.channels", "simulator.channels.trace is not set")
    if sim.fading != "rician":
        yield _Rule("simulator.rician_k", f"simulator.fading is {sim.fading}, not rician")
    if sim.fading == "none":
        yield _Rule("simulator.doppler", "simulator.fading is none; choose rayleigh or rician")
    if sim.path_loss_exponent == 0:
        yield _Rule(distances, "simulator.path_loss_exponent is 0", usual=True)


def _signal(experiment: Experiment) -> Iterator[_Rule]:
    if payload_of(experiment).is_tracked:
        yield _Rule(
            "sums nodes.*.program nodes.*.options", "it is for `hil.open_bench`", usual=True
        )
    elif experiment.sums.control in ("inversion", "least-mse"):
        yield _Rule("sums.options", f"{experiment.sums.control} takes no options")
    if not any(node.program for node in experiment.nodes):
        yield _Rule("nodes.*.options", "no node has a program")
    yield _Rule("process.unit process.interval", "it only labels plots", usual=True)
    if not (experiment.process.readings or experiment.process.source):
        keys = "process.time process.time_format process.missing process.transpose"
        yield _Rule(keys, "neither process.readings nor process.source is set")
    if not experiment.process.readings:
        yield _Rule("nodes.*.column", "process.readings is not set")
        if not any(node.sensor for node in experiment.nodes):
            yield _Rule("nodes.*.offset", "it corrects real readings, and these are simulated")
    if not experiment.security.keys:
        yield _Rule("security.allowed", "security.keys is not set")
