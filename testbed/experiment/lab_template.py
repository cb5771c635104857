"""The commented experiment file that `testbed init --radio` writes for a first run in cables."""

from collections.abc import Sequence

from testbed.errors import InputError, explained
from testbed.experiment.schema import MAX_NODES
from testbed.experiment.sharing import place_of
from testbed.experiment.writer import format_text
from testbed.radio.uri import check_uri

_NOISE_VARIANCES = (0.5, 0.05, 0.3, 0.1)  # the built-in experiment's, given to the nodes in turn
_POWER_LIMIT = 150

_ONE_RADIO = """\
# One Pluto is the fusion center, and plays four nodes too. Their signals are added in software.
# Cable its TX to its RX through a 30 dB attenuator, and never without one."""

_SEVERAL_RADIOS = """\
# The first radio is the fusion center's, and each of the others has one node. Cable each node's TX
# through 30 dB of attenuation to a combiner, and that through 30 dB to the fusion center's RX."""

_FILE = """\
{heading}
# docs/lab.md leads through the first run, and docs/experiment.md lists every key.
seed: 1
steps: 20000              # Kalman steps; leave out to run until Ctrl-C
backend: pluto            # to rehearse with no radio, add --backend virtual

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
  rx_gain: {rx_gain} dB

nodes:{note}
{nodes}

simulator:                # only for a rehearsal
  noise_level: -59 dB     # a noise figure of 5 dB
"""


def lab_template(radios: Sequence[str]) -> str:
    """The file's text for these URIs. One radio is shared; of several, the first only receives."""
    with explained(InputError, "--radio", caught=InputError):
        uris = _checked(radios)
    if len(uris) == 1:
        nodes = [_node(name, i, uris[0], "tx_gain: -50 dB") for i, name in enumerate("abcd")]
        sharing = "  share_radios: true      # each of n nodes gets 1/n of its radio's amplitude\n"
        heading, rx_gain, note = _ONE_RADIO, 50, "# the nodes of one radio have one tx_gain"
    else:
        levels = "tx_gain: -30 dB, distance: 0.1"
        nodes = [_node(f"n{i + 1}", i, uri, levels) for i, uri in enumerate(uris[1:])]
        heading, rx_gain, sharing = _SEVERAL_RADIOS, 65, ""
        note = "# in a rehearsal, `distance` stands for the cables"
    return _FILE.format(
        heading=heading,
        power_limit=_POWER_LIMIT,
        sharing=sharing,
        radio=format_text(uris[0]),
        rx_gain=rx_gain,
        note=" " * 20 + note,
        nodes="\n".join(nodes),
    )


def _checked(radios: Sequence[str]) -> list[str]:
    """The URIs in their canonical spelling, or an InputError if they make no bench."""
    uris = [check_uri(radio) for radio in radios]
    places = [place_of(uri, None) for uri in uris]
    if len(uris) > MAX_NODES + 1:
        raise InputError(f"a bench has at most {MAX_NODES} nodes")
    if twice := [uri for uri, place in zip(uris, places, strict=True) if places.count(place) > 1]:
        raise InputError(f"{twice[0]} is given twice. Give each radio once")
    if len(uris) == 1 and not uris[0].startswith("ip:"):
        raise InputError(
            f"a lone radio must be a Pluto that is named as ip:ADDRESS, and not as {uris[0]}. The "
            "fusion center and the nodes are two programs, and USB admits only one. A Pluto that "
            "is plugged in by USB has an ip: address too, which the config.txt on its drive gives"
        )
    return uris


def _node(name: str, index: int, uri: str, levels: str) -> str:
    noise = _NOISE_VARIANCES[index % len(_NOISE_VARIANCES)]
    return (
        f"  - {{name: {name}, radio: {format_text(uri)}, {levels}, noise_variance: {noise:.2f}, "
        f"power_limit: {_POWER_LIMIT}}}"
    )
