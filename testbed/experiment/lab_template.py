"""The commented experiment file that `testbed init --radio` writes for a first run in cables."""

import math
from collections.abc import Sequence

from testbed.errors import InputError, explained
from testbed.experiment.schema import MAX_NODES
from testbed.experiment.sharing import place_of
from testbed.experiment.writer import format_text
from testbed.radio.capabilities import RTLSDR
from testbed.radio.uri import check_uri, device_arguments, is_soapy, named_make, soapy_arguments

# The sensor noise variances of the built-in experiment, which the nodes are given in turn.
_NOISE_VARIANCES = (0.5, 0.05, 0.3, 0.1)
_POWER_LIMIT = 150

_ONE_RADIO = """\
# One Pluto is the fusion center, and plays four nodes too. Their signals are added in software.
# Cable its TX to its RX through a 30 dB attenuator, and never without one."""

_TWO_RADIOS = """\
# The first radio is the fusion center's, and the second has one node. Cable the node's TX through
# 60 dB of attenuation to the fusion center's RX."""

_SEVERAL_RADIOS = """\
# The first radio is the fusion center's, and each of the others has one node. Cable each node's TX
# through 30 dB of attenuation to a combiner, and that through 30 dB to the fusion center's RX."""

_USRP_SOCKETS = "\n# A USRP sends on its socket TX/RX, and receives on RX2."

# For each `simulate_as` of the fusion center, the rx_gain in dB for the cabled bench, and the
# `simulator.noise_level` in dB that gives a rehearsal the noise which is expected of such a radio.
_RECEIVERS = {"pluto": (65.0, -59), "usrp": (65.0, -59), "rtlsdr": (38.6, -42)}

_FILE = """\
{heading}
# docs/{guide} leads through the first run, and docs/experiment.md lists every key.
seed: 1
steps: 20000              # Kalman steps; leave out to run until Ctrl-C
backend: {backend:<17}# to rehearse with no radio, add --backend virtual

process:                  # theta[n] = alpha * theta[n-1] + u[n]
  alpha: 0.95
  variance: 1.0

policy:
  kind: sum-power
  total_power: {power_limit}

air:
  carrier: 915 MHz        # fine in cables; with antennas, a band in which you may transmit
  sample_rate: 1 MHz
{sharing}
fc:                       # the fusion center
  radio: {radio}
  rx_gain: {rx_gain:g} dB{simulate_as}

nodes:{note}
{nodes}

simulator:                # only for a rehearsal
  noise_level: {noise_level} dB     # a noise figure of about 5 dB
"""


def lab_template(radios: Sequence[str]) -> str:
    """Give the text of a first experiment file for the radios with these URIs.

    A single radio is shared by all agents. Of several, the first is the fusion center's.
    """
    with explained(InputError, "--radio", caught=InputError):
        uris = _checked(radios)
    make = _make_of(uris[0], is_node=False)
    rx_gain, noise_level = _RECEIVERS[make]
    if len(uris) == 1:
        nodes = [_node(name, i, uris[0], "tx_gain: -50 dB") for i, name in enumerate("abcd")]
        sharing = "  share_radios: true      # each of n nodes gets 1/n of its radio's amplitude\n"
        heading, rx_gain, note = _ONE_RADIO, 50, "# the nodes of one radio have one tx_gain"
    else:
        levels = "tx_gain: -30 dB, distance: 0.1"
        nodes = [_node(f"n{i + 1}", i, uri, levels) for i, uri in enumerate(uris[1:])]
        heading, sharing = _TWO_RADIOS if len(uris) == 2 else _SEVERAL_RADIOS, ""
        note = "# in a rehearsal, `distance` stands for the cables"
    if make == "rtlsdr":  # Eight bits have no headroom to spare for the sum of many nodes.
        rx_gain = RTLSDR.nearest_rx_gain(rx_gain - 20 * math.log10(max(len(nodes) / 2, 1)))
    if any(_make_of(uri, is_node=i > 0) == "usrp" for i, uri in enumerate(uris)):
        heading += _USRP_SOCKETS
    has_soapy = any(map(is_soapy, uris))
    simulate_as = f"\n  simulate_as: {make:<11}# what stands in for this radio in a rehearsal"
    return _FILE.format(
        heading=heading,
        guide="radios.md" if has_soapy else "lab.md",
        backend="radios" if has_soapy else "pluto",
        power_limit=_POWER_LIMIT,
        sharing=sharing,
        radio=format_text(uris[0]),
        rx_gain=rx_gain,
        simulate_as="" if make == "pluto" else simulate_as,
        note=" " * 20 + note,
        nodes="\n".join(nodes),
        noise_level=noise_level,
    )


def _make_of(uri: str, is_node: bool) -> str:
    """Give the `simulate_as` that is most like the radio at `uri`.

    A SoapySDR radio of another make is rehearsed as an RTL-SDR, whose gains nearly every receiver
    has. As a node it can only be a USRP.
    """
    if not is_soapy(uri):
        return "pluto"
    return "usrp" if is_node or named_make(uri) == "usrp" else "rtlsdr"


def _checked(radios: Sequence[str]) -> list[str]:
    """The URIs in their canonical spelling, or an InputError if they make no bench."""
    uris = [check_uri(radio) for radio in radios]
    places = [place_of(uri, None) for uri in uris]
    if len(uris) > MAX_NODES + 1:
        raise InputError(f"a bench has at most {MAX_NODES} nodes")
    if twice := [uri for uri, place in zip(uris, places, strict=True) if places.count(place) > 1]:
        raise InputError(f"{twice[0]} is given twice. Give each radio once")
    if len(uris) == 1 and is_soapy(uris[0]):
        raise InputError(f"{uris[0]} cannot be a whole bench. {_why_not_alone(uris[0])}")
    for uri in filter(is_soapy, uris[1:]):
        if not _may_be_a_usrp(uri):
            raise InputError(
                f"{uri} can only be the fusion center's radio, which is the first --radio. A node "
                "needs a Pluto or a USRP, because other radios cannot transmit, stay on after a "
                "kill, or queue seconds of samples"
            )
    if len(uris) == 1 and not uris[0].startswith("ip:"):
        raise InputError(
            f"a lone radio must be a Pluto that is named as ip:ADDRESS, and not as {uris[0]}. The "
            "fusion center and the nodes are two programs, and USB admits only one. A Pluto that "
            "is plugged in by USB has an ip: address too, which the config.txt on its drive gives"
        )
    return uris


def _may_be_a_usrp(uri: str) -> bool:
    """Whether a soapy: URI names a USRP, or leaves the choice of the radio to a server."""
    return named_make(uri) == "usrp" or "driver" not in device_arguments(soapy_arguments(uri))


def _why_not_alone(uri: str) -> str:
    """Say why the SoapySDR radio at `uri` cannot play the fusion center and the nodes at once."""
    if _may_be_a_usrp(uri):
        why = "The fusion center and the nodes are two programs, and SoapySDR admits only one"
    else:
        why = "The testbed can only receive with it"
    return f"{why}. Add a second --radio, a Pluto or a USRP, for a node"


def _node(name: str, index: int, uri: str, levels: str) -> str:
    """Give a node's line of the file. `levels` are its keys for the strength of its signal."""
    if (make := _make_of(uri, is_node=True)) != "pluto":
        levels = f"simulate_as: {make}, {levels}"
    noise = _NOISE_VARIANCES[index % len(_NOISE_VARIANCES)]
    return (
        f"  - {{name: {name}, radio: {format_text(uri)}, {levels}, noise_variance: {noise:.2f}, "
        f"power_limit: {_POWER_LIMIT}}}"
    )
