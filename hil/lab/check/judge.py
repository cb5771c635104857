"""Turns findings into the rows of the check's table, each failure with its remedy."""

import math
from collections.abc import Iterator
from typing import Literal

from msgspec import Struct

from hil.lab.check import thresholds
from hil.lab.check.antennas import snrs_in_words, troubles
from hil.lab.check.diagnose import Cause, Diagnosis, breaks_a_run, diagnose, is_coarse, saturates
from hil.lab.check.findings import Findings, Forecast, HostLink, NodeFindings, Radio, Stability
from hil.lab.check.queue import (
    Queue,
    Queues,
    buffered_radios,
    is_cheap,
    least_buffers,
    times_of,
    usb_load,
    usb_times_of,
)
from hil.lab.check.recommend import Recommendation, recommend
from hil.lab.remedies import remedies_for
from testbed.access import SCHEMES
from testbed.experiment import Experiment
from testbed.experiment.sharing import nodes_label

Status = Literal["ok", "advice", "FAIL", "-"]  # A row with "-" could not be judged.

_NOTABLE_ROUNDING = 0.2  # dB. If the ADC's rounding adds more noise than this, its row says so.


class Row(Struct):
    """One line of the table: what was checked and found, and the remedy (`cure`) if any."""

    check: str
    subject: str
    status: Status
    found: str
    cure: str = ""


class Verdict(Struct):
    """The check's rows, with the recommended settings and the predicted MSEs."""

    rows: list[Row]
    recommended: Recommendation | None = None
    forecast: Forecast | None = None
    split_assumed: bool = False  # Some clock's row assumes an even split of a pair's wander.

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.rows if row.status == "FAIL"]


def judge(experiment: Experiment, findings: Findings) -> Verdict:
    """Give a row for each thing that was measured, and the settings to recommend."""
    rows = [_radio(radio) for radio in findings.radios]
    rows += [Row("radio", "", "advice", "a warning", text) for text in findings.warnings]
    if findings.error:
        rows.append(Row("streaming", "", "FAIL", "the check could not go on", findings.error))
    has_streamed = findings.nodes and not any(row.status == "FAIL" for row in rows)
    rows += map(_host, findings.hosts)
    if not has_streamed:
        return Verdict(rows)
    diagnosis = diagnose(findings, experiment.air.carrier)
    advice = recommend(experiment, findings, diagnosis)
    timed = [radio for radio in findings.radios if radio.block_time]
    rows += [_usb(experiment, findings, radio, advice) for radio in timed]
    rows.append(_streaming(experiment, findings, diagnosis, advice))
    air = experiment.air
    queue = Queues(experiment, findings, diagnosis, air.sample_rate).of(air.block, air.tx_buffers)
    advised = Queues(experiment, findings, diagnosis, advice.sample_rate)
    rows.append(_queue(queue, advised.of(advice.block, advice.tx_buffers)))
    rows += _receiver(experiment, findings, diagnosis, advice)
    rows += _antennas(findings, diagnosis)
    nodes = list(zip(findings.nodes, diagnosis.nodes, diagnosis.wander, strict=True))
    for i, ((node, cause, _), settings) in enumerate(zip(nodes, experiment.nodes, strict=True)):
        snrs = [antenna.pilot_snrs[i] for antenna in findings.antennas]
        rows.append(_signal(node, snrs, cause, settings.tx_gain, advice.tx_gains[node.name]))
    coherent = SCHEMES[experiment.air.access].adds_in_air
    rows += [_clock(*node, coherent) for node in nodes]
    rows += _loop(findings, diagnosis, coherent, queue)
    assumed = any(node.clock and node.clock.assumed and w is not None for node, _, w in nodes)
    trusted = not (diagnosis.slow_host or diagnosis.saturated or diagnosis.broken_link)
    trusted = trusted and not diagnosis.too_coarse
    return Verdict(rows, advice, findings.forecast if trusted else None, assumed)


def _radio(radio: Radio) -> Row:
    """Give the row that says whether a radio could be used."""
    if radio.error:
        return Row("radio", radio.label, "FAIL", "missing or not usable", radio.error)
    firmware = f"firmware {radio.firmware}" if radio.firmware else ""
    return Row("radio", radio.label, "ok", ", ".join(filter(None, [radio.model, firmware])))


def _host(link: HostLink) -> Row:
    """Give the row of the network's link to one host."""
    row = Row("host", link.address, "ok", "")
    if link.round_trip is None:
        row.status, row.found = "-", "round trip not measured"
    else:
        row.found = f"round trip {link.round_trip * 1e3:.1f} ms, jitter {link.jitter * 1e3:.1f} ms"
    row.found += ", 1 dropout" if link.dropouts == 1 else f", {link.dropouts} dropouts"
    if link.held_up:
        row.found += f", {link.held_up} of {link.probes} probes held up"
        row.found += f" for up to {link.longest:.2f} s"
    nodes = f"node{'s' if len(link.nodes) > 1 else ''} {', '.join(link.nodes)}"
    remedy = "Use a cable in place of Wi-Fi, look for lost packets with ping, and keep other work "
    remedy += "off the link and the host"
    if breaks_a_run(link):
        row.status, row.cure = "FAIL", f"A run would keep losing {nodes}. {remedy}"
    elif link.held_up:
        row.status, row.cure = "advice", f"A run may lose {nodes} now and then. {remedy}"
    elif (link.round_trip or 0.0) + link.jitter > thresholds.SLOW_LINK:
        row.status, row.cure = "advice", f"The link lengthens the feedback delay. {remedy}"
    return row


def _usb(experiment: Experiment, findings: Findings, radio: Radio, advice: Recommendation) -> Row:
    """Give the row of the times that one radio's transfers take."""
    air = experiment.air
    duration, times = air.block / air.sample_rate, times_of([radio], air, findings)
    found = (
        f"{(radio.attribute_time or 0.0) * 1e3:.2f} ms an attribute, "
        f"{(radio.block_time or 0.0) * 1e3:.2f} ms a block of {duration * 1e3:.3g} ms"
    )
    row = Row("transfers", radio.label, "ok", found)
    changes = [
        f"air.{key} to {getattr(advice, key)}"
        for key in ("block", "tx_buffers")
        if getattr(advice, key) != getattr(air, key)
    ]
    remedy = f"Set {' and '.join(changes)}" if changes else "Lower air.sample_rate"
    load = usb_load(*usb_times_of([radio], air, findings), duration)
    if load > thresholds.USB_LOAD:
        who = "With the other direction's, they" if radio.both_ways else "They"
        row.status, row.cure = "advice", f"{who} take {load:.0%} of the stream's time. {remedy}"
    elif radio in buffered_radios(experiment, findings) and air.tx_buffers < least_buffers(
        *times, duration
    ):
        row.status = "advice"
        row.cure = (
            f"Its queue would not last through a {thresholds.HICCUP * 1e3:g} ms stall. {remedy}"
        )
    return row


def _streaming(
    experiment: Experiment, findings: Findings, diagnosis: Diagnosis, advice: Recommendation
) -> Row:
    """Give the row that counts the slips and lost locks of the whole bench."""
    air, nodes = experiment.air, findings.nodes
    stalls = sum(node.stalls for node in nodes)
    found = (
        f"{air.sample_rate / 1e6:g} MS/s, block {air.block}, {findings.air_time:.1f} s: "
        f"{sum(node.underflows for node in nodes)} underflows, {findings.overflows} overflows, "
        + (f"{stalls} stalls, " if stalls else "")
        + f"{sum(node.lost_locks for node in nodes)} lost locks"
    )
    remedy = f"Set air.block to {advice.block}"
    if advice.sample_rate != air.sample_rate:
        remedy += f" and air.sample_rate to {advice.sample_rate / 1e6:g} MHz"
    remedy += ", close other programs, or spread the nodes over more hosts"
    if diagnosis.slow_host:
        return Row("streaming", "", "FAIL", found, f"The host is too slow. {remedy}")
    if diagnosis.unsteady:
        why = "Locks do not hold, though signals and clocks are good: samples go missing, or "
        return Row("streaming", "", "FAIL", found, f"{why}something else is on the air. {remedy}")
    if diagnosis.slips or (diagnosis.healthy and any(node.lost_locks for node in nodes)):
        remedy = f"If that is too many: s{remedy[1:]}" if advice.block != air.block else ""
        return Row(
            "streaming", "", "advice", found, f"Each slip erases some steps. {remedy}".strip()
        )
    return Row("streaming", "", "ok", found)


def _queue(queue: Queue, advised: Queue) -> Row:
    """Give the row of the present transmit queue, which names the `advised` one if that differs."""

    def merits(of: Queue) -> str:
        cost = "" if of.cost is None else f" and costs {_percent(of.cost)} of coherence"
        return f"outlasts a stall of {of.outlasts * 1e3:.0f} ms{cost}"

    row = Row("queue", "", "ok", merits(queue))
    keys = ("block", queue.block, advised.block), ("tx_buffers", queue.buffers, advised.buffers)
    if changes := [f"air.{key} to {new}" for key, old, new in keys if new != old]:
        row.status = "advice"
        row.cure = f"Set {' and '.join(changes)}. That queue {merits(advised)}"
    elif queue.cost is None:
        row.status = "-"
    return row


def _receiver(
    experiment: Experiment, findings: Findings, diagnosis: Diagnosis, advice: Recommendation
) -> Iterator[Row]:
    """Yield the row of the receiver's levels, and rows for a coarse tuner and for interference."""
    radio = findings.receiver
    peak, loud = (
        radio.dbfs(findings.peak),
        [node.name for node in findings.nodes if saturates(node)],
    )
    clipped = max(findings.clipped, *(node.clipped for node in findings.nodes))
    found = f"noise {radio.dbfs(findings.noise):.0f} dBFS, {_headroom(peak, clipped)}"
    if is_coarse(findings):
        found += f", the noise under half a step of its {radio.adc_bits} bits"
    elif not clipped and (rounding := _rounding_loss(findings)) > _NOTABLE_ROUNDING:
        found += f", {rounding:.1f} dB of the noise from rounding to {radio.adc_bits} bits"
    can_rise = advice.rx_gain > radio.nearest_rx_gain(experiment.fc.rx_gain)
    remedy = "the tx_gain and fc.rx_gain recommended below"
    if diagnosis.saturated:
        by = f", most by node {', '.join(loud)}" if 0 < len(loud) < len(findings.nodes) else ""
        remedy = f"The receiver is saturated{by}. Use {remedy}, or add attenuators"
        yield Row("receiver", "", "FAIL", found, remedy)
    elif diagnosis.too_coarse:
        remedy = f"The gain is so low that the ADC's steps distort the pilots. Use {remedy}"
        yield Row("receiver", "", "FAIL", found, remedy)
    elif clipped or peak > thresholds.HIGH_PEAK:
        yield Row("receiver", "", "advice", found, f"There is little headroom. Use {remedy}")
    elif findings.noise < thresholds.LOW_NOISE * radio.adc_step and can_rise:
        yield Row("receiver", "", "advice", found, f"The ADC's own noise counts. Use {remedy}")
    else:
        yield Row("receiver", "", "ok", found)
    if step := radio.tuning_step:
        found = f"its coarse steps add up to {step / 2e3:.2f} kHz to each frequency offset"
        yield Row("tuner", "", "ok", found)
    if findings.interference > thresholds.INTERFERENCE and not diagnosis.saturated:
        found = f"a signal {findings.interference:.0f} dB over the noise with all nodes silent"
        each = enumerate(findings.antennas, start=1)
        if where := [str(number) for number, x in each if x.interference > thresholds.INTERFERENCE]:
            found += f", at antenna {' and '.join(where)}"
        yield Row("spectrum", "", "advice", found, "See spectrum.png, and try another air.carrier")


def _rounding_loss(findings: Findings) -> float:
    """Give the dB by which the ADC's rounding raises the receiver's noise."""
    # Rounding adds a twelfth of a step squared to each of I and Q.
    share = findings.receiver.adc_step**2 / 6 / findings.noise**2
    return -10 * math.log10(1 - share)


def _antennas(findings: Findings, diagnosis: Diagnosis) -> Iterator[Row]:
    """Yield a row for each antenna, if there are several."""
    radio, antennas = findings.receiver, findings.antennas
    if not antennas:
        return
    noises = [None if x.is_dead else 20 * math.log10(x.noise) for x in antennas]
    each = zip(antennas, troubles(noises, [x.pilot_snrs for x in antennas]), strict=True)
    for number, (antenna, trouble) in enumerate(each, start=1):
        found = f"noise {radio.dbfs(antenna.noise):.0f} dBFS, "
        found += _headroom(radio.dbfs(antenna.peak), antenna.clipped)
        row = Row("antenna", str(number), "ok", found)
        if antenna.clipped:
            row.status, row.cure = "advice", "Use the fc.rx_gain recommended below"
        elif trouble and (trouble.kind == "dead" or not diagnosis.slow_host):
            row.status = "FAIL" if trouble.is_useless else "advice"
            row.cure = f"Antenna {number} {trouble.found}. {trouble.remedy}"
        yield row


def _headroom(peak: float, clipped: float) -> str:
    """Describe the ADC's headroom: the share of samples that `clipped`, or else the `peak` in
    dBFS."""
    if clipped:
        return f"{_percent(clipped)} of samples clipped"
    return f"peak {peak:.0f} dBFS, no clipping"


def _signal(
    node: NodeFindings, snrs: list[float | None], cause: Cause, gain: float, new_gain: float
) -> Row:
    """Give the row of a node's signal. `snrs` are its pilot SNRs in dB at each antenna, if there
    are several. `gain` and `new_gain` are its present and its recommended tx_gain."""
    row = Row("signal", f"node {node.name}", "ok", "not heard")
    if node.pilot_snr is not None:
        row.found = f"pilot SNR {node.pilot_snr:.1f} dB{snrs_in_words(snrs)}"
        row.found += "" if node.offset is None else f", offset {node.offset / 1e3:+.2f} kHz"
        row.found += f", {_percent(node.clipped)} clipped" if node.clipped else ", no clipping"
    stronger = f"Raise its tx_gain to {new_gain:g} dB, bring" if new_gain > gain else "Bring"
    stronger += " it closer or take out attenuation"
    if node.share_of > 1:
        row.found += f", with 1/{node.share_of} of its radio"
        stronger += (
            f". A radio of its own would give it {20 * math.log10(node.share_of):.0f} dB more"
        )
    if cause is Cause.HIDDEN:
        row.status = "-"
        if node.offset is None and not node.clipped:
            row.found = "not measured"
    elif cause in (Cause.UNHEARD, Cause.WEAK):
        row.status = "FAIL"
        row.cure = f"The node is too weak. {stronger}. Check that its antenna or cable is on TX"
    elif cause is Cause.DROWNED:
        row.status, row.cure = "FAIL", "It is too weak beside the strongest. Use the gains below"
    elif (node.pilot_snr or 0.0) < thresholds.LOW_SNR:
        row.status, row.cure = "advice", f"Noisy pilots raise the MSE. {stronger}"
    elif new_gain < gain:
        row.status = "advice"
        row.cure = f"It is needlessly strong: lower tx_gain to {new_gain:g} dB"
    return row


def _clock(node: NodeFindings, cause: Cause, wander: float | None, coherent: bool) -> Row:
    """Give the row of a node's crystal. `coherent` says whether the signals add in the air."""
    row = Row("clock", f"node {node.name}", "ok", _allan(node.clock))
    remedy = remedies_for(node.kind).steadier_clock
    if node.on_fc_radio:
        row.status, row.found = "-", "not measured: one crystal drives it and the fusion center"
        return row
    if not coherent and wander is not None and node.locked >= thresholds.HELD:
        return row  # Orthogonal access needs only a lock, and no aligned phase.
    if cause is Cause.CLOCK:
        held = "" if node.locked >= thresholds.HELD else " to hold a lock"
        row.status = "FAIL"
        row.cure = f"The clock is too poor{held or ' to add coherently'}. {remedy}, "
        row.cure += (
            "or lower air.carrier" if held else "lower air.carrier, or use orthogonal access"
        )
    elif wander is None:
        row.status, row.found = "-", "not measured"
    elif wander > thresholds.FAIR_CLOCK:
        row.status, row.cure = "advice", f"Its wander costs coherence. {remedy}"
    return row


def _loop(findings: Findings, diagnosis: Diagnosis, coherent: bool, queue: Queue) -> Iterator[Row]:
    """Yield the rows of the fusion center's clock, the feedback delay and the coherence."""
    if diagnosis.fc_wander is not None:
        row = Row("clock", "fusion center", "ok", _allan(findings.fc_clock))
        if diagnosis.fc_wander > thresholds.FAIR_CLOCK:
            remedy = remedies_for(findings.receiver.kind).steadier_clock
            row.status, row.cure = "advice", f"Its wander blurs the pilots. {remedy}"
        yield row

    if findings.delay is None:
        yield Row("feedback delay", "", "-", "not measured")
    else:
        row = Row("feedback delay", "", "ok", f"{findings.delay * 1e3:.1f} ms")
        if diagnosis.slow_host or diagnosis.broken_link:
            row.status = "-"
        elif findings.delay > thresholds.LONG_DELAY and not is_cheap(queue):
            row.status, row.cure = "advice", _shorter_delay(findings.nodes)
        yield row

    if not coherent:
        return
    if findings.coherence is None or diagnosis.saturated or diagnosis.slow_host:
        yield Row("coherence", "", "-", "not measured")
    else:
        row = Row("coherence", "", "ok", f"expect {findings.coherence:.3f}")
        if queue.cost is not None and 1 - findings.coherence - queue.cost > thresholds.UNEXPLAINED:
            row.found += ", as noisy pilots, late commands or the policy add to the queue's cost"
        if all(node.on_fc_radio for node in findings.nodes):
            row.found += ", on one radio, which says nothing of separate ones"
        if not diagnosis.healthy:
            row.status = "-"
        elif findings.coherence < thresholds.GOOD_COHERENCE:
            row.status = "advice"
            row.cure = "It rises with steadier clocks, a shorter delay and a policy that aligns"
        yield row


def _shorter_delay(nodes: list[NodeFindings]) -> str:
    """Say how to shorten a long feedback delay on a bench with these nodes."""
    if not (fixed := [node for node in nodes if node.tx_queue]):
        return "A lower air.block or air.tx_buffers shortens it"
    return (
        f"The radio of {nodes_label([node.name for node in fixed])} queues "
        f"{max(node.tx_queue for node in fixed):,} samples, however low air.tx_buffers is. "
        "A higher air.sample_rate shortens the delay"
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 1e-3 else "under 0.1%"


def _allan(clock: Stability | None) -> str:
    if clock is None:
        return "its phase could not be followed"
    bound = "" if clock.bound == "about" else f"{clock.bound} "
    note = " (an even split is assumed)" if clock.assumed else ""
    drift = f", drift {clock.drift:+.1f} ppb/s" if abs(clock.drift) >= 0.05 else ""
    return f"Allan deviation {bound}{clock.allan_deviation:.1e} at 0.1 s{drift}{note}"
