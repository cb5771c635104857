"""Gives each radio of a bench its own hostname and its own subnet."""

import re
import unicodedata
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

from testbed.errors import InputError, explained
from testbed.experiment import Experiment
from testbed.experiment.rules import RECEIVER
from testbed.experiment.sharing import radio_numbers
from testbed.inputs.text import shown
from testbed.radio.uri import check_uri, is_soapy, split_address

_PRIVATE = [IPv4Network(net) for net in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")]
# The addresses that radios may be given. They begin at 192.168.3, because home routers use
# 192.168.0 and 192.168.1, and a Pluto that is not provisioned yet uses 192.168.2.
_POOL = [f"192.168.{k}.1" for k in range(3, 255)] + [f"10.213.{k}.1" for k in range(256)]
_HOSTNAME_OF_URI = re.compile(r"([a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?)\.local\.?")


@dataclass(frozen=True)
class Radio:
    """One radio's network settings. Only `name` and `uri` hold text that the user has written."""

    name: str
    uri: str | None
    label: str  # the name of the radio's folder, in lower-case ASCII
    hostname: str
    address: IPv4Address
    note: str  # why the address in the radio's URI could not be kept, or "" if it could

    @property
    def subnet(self) -> IPv4Network:
        return _subnet(self.address)

    @property
    def host_address(self) -> IPv4Address:
        """The address that the radio gives the computer at the other end of its USB cable."""
        return self.subnet[10] if self.address != self.subnet[10] else self.subnet[11]


def plan(experiment: Experiment) -> list[Radio]:
    """Choose the network settings of the fusion center's radio, and then of each node's. A URI's
    address or .local name is kept if it is usable.

    A shared radio is listed once, under the name of its first agent. SoapySDR radios are left out.
    """
    agents = [(RECEIVER, experiment.fc.radio), *((x.name, x.radio) for x in experiment.nodes)]
    firsts = [agents[number] for number in dict.fromkeys(radio_numbers(experiment))]
    if not (firsts := [(name, uri) for name, uri in firsts if not is_soapy(uri)]):
        raise InputError("the experiment names no Pluto, and only a Pluto is provisioned")
    names, uris = [name for name, _ in firsts], [uri for _, uri in firsts]
    hosts = [_host(name, uri) for name, uri in zip(names, uris, strict=True)]
    labels = _distinct([_label(name) for name in names])

    asked = [match[1] if (match := _HOSTNAME_OF_URI.fullmatch(host)) else None for host in hosts]
    hostnames = _distinct(
        [name or f"pluto-{label}" for name, label in zip(asked, labels, strict=True)],
        first=[index for index, name in enumerate(asked) if name],
    )
    addresses, notes = _addresses(hosts)
    return list(map(Radio, names, uris, labels, hostnames, addresses, notes))


def _host(name: str, uri: str | None) -> str:
    """Give the host of an ip: URI, or "" for any other URI."""
    with explained(InputError, f"the radio of {shown(name)}", caught=InputError):
        scheme, _, rest = ("" if uri is None else check_uri(uri)).partition(":")
    address = split_address(rest) if scheme == "ip" else None
    return address[0] if address else ""


def _label(name: str) -> str:
    """Reduce a name to the letters, digits and hyphens that are safe in a folder's name and a
    hostname.
    """
    letters = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    label = "-".join(re.findall("[a-z0-9]+", letters))[:40].rstrip("-") or "node"
    # Names such as "con" and "com1" get a prefix, because Windows reserves them for devices.
    is_reserved = re.fullmatch("con|prn|aux|nul|(com|lpt)[0-9]", label)
    return f"node-{label}" if is_reserved else label


def _distinct(words: list[str], first: list[int] | None = None) -> list[str]:
    """Make `words` unique by adding -2, -3 and so on to repeats.

    The words at the indexes `first` have the first claim to stay unchanged.
    """
    owners: dict[str, int] = {}
    for index in [*(first or []), *range(len(words))]:
        owners.setdefault(words[index], index)
    result = []
    for index, word in enumerate(words):
        candidate, count = word, 1
        while owners.setdefault(candidate, index) != index:
            count += 1
            candidate = f"{word[:58]}-{count}"
        result.append(candidate)
    return result


def _addresses(hosts: list[str]) -> tuple[list[IPv4Address], list[str]]:
    """Choose an IPv4 address for each radio, keeping the one in `hosts` where it is usable.

    Also gives a note for each radio, which says why its address was not kept, or is empty.
    """
    kept: dict[int, IPv4Address] = {}
    taken: set[IPv4Network] = set()
    notes = [""] * len(hosts)
    for index, host in enumerate(hosts):
        if not re.fullmatch(r"[0-9.]+", host):
            if host and not _HOSTNAME_OF_URI.fullmatch(host):
                notes[index] = "it is neither an IPv4 address nor a .local name"
            continue
        address = IPv4Address(host)
        if not any(address in net for net in _PRIVATE) or address.packed[3] in (0, 255):
            notes[index] = "it is not a host's address on a private network"
        elif _subnet(address) in taken:
            notes[index] = "another radio has that subnet"
        else:
            kept[index] = address
            taken.add(_subnet(address))
    free = (address for address in map(IPv4Address, _POOL) if _subnet(address) not in taken)
    return [kept.get(index) or next(free) for index in range(len(hosts))], notes


def _subnet(address: IPv4Address) -> IPv4Network:
    return IPv4Network((address, 24), strict=False)
