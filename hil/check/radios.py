"""Visits to the radios before and after a check."""

from contextlib import AbstractContextManager, nullcontext

from hil.check.findings import Radio
from testbed.errors import RadioBusyError, RadioError, TestbedError
from testbed.experiment import Experiment


def labels(experiment: Experiment) -> list[str]:
    return ["fusion center", *(f"node {name}" for name in experiment.names)]


def survey(experiment: Experiment) -> list[Radio]:
    """Every radio, the fusion center's first, whether it answers or not. Nothing is changed."""
    if experiment.backend == "loopback":
        return [Radio(label=label, model="simulated") for label in labels(experiment)]
    uris = [experiment.fc.radio, *(node.radio for node in experiment.nodes)]
    return [_visit(label, uri or "") for label, uri in zip(labels(experiment), uris, strict=True)]


def reserve(radios: list[Radio]) -> AbstractContextManager[None]:
    """Hold those that answer. Raises if two are one radio, or if one is in use."""
    if not radios:
        return nullcontext()
    from testbed.radio.pluto import check_distinct, reserved

    uris = {radio.label: radio.uri for radio in radios if not radio.error}
    check_distinct(uris)
    return reserved(uris)


def silence_all(radios: list[Radio]) -> list[str]:
    """A Pluto boots with its carrier on, so also those that were never used. Gives warnings."""
    from testbed.radio.pluto import require_idle, silence

    warnings = []
    for radio in radios:
        try:
            require_idle(radio.uri, radio.label)
            silence(radio.uri, radio.label)
        except RadioBusyError as error:  # another user took it during the check
            warnings.append(f"a transmitter was left as it is. {error}")
        except TestbedError as error:
            warnings.append(f"a transmitter may still be on; run `testbed off`. {error}")
    return warnings


def _visit(label: str, uri: str) -> Radio:
    from testbed.radio.pluto import identify

    try:
        info = identify(uri, label)
    except RadioBusyError:
        raise  # the other radios are probably that program's too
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
