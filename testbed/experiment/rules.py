"""The checks beyond a single key's range: rules across keys, and the forms of text values."""

import math
import unicodedata
from collections.abc import Iterator

from testbed.errors import InputError
from testbed.experiment.faults import FAULT_SIZES, INSTANT_FAULTS, RECEIVER_FAULTS
from testbed.experiment.figures import FIGURES
from testbed.experiment.keys import KeyPath, keys_of, not_among
from testbed.experiment.makes import MAKES, make_of
from testbed.experiment.schema import (
    CONTROLS,
    KALMAN,
    MAX_NODES,
    POLICIES,
    TARGET_POLICIES,
    Experiment,
    Fault,
)
from testbed.experiment.sharing import place_of, radio_numbers, transmitters
from testbed.experiment.units import format_number
from testbed.inputs.text import shown
from testbed.radio.capabilities import NOT_A_NODE, PLUTO, Capabilities
from testbed.radio.uri import OWN_DRIVER, check_uri, is_soapy, named_make, split_address

MOST_NAME_LENGTH = 64
RECEIVER = "fc"
MOST_SIMULATED_ANTENNAS = 8
_MOST_OFFSET = 0.2  # the largest carrier offset between radios, as a share of the sample rate
_NOT_AN_ADDRESS = "is not tcp://HOST:PORT, with a port from 1 to 65535"

# A check yields a tuple for each broken rule: the message, the key at fault, and then any other
# keys that have a part in the fault.
Breaches = Iterator[tuple[str, *tuple[KeyPath, ...]]]


def breaches(experiment: Experiment) -> Breaches:
    """Check an experiment's keys against each other, and yield each broken rule.

    Take only the first, because later checks assume that the earlier ones hold.
    """
    rules = (
        _nodes,
        _alphas,
        _tables,
        _policy,
        _filter,
        _sums,
        _makes,
        _ranges,
        _air,
        _offset,
        _radios,
    )
    for rule in (*rules, _sharing, _antennas, _addresses, _faults, _expect):
        yield from rule(experiment)


def range_breaches(experiment: Experiment) -> Breaches:
    """Check the ranges of `random_nodes`, which must be valid before nodes can be drawn."""
    for name in ("noise_variance", "distance"):
        span = getattr(experiment.random_nodes, name)
        if len(span) != 2 or span[0] > span[1]:
            yield "write [low, high], with the lower first, or one number", ("random_nodes", name)


def _nodes(experiment: Experiment) -> Breaches:
    if not 1 <= len(experiment.nodes) <= MAX_NODES:
        yield f"has {len(experiment.nodes)} entries; a bench has 1 to {MAX_NODES} nodes", ("nodes",)
    if (experiment.node_count or 0) > (count := len(experiment.nodes)):
        yield f"is {experiment.node_count}, and the bench has only {count}", ("node_count",)
    seen: dict[str, KeyPath] = {}
    for index, node in enumerate(experiment.nodes):
        name = ("nodes", index, "name")
        if len(node.name) > MOST_NAME_LENGTH:
            yield f"is longer than the limit of {MOST_NAME_LENGTH} characters", name
        if node.name == RECEIVER:
            yield f"`{RECEIVER}` is the fusion center's name; choose another", name
        first = seen.setdefault(unicodedata.normalize("NFC", node.name), name)
        if first != name:
            yield f"{shown(node.name)} is already the name of nodes.{first[1]}", name, first
        if node.sensor is not None and not names_function(node.sensor):
            problem = f"{shown(node.sensor)} is not of the form package.module:function"
            yield problem, ("nodes", index, "sensor")
        if node.program is not None and not names_function(node.program):
            problem = f"{shown(node.program)} is not of the form module:Class"
            yield problem, ("nodes", index, "program")


def names_function(text: str) -> bool:
    """Whether the text has the form package.module:function."""
    module, _, function = text.partition(":")
    return all(part.isidentifier() for part in (*module.split("."), function))


def _alphas(experiment: Experiment) -> Breaches:
    for section in ("process", "filter"):
        alpha = getattr(experiment, section).alpha
        if alpha is not None and (size := math.hypot(alpha.real, alpha.imag)) >= 1:
            yield (
                f"its size is {size:g}, and must be below 1 for a steady process",
                (section, "alpha"),
            )
        if alpha is not None and alpha.imag and experiment.process.real:
            yield "a real process needs a real alpha", (section, "alpha"), ("process", "real")


def _tables(experiment: Experiment) -> Breaches:
    process = experiment.process
    readings, column, by = (("process", name) for name in ("readings", "column", "by"))
    if process.by and not process.readings:
        yield "names a column of process.readings, which is not set", by
    if process.column and not (process.source or process.readings):
        yield "names a column of process.source or process.readings, and neither is set", column
    if process.column and process.readings and not process.by:
        problem = "needs process.by. Where each sensor has a column, set each node's `column`"
        yield problem, column, readings
    for index, node in enumerate(experiment.nodes):
        if node.sensor and process.readings:
            problem = "a node has either a sensor or process.readings, not both"
            yield problem, ("nodes", index, "sensor"), readings


def _policy(experiment: Experiment) -> Breaches:
    policy, kind = experiment.policy, ("policy", "kind")
    if policy.kind not in POLICIES and not names_function(policy.kind):
        yield not_among(policy.kind, POLICIES, "package.module:function or one of"), kind
    if policy.kind in TARGET_POLICIES and policy.target_mse is None:
        yield f"{policy.kind} needs policy.target_mse", kind
    if policy.solver == "sdp" and experiment.backend != "model":
        problem = f"sdp is too slow for the {experiment.backend} backend; use fast, or model"
        yield problem, ("policy", "solver"), ("backend",)
    if policy.solver == "sdp" and experiment.air.access == "orthogonal":
        problem = "sdp is the paper's formulation for coherent access; with orthogonal, use fast"
        yield problem, ("policy", "solver"), ("air", "access")


def _sums(experiment: Experiment) -> Breaches:
    sums, control, options = experiment.sums, ("sums", "control"), ("sums", "options")
    if sums.control not in CONTROLS and not names_function(sums.control):
        yield not_among(sums.control, CONTROLS, "package.module:function or one of"), control
    if sums.control != "truncated":
        return
    if others := [name for name in sums.options if name != "threshold"]:
        yield f"truncated takes only threshold, and not {shown(others[0])}", options, control
    if "threshold" not in sums.options:
        problem = "truncated needs sums.options.threshold, the least magnitude of a channel to use"
        yield problem, control
    threshold = sums.options["threshold"]
    if type(threshold) not in (int, float) or not 0 <= threshold <= 1e12:
        problem = f"threshold must be a number from 0 to 1e12, and is {shown(str(threshold))}"
        yield problem, options, control


def _filter(experiment: Experiment) -> Breaches:
    name, kind = experiment.filter.kind, ("filter", "kind")
    if name != KALMAN and not names_function(name):
        yield f"{shown(name)} is neither {KALMAN} nor of the form module:Class", kind
    if name != KALMAN and experiment.air.send == "innovation":
        problem = (
            "an estimator of your own cannot be used with `air.send: innovation`, where the nodes "
            "subtract the Kalman filter's prediction; use `air.send: reading`"
        )
        yield problem, kind, ("air", "send")


def require_capable(radio: Capabilities, label: str, settings: dict[str, float]) -> None:
    """Raise InputError unless a radio with these capabilities supports the `settings`, which map
    key names such as "carrier" to values.
    """
    if "tx_gain" in settings and radio.why_receive_only:
        raise InputError(f"{label}: {radio.why_receive_only}")
    if "tx_gain" in settings and not radio.transmits:
        raise InputError(
            f"{label}: its radio cannot transmit, so only the fusion center can use it"
        )
    for name, problem in _out_of_range(radio, settings):
        raise InputError(f"{label}: for its radio, the {name} {problem}")


def radio_settings(experiment: Experiment, number: int) -> dict[str, float]:
    """Give the carrier, sample rate and gain that a run sets on radio `number`, by their keys'
    names.

    Radio 0 is the fusion center's, and node i has radio i + 1.
    """
    tuning = {"carrier": experiment.air.carrier, "sample_rate": experiment.air.sample_rate}
    if number == 0:
        return tuning | {"rx_gain": experiment.fc.rx_gain}
    return tuning | {"tx_gain": experiment.nodes[number - 1].tx_gain}


def _out_of_range(radio: Capabilities, settings: dict[str, float]) -> Iterator[tuple[str, str]]:
    """Yield the name of each setting that is out of the radio's range, and words that say so."""
    for name, value in settings.items():
        low, high = getattr(radio, name)
        if not low <= value <= high:
            unit = "dB" if name.endswith("gain") else "Hz"
            given, least, most = (format_number(float(x), unit) for x in (value, low, high))
            yield name, f"{given} is out of range; it must be at least {least} and at most {most}"


def _makes(experiment: Experiment) -> Breaches:
    """Check that each simulated make of radio (`simulate_as`) can do what its node or fusion center
    needs.
    """
    sections = [("fc",), *(_radio_section(experiment, i) for i in range(len(experiment.nodes)))]
    names = [RECEIVER, *experiment.names]
    for agent, first in enumerate(radio_numbers(experiment)):
        make, key = make_of(experiment, agent), (*sections[agent], "simulate_as")
        if agent and not make.capabilities.transmits:
            problem = f"{make.title} cannot transmit, so only the fusion center can have one"
            yield f"{problem}; use pluto or usrp", key
        if first == agent or not experiment.uses_simulator:
            continue
        if (other := make_of(experiment, first)) is not make:
            problem = (
                f"is {make.name} for {shown(names[agent])} and {other.name} for "
                f"{shown(names[first])}, but they share a radio, which is of only one make"
            )
            yield problem, key, (*sections[first], "simulate_as")
        if first == 0 and make.capabilities is not PLUTO:
            problem = (
                f"{shown(names[agent])} shares the fusion center's radio, and {make.title} admits "
                "only one program. Use pluto, or give the fusion center a radio of its own"
            )
            yield problem, key, ("fc", "simulate_as")


def _ranges(experiment: Experiment) -> Breaches:
    """Check the ranges of Plutos and of simulated radios. Another radio's are checked once its
    driver is loaded."""
    simulates_radios = experiment.has_samples and experiment.uses_simulator
    for number, uri in enumerate([experiment.fc.radio, *(node.radio for node in experiment.nodes)]):
        if simulates_radios or _is_pluto(uri):
            make = make_of(experiment, number) if experiment.uses_simulator else MAKES["pluto"]
            settings = radio_settings(experiment, number)
            for name, problem in _out_of_range(make.capabilities, settings):
                # The key at fault is `fc.rx_gain` or one in `air`. It is never a `tx_gain`, because
                # every make has that key's whole range.
                yield f"for {make.title}, {problem}", ("fc" if name == "rx_gain" else "air", name)


def _is_pluto(uri: str | None) -> bool:
    """Whether a radio with this URI, or with none, is taken for a Pluto."""
    return not (is_soapy(uri) or OWN_DRIVER.fullmatch((uri or "").strip()))


def _air(experiment: Experiment) -> Breaches:
    air = experiment.air
    block, slot, guard = (("air", name) for name in ("block", "slot", "guard"))
    if air.slot % 4:
        yield f"{air.slot} is not a multiple of 4", slot
    if air.block % air.slot:
        near = max(1, round(air.block / air.slot)) * air.slot
        problem = f"{air.block} is not a whole number of slots of {air.slot}; {near} is"
        yield problem, block, slot
    if air.guard > air.slot // 4:
        yield f"{air.guard} is over a quarter of air.slot; at most {air.slot // 4}", guard, slot
    if air.step_rate is not None:
        from testbed.frame import Layout  # imported late, as it loads numpy

        most = Layout(air, len(experiment.nodes)).most_step_rate
        if air.step_rate > most:
            problem = f"this frame carries at most {math.floor(most * 100) / 100} steps a second"
            yield f"{problem}; lower it or raise air.sample_rate", ("air", "step_rate")


def _offset(experiment: Experiment) -> Breaches:
    air, ppm = experiment.air, experiment.simulator.clock_ppm
    fc, *nodes = (make_of(experiment, i).crystal[1] for i in range(len(experiment.nodes) + 1))
    offset = (fc + max(nodes)) * ppm * air.carrier / 1e6
    if experiment.backend not in ("model", "pluto") and offset > _MOST_OFFSET * air.sample_rate:
        enough = format_number(math.ceil(offset / _MOST_OFFSET / 1e3) * 1e3, "Hz")
        problem = (
            f"clocks within {ppm:g} ppm can be {offset / 1e3:g} kHz apart at "
            f"{format_number(air.carrier, 'Hz')}, more than {_MOST_OFFSET} of the sample rate; "
            f"raise air.sample_rate to {enough} or more"
        )
        yield problem, ("air", "sample_rate"), ("air", "carrier"), ("simulator", "clock_ppm")


def _radios(experiment: Experiment) -> Breaches:
    if experiment.backend != "pluto":
        return
    radios: list[tuple[KeyPath, str, str | None, str | None]]
    radios = [(("fc",), RECEIVER, experiment.fc.radio, None)]
    radios += [
        (_radio_section(experiment, i), n.name, n.radio, n.host)
        for i, n in enumerate(experiment.nodes)
    ]
    # `seen` is keyed by host and URI, because the same URI on two hosts means two radios.
    seen: dict[tuple[object, str], tuple[KeyPath, str]] = {}
    for section, name, radio, host in radios:
        place = host and split_address(host.removeprefix("tcp://"))
        if host is not None and not (host.startswith("tcp://") and place and place[1]):
            yield f"{shown(host)} {_NOT_AN_ADDRESS}", (*section, "host")
        key = (*section, "radio")
        if radio is None:
            yield f"the pluto backend needs a radio for {shown(name)}; see `testbed radios`", key
            continue
        try:
            check_uri(radio)
        except InputError as error:
            yield str(error), key
            continue
        if name != RECEIVER and is_soapy(radio) and named_make(radio) not in ("usrp", ""):
            reason = "it cannot transmit, and " if named_make(radio) == "rtlsdr" else ""
            yield f"{shown(radio)} cannot serve {shown(name)}: {reason}{NOT_A_NODE}", key
        first, owner = seen.setdefault(place_of(radio, host), (key, name))
        if owner != name and not experiment.air.share_radios:
            problem = f"{shown(radio)} is already the radio of {shown(owner)}"
            yield f"{problem}. To let one radio play both, set air.share_radios", key, first


def _sharing(experiment: Experiment) -> Breaches:
    for radio in transmitters(experiment):
        first, section = (
            experiment.nodes[radio.nodes[0]],
            _radio_section(experiment, radio.nodes[0]),
        )
        uri = place_of(first.radio or "", None)[1]
        if radio.receives and experiment.backend == "pluto" and not uri.startswith("ip:"):
            problem = (
                f"{shown(first.radio or '')} is the fusion center's radio too, so both need a "
                "Pluto's ip:ADDRESS. They are two programs, and "
                + ("a radio of SoapySDR's" if is_soapy(uri) else "USB")
                + " admits only one"
            )
            yield problem, (*section, "radio"), ("fc", "radio")
        for index in radio.nodes:
            if (node := experiment.nodes[index]).tx_gain != first.tx_gain:
                problem = (
                    f"is {node.tx_gain:g} dB for {shown(node.name)} and {first.tx_gain:g} dB for "
                    f"{shown(first.name)}, but they share a radio, which has only one gain"
                )
                yield (
                    problem,
                    (*_radio_section(experiment, index), "tx_gain"),
                    (*section, "tx_gain"),
                )


def _radio_section(experiment: Experiment, node: int) -> KeyPath:
    """The section of the file that gives a node its radio."""
    if experiment.random_nodes and (radios := experiment.random_nodes.radios):
        return ("random_nodes", "radios", node % len(radios))
    return ("nodes", node)


def _antennas(experiment: Experiment) -> Breaches:
    count, key, backend = experiment.fc.antennas, ("fc", "antennas"), experiment.backend
    if count == 1:
        return
    if experiment.air.emulate:
        problem = (
            "air.emulate cannot make a channel for each antenna, since a node sends one signal to "
            "them all. Set air.emulate to false, or fc.antennas to 1"
        )
        yield problem, key, ("air", "emulate")
    make = make_of(experiment, 0)
    is_simulated = experiment.has_samples and experiment.uses_simulator
    if is_simulated and make.capabilities.antennas == 1:
        problem = f"is {count}, and {make.title} has only one receiver"
        yield f"{problem}; set fc.simulate_as to pluto or usrp", key, ("fc", "simulate_as")
    if backend == "loopback" and count > MOST_SIMULATED_ANTENNAS:
        most = MOST_SIMULATED_ANTENNAS
        yield f"is {count}, and `loopback` simulates at most {most}; use `model`", key, ("backend",)
    is_other_make = backend == "pluto" and not _is_pluto(experiment.fc.radio)
    if experiment.has_radios and not is_other_make and count > PLUTO.antennas:
        problem = f"is {count}, and a Pluto has at most {PLUTO.antennas} receivers"
        yield f"{problem}; use `loopback` or `model`", key, ("backend",)


def require_one_antenna(experiment: Experiment, use: str) -> None:
    """Raise InputError if the experiment has several antennas, which `use` cannot work with."""
    if (count := experiment.fc.antennas) > 1:
        raise InputError(f"fc.antennas is {count}, and {use} needs 1; give --set fc.antennas=1")


def _addresses(experiment: Experiment) -> Breaches:
    for name in ("listen", "feed"):
        text = getattr(experiment.fc, name)
        if text is None:
            continue
        address = split_address(text.replace("tcp://*:", "tcp://0.0.0.0:").removeprefix("tcp://"))
        if not text.startswith("tcp://") or address is None or address[1] is None:
            yield f"{shown(text)} {_NOT_AN_ADDRESS}", ("fc", name)
    if experiment.fc.feed is not None and experiment.fc.feed == experiment.fc.listen:
        yield "is the same as fc.listen; give it another port", ("fc", "feed"), ("fc", "listen")


def _faults(experiment: Experiment) -> Breaches:
    for index, fault in enumerate(experiment.simulator.faults):
        here = ("simulator", "faults", index)
        if fault.at is None and fault.every is None:
            yield "needs `at` or `every`, to say when", here
        if fault.count is not None and fault.every is None:
            yield "needs `every`", (*here, "count")
        if fault.node == RECEIVER and fault.kind not in (*RECEIVER_FAULTS, "any"):
            problem = f"{fault.kind} cannot hit {RECEIVER}; only {', '.join(RECEIVER_FAULTS)} can"
            yield problem, (*here, "node"), (*here, "kind")
        if fault.node is not None and fault.node not in (RECEIVER, *experiment.names):
            yield not_among(fault.node, [*experiment.names, RECEIVER]), (*here, "node")
        for name, users in FAULT_SIZES.items():
            is_set = getattr(fault, name) != keys_of(Fault)[name].default
            if is_set and fault.kind not in (*users, "any"):
                problem = f"is for {' and '.join(users)}, not for {fault.kind}"
                yield problem, (*here, name), (*here, "kind")
        if fault.duration is not None and fault.kind in INSTANT_FAULTS:
            yield f"is not for {fault.kind}, which takes no time", (*here, "duration")
        if fault.samples is not None and fault.frames is not None:
            yield "give `samples` or `frames`, not both", (*here, "frames"), (*here, "samples")


def _expect(experiment: Experiment) -> Breaches:
    for figure, limit in experiment.expect.items():
        here = ("expect", figure)
        if figure not in FIGURES:
            yield not_among(figure, FIGURES, "one of the figures"), here
        if limit.min is None and limit.max is None:
            yield "needs a limit, such as {min: 0.9}", here
        if limit.min is not None and limit.max is not None and limit.min > limit.max:
            yield f"min {limit.min:g} is above max {limit.max:g}", (*here, "min"), (*here, "max")
