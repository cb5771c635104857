"""Visits to the radios before and after a check."""

from hil.check.findings import Radio
from testbed.errors import RadioError, TestbedError
from testbed.experiment import Experiment


def labels(experiment: Experiment) -> list[str]:
    return ["fusion center", *(f"node {name}" for name in experiment.names)]


def survey(experiment: Experiment) -> list[Radio]:
    """Every radio, the fusion center's first, whether it answers or not. Nothing is changed."""
    if experiment.backend == "loopback":
        return [Radio(label=label, model="simulated") for label in labels(experiment)]
    uris = [experiment.fc.radio, *(node.radio for node in experiment.nodes)]
    return [_visit(label, uri or "") for label, uri in zip(labels(experiment), uris, strict=True)]


def require_distinct(radios: list[Radio]) -> None:
    from testbed.radio.pluto import check_distinct

    check_distinct({radio.label: radio.uri for radio in radios if not radio.error})


def silence_all(radios: list[Radio]) -> list[str]:
    """A Pluto boots with its carrier on, so also those that were never used. Gives warnings."""
    from testbed.radio.pluto import silence

    warnings = []
    for radio in radios:
        try:
            silence(radio.uri, radio.label)
        except TestbedError as error:
            warnings.append(f"a transmitter may still be on; run `testbed off`. {error}")
    return warnings


def _visit(label: str, uri: str) -> Radio:
    from testbed.radio.pluto import identify

    try:
        info = identify(uri, label)
    except RadioError as error:
        return Radio(label=label, uri=uri, error=str(error))
    return Radio(
        label=label,
        uri=uri,
        model=info.model,
        firmware=info.firmware,
        serial=info.serial,
        xo_correction=info.xo_correction,
    )
