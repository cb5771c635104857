"""Recommends gains, a block size and a queue depth. Settings that work are left as they are."""

import math
import re
from typing import Literal

from msgspec import Struct

from hil.lab.check import thresholds
from hil.lab.check.diagnose import Cause, Diagnosis, is_coarse
from hil.lab.check.findings import Findings
from hil.lab.check.queue import MOST_BLOCK, Queues
from testbed.experiment import Experiment
from testbed.experiment.sharing import transmitters

_PEAK = -8.0  # dBFS: the peak that a recommended receive gain aims at
_SPREAD = 15.0  # dB above the weakest node, to which a node that is too strong is lowered
_AMPLE_SNR = 45.0  # dB of pilot SNR, beyond which a stronger signal gains nothing
_NOISE_PEAK = 3.2  # the peak of the noise in I or Q, as a multiple of its rms
_EASY_RATE = 1e6  # Hz: the sample rate that is recommended to a slow host
_SAFE_BLOCK = 0.008  # s: the shortest block that is recommended to a slow host


class Recommendation(Struct, kw_only=True):
    """The recommended values of the experiment's keys of the same names."""

    tx_gains: dict[str, float]  # each node's TX gain in dB, by name
    rx_gain: float
    block: int
    tx_buffers: int
    rx_buffers: int
    sample_rate: float
    shared_clock: Literal["needed", "would help", "not needed", "not known"]


def recommend(experiment: Experiment, findings: Findings, diagnosis: Diagnosis) -> Recommendation:
    """Give the settings that suit a bench with these findings."""
    tx_gains = _tx_gains(experiment, findings, diagnosis)
    block, sample_rate = _stream(experiment, findings, diagnosis)
    queue = Queues(experiment, findings, diagnosis, sample_rate).best(block)
    wanders = [w for w in (*diagnosis.wander, diagnosis.fc_wander) if w is not None]
    advice = Recommendation(
        tx_gains=dict(zip(experiment.names, tx_gains, strict=True)),
        rx_gain=_rx_gain(experiment, findings, diagnosis, tx_gains),
        block=queue.block,
        tx_buffers=queue.buffers,
        rx_buffers=max(experiment.air.rx_buffers, queue.buffers),  # The receiver stalls too.
        sample_rate=sample_rate,
        shared_clock="not needed" if wanders else "not known",
    )
    if Cause.CLOCK in diagnosis.nodes:
        advice.shared_clock = "needed"
    elif max(wanders, default=0.0) > thresholds.FAIR_CLOCK:
        advice.shared_clock = "would help"
    return advice


def node_key(name: str, position: int) -> str:
    """Give the node's name if `--set` can take it without quotes, and else its position."""
    return name if re.fullmatch("[A-Za-z][A-Za-z0-9_-]*", name) else str(position)


def as_overrides(experiment: Experiment, advice: Recommendation) -> list[str]:
    """Give the recommendation as KEY=VALUE texts for `--set`, which need no shell quoting."""
    keys = [f"nodes.{node_key(name, i)}" for i, name in enumerate(advice.tx_gains)]
    if experiment.random_nodes and (dealt := experiment.random_nodes.radios):
        keys = [f"random_nodes.radios.{i}" for i in range(len(dealt))]
    # Radios are dealt to drawn nodes in turn, so the first nodes stand for one radio each.
    gains = zip(keys, advice.tx_gains.values(), strict=False)
    overrides = [f"{key}.tx_gain={gain:g}" for key, gain in gains]
    overrides += [f"fc.rx_gain={advice.rx_gain:g}", f"air.block={advice.block}"]
    for key in ("tx_buffers", "rx_buffers"):
        if getattr(advice, key) != getattr(experiment.air, key):
            overrides.append(f"air.{key}={getattr(advice, key)}")
    if advice.sample_rate != experiment.air.sample_rate:
        overrides.append(f"air.sample_rate={advice.sample_rate:.0f}")
    return overrides


def _tx_gains(experiment: Experiment, findings: Findings, diagnosis: Diagnosis) -> list[float]:
    """Give each node's gain in dB: higher for a weak node, lower for one that drowns others."""
    gains = [node.tx_gain for node in experiment.nodes]
    # The measured levels cannot be trusted after slips.
    if diagnosis.slow_host or diagnosis.broken_link:
        return gains
    snrs = {i: n.pilot_snr for i, n in enumerate(findings.nodes) if n.pilot_snr is not None}
    usual = max((gains[i] for i in snrs), default=-20.0)
    for i, gain in enumerate(gains):
        if i not in snrs and not diagnosis.saturated:
            gains[i] = min(0.0, max(gain + 10, usual))
        elif snrs.get(i, math.inf) < thresholds.LOW_SNR:
            gains[i] = min(0.0, round(gain + thresholds.GOOD_SNR - snrs[i]))
            snrs[i] += gains[i] - gain
    weakest = min(
        (x for x in snrs.values() if x >= thresholds.WEAK_SNR), default=thresholds.GOOD_SNR
    )
    for i, snr in snrs.items():
        least = math.ceil(findings.nodes[i].least_tx_gain)
        if snr > weakest + thresholds.WIDEST_SPREAD:
            gains[i] = max(least, round(gains[i] - snr + weakest + _SPREAD))
        elif diagnosis.saturated and weakest > _AMPLE_SNR:
            gains[i] = max(least, round(gains[i] - weakest + _AMPLE_SNR))
    if diagnosis.saturated or is_coarse(findings):
        gains = _within_the_adc(experiment, findings, gains)
    # A shared radio has one gain, which must suit its weakest node.
    for radio in transmitters(experiment):
        needed = float(max(gains[i] for i in radio.nodes))
        for i in radio.nodes:
            gains[i] = needed
    return gains


def _within_the_adc(experiment: Experiment, findings: Findings, gains: list[float]) -> list[float]:
    """Lower the strongest nodes' `gains` in dB until the ADC can hold both their sum and the noise.

    An ADC of 8 bits spans only 34 dB from one step to the recommended peak. If the signals stand
    higher than that over the noise, no receive gain suits both.
    """
    radio, gains = findings.receiver, list(gains)
    span = radio.full_scale * 10 ** (_PEAK / 20) / radio.adc_step
    most_signal = (span - _NOISE_PEAK) * findings.noise  # ADC counts, at the present receive gain
    heard = {i: node for i, node in enumerate(findings.nodes) if node.amplitude and node.pilot_snr}

    def change(i: int) -> float:
        return gains[i] - experiment.nodes[i].tx_gain

    def amplitude(i: int) -> float:
        return (heard[i].amplitude or 0.0) * 10 ** (change(i) / 20)

    while sum(map(amplitude, heard)) > most_signal:
        can_fall = [
            i
            for i, node in heard.items()
            if (node.pilot_snr or 0.0) + change(i) - 1 >= thresholds.GOOD_SNR
            and gains[i] - 1 >= node.least_tx_gain
        ]
        if not can_fall:
            break
        gains[max(can_fall, key=amplitude)] -= 1
    return gains


def _rx_gain(
    experiment: Experiment, findings: Findings, diagnosis: Diagnosis, tx_gains: list[float]
) -> float:
    """The receive gain in dB that suits the worst moment, when all pilots arrive in phase."""
    radio = findings.receiver
    gain = radio.nearest_rx_gain(experiment.fc.rx_gain)

    def peak_of(amplitudes: list[float | None], noise: float) -> float:
        signal = sum(
            (amplitude or 0.0) * 10 ** ((new - node.tx_gain) / 20)
            for amplitude, node, new in zip(amplitudes, experiment.nodes, tx_gains, strict=True)
        )
        return radio.dbfs(signal + _NOISE_PEAK * noise)

    if findings.antennas:  # All antennas have one gain, which must suit the loudest.
        peak = max(peak_of(x.amplitudes, x.noise) for x in findings.antennas)
    else:
        peak = peak_of([node.amplitude for node in findings.nodes], findings.noise)
    if tx_gains == [node.tx_gain for node in experiment.nodes]:
        peak = max(peak, radio.dbfs(findings.peak))
    if peak > thresholds.HIGH_PEAK:
        gain += _PEAK - peak
    elif findings.noise < thresholds.LOW_NOISE * radio.adc_step and not diagnosis.slow_host:
        gain += min(max(_PEAK - peak, 0.0), 20.0)
    if radio.rx_gain_steps:
        # The steps can be 4 dB apart, so the next step up could use up all of the headroom.
        return max((x for x in radio.rx_gain_steps if x <= gain), default=radio.rx_gain_steps[0])
    least, most = radio.rx_gain_at(experiment.air.carrier)
    return float(min(max(round(gain), least), most))


def _stream(experiment: Experiment, findings: Findings, diagnosis: Diagnosis) -> tuple[int, float]:
    """Give a block size and a sample rate in Hz that the host should be able to keep up with."""
    air = experiment.air
    block, rate = air.block, air.sample_rate
    if diagnosis.slow_host or diagnosis.unsteady:
        # The lowered sample rate must still be five times the frequency offset of two crystals that
        # are 50 ppm apart.
        enough = math.ceil(air.carrier * 250e-6 / 1e5) * 1e5
        rate = min(rate, max(_EASY_RATE, enough, findings.receiver.sample_rate[0]))
        block *= 2 if rate == air.sample_rate else 1
        while block < _SAFE_BLOCK * rate:
            block *= 2
    elif diagnosis.slips >= thresholds.LEAST_SLIPS:
        block *= 2
    return min(block, MOST_BLOCK // air.slot * air.slot), rate
