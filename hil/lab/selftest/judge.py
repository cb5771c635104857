"""Turns one radio's measurements into rows, each beside what the simulator assumes."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from hil.lab.remedies import remedies_for
from hil.lab.selftest.measured import (
    STEP,
    FlagTest,
    FurtherAntenna,
    Level,
    Measured,
    Plan,
    PowerDown,
    Stream,
    Tone,
    Transfers,
)
from hil.sim.radio import LEAKAGE
from testbed.experiment.schema import USB_ATTRIBUTE_TIME, USB_BLOCK_TIME
from testbed.radio.driver import Info, Side

Status = Literal["ok", "advice", "FAIL", "untested"]

_STEP_ERROR = 1.0  # dB by which a measured gain step may differ from the one that was set
# A flag may be set in this share of a steady stream's blocks. A driver takes about four blocks to
# see and clear one alarm.
_FALSE_ALARMS = 0.15
# A transmitter counts as off if what is left of its tone is below this many dB.
_SILENT = -70.0
# A leaked carrier or an image earns advice above the first of these levels in dB, and fails above
# the second.
_LEAKAGE_LIMITS, _IMAGE_LIMITS = (-35.0, -25.0), (-35.0, -25.0)
_BUSY = 0.6  # Transfers that take more than this share of a block's duration get advice.
# Transfers that take more than this many block durations fail, even if no loopback has shown the
# gaps.
_HOPELESS = 2.0
_SIMULATED_LINE = f"{20 * math.log10(LEAKAGE):.0f} dB"
_RECALIBRATE = "Replug the radio, which calibrates it anew. If that does not help, use another"


class Row(Struct):
    """One row of the selftest: an assumption about one radio, what was measured, and the
    verdict."""

    check: str
    subject: str  # the radio's label
    status: Status
    measured: str  # what was measured, or why nothing was
    simulator: str
    remedy: str = ""


class _Finding(NamedTuple):
    """The verdict on one measurement, with its value in words and any remedy."""

    status: Status
    measured: str
    remedy: str = ""


def rows_of(label: str, info: Info | None, plan: Plan, measured: Measured) -> list[Row]:
    """The rows of one radio. A fault on a side that no run of this file uses is only advice."""
    load = measured.transfers.load(plan.air) if measured.transfers else 0.0
    sends, receives = Side.TRANSMITTER, Side.RECEIVER
    usb = f"{_ms(USB_ATTRIBUTE_TIME)}, {_ms(USB_BLOCK_TIME)}"
    step, update = f"{STEP:.1f} dB", remedies_for(measured.kind).update
    # Each entry of `table` is a row's name, its field of Measured, the function that judges it, the
    # simulator's value, and the side of the radio that it concerns.
    table: list[tuple[str, str, Callable[[Any], _Finding], str, Side]] = [
        ("stream", "stream", lambda x: _stream(x, load, update), "unbroken", Side.BOTH),
        ("underflow flag", "underflow", lambda x: _flag(x, load, update), "set by a pause", sends),
        ("overflow flag", "overflow", lambda x: _flag(x, load, update), "set by a pause", receives),
        ("power down", "power_down", lambda x: _power_down(x, update), "silent", Side.BOTH),
        ("TX gain step", "tx_step", lambda x: _step(x, "tx_gain"), step, sends),
        ("RX gain step", "rx_step", lambda x: _step(x, "fc.rx_gain"), step, receives),
        ("leakage", "tone", lambda x: _leakage(x, plan), _SIMULATED_LINE, sends),
        ("image", "tone", lambda x: _image(x, plan), _SIMULATED_LINE, Side.BOTH),
        ("USB times", "transfers", lambda x: _transfers(x, plan, measured.stream), usb, Side.BOTH),
    ]
    rows = [_radio_row(label, info, measured)]
    for check, field, judge, simulated, needed in table:
        if (value := getattr(measured, field)) is None:
            reason = measured.unmeasured.get(field, "the radio's test ended early")
            found = _Finding("untested", reason)
        else:
            found = judge(value)
        if found.status == "FAIL" and not needed & plan.used:
            found = _Finding(
                "advice", found.measured, "No run of this file uses that side of this radio"
            )
        rows.append(Row(check, label, found.status, found.measured, simulated, found.remedy))
    for number, antenna in enumerate(measured.antennas, start=2):
        tests = (("gain step", step), ("image", _SIMULATED_LINE))
        for (check, simulated), found in zip(tests, _further_antenna(antenna), strict=True):
            name = f"RX{number} {check}"
            rows.append(Row(name, label, found.status, found.measured, simulated, found.remedy))
    return rows


def _further_antenna(antenna: FurtherAntenna) -> tuple[_Finding, _Finding]:
    """Judge the gain step and the image of the receiver of an antenna after the first."""
    step = image = _Finding("untested", antenna.unmeasured)
    if antenna.rx_step is not None:
        step = _step(antenna.rx_step, "fc.rx_gain")
    if antenna.rx_image:
        status = _line_status(antenna.rx_image, _IMAGE_LIMITS)
        remedy = _RECALIBRATE if status in ("advice", "FAIL") else ""
        image = _Finding(status, _level(antenna.rx_image), remedy)
    return step, image


def _radio_row(label: str, info: Info | None, measured: Measured) -> Row:
    about = ", ".join(filter(None, [info.model, info.firmware])) if info else "it does not answer"
    if measured.error:
        return Row("radio", label, "FAIL", about, "", measured.error)
    return Row("radio", label, "ok", about or "it answers", "")


def _stream(stream: Stream, load: float, update: str) -> _Finding:
    """Judge the digital loopback. Here and below, `load` is the share of a block's duration that
    its transfers take, and `update` says how to update the radio's software."""
    replug = f"Replug the radio, and {update}. Try a shorter cable or a powered hub"
    if not stream.samples:
        return _Finding("FAIL", "the digital loopback did not give the samples back", replug)
    if not (stream.gaps or stream.damaged):
        return _Finding("ok", f"unbroken for {stream.samples:,} samples")
    found = f"{stream.gaps} gaps and {stream.damaged} wrong samples in {stream.samples:,}"
    if stream.damaged or not stream.flagged:
        return _Finding("FAIL", found + ("" if stream.flagged else ", with no flag"), replug)
    if load > _BUSY:
        return _Finding("untested", "its transfers are too slow for both directions at once")
    remedy = (
        "The radio flagged gaps in three tries with long queues. Close other programs, give the "
        "radio a USB bus of its own, or lower air.sample_rate"
    )
    return _Finding("FAIL", found, remedy)


def _flag(flag: FlagTest, load: float, update: str) -> _Finding:
    if flag.false_alarms > _FALSE_ALARMS:
        if load > 1:
            return _Finding("untested", "its transfers are too slow for a steady stream")
        remedy = (
            f"Each alarm of this radio costs a run its locks. Close other programs, and {update}"
        )
        return _Finding("FAIL", f"set in {flag.false_alarms:.0%} of a steady stream", remedy)
    if not flag.reported:
        remedy = f"A slip then shows only in the pilots, and later. Replug the radio, and {update}"
        return _Finding("FAIL", "not set by a pause", remedy)
    return _Finding("ok", "set by a pause")


def _power_down(left: PowerDown, update: str) -> _Finding:
    remedy = f"`testbed off` cannot silence this radio. Unplug it after use, and {update}"
    states = {"powered down": left.powered_down, "with its oscillator off": left.oscillator_off}
    for state, level in states.items():
        if level and level.is_seen and level.db > _SILENT:
            return _Finding(
                "FAIL", f"still heard {state}, at {round(level.db)} dB of the tone", remedy
            )
    bound = max(level.db for level in states.values() if level)
    return _Finding("ok", f"silent, to {bound:.0f} dB of the tone")


def _step(fall: float, key: str) -> _Finding:
    if abs(fall - STEP) <= _STEP_ERROR:
        return _Finding("ok", f"{fall:.1f} dB")
    remedy = (
        f"The advice on {key} and the powers in dBm would be wrong. Turn off any other "
        "transmitter that is near and try again, or else use another radio"
    )
    return _Finding("FAIL", f"{fall:.1f} dB", remedy)


def _leakage(tone: Tone, plan: Plan) -> _Finding:
    status = _line_status(tone.leakage, _LEAKAGE_LIMITS)
    # A transmitter that no run uses was not calibrated, so moderate leakage is expected.
    if Side.TRANSMITTER not in plan.used and status == "advice":
        status = "ok"
    remedy = "Raise tx_gain and add as much attenuation, as the carrier stands out at a low gain"
    found = f"{_level(tone.leakage)} of full scale, at a TX gain of {tone.tx_gain:g} dB"
    return _Finding(status, found, remedy if status in ("advice", "FAIL") else "")


def _image(tone: Tone, plan: Plan) -> _Finding:
    images = {Side.TRANSMITTER: tone.tx_image, Side.RECEIVER: tone.rx_image}
    statuses = {_line_status(x, _IMAGE_LIMITS) for side, x in images.items() if side in plan.used}
    if any(_line_status(x, _IMAGE_LIMITS) == "FAIL" for x in images.values()):
        statuses.add("advice")
    worst_first: tuple[Status, ...] = ("FAIL", "advice", "untested", "ok")
    status = next(status for status in worst_first if status in statuses)
    found = f"TX {_level(tone.tx_image)}, RX {_level(tone.rx_image)}"
    return _Finding(status, found, _RECALIBRATE if status in ("advice", "FAIL") else "")


def _line_status(level: Level, limits: tuple[float, float]) -> Status:
    """Judge a spectral line's level against its `limits` in dB. A line that the noise hides passes
    only if its bound is under the limit for failing."""
    if not level.is_seen:
        return "untested" if level.db > limits[1] else "ok"
    return _status(level.db, limits)


def _transfers(times: Transfers, plan: Plan, stream: Stream | None) -> _Finding:
    """Judge a radio's transfer times. Slow transfers fail only if they broke the stream, since a
    slow emulator keeps its stream whole."""
    blocks = {"sent": times.tx_block, "received": times.rx_block}
    each = " and ".join(f"{_ms(seconds)} {way}" for way, seconds in blocks.items() if seconds)
    load, most = times.load(plan.air), _HOPELESS
    if stream:
        most = 1.0 if stream.gaps and stream.flagged else math.inf
    status = _status(load, (_BUSY, most))
    remedy = (
        f"The transfers take {load:.0%} of a block's duration. Raise air.block or lower "
        "air.sample_rate, as `testbed check` advises"
    )
    found = f"attribute {_ms(times.attribute)}, block {each}"
    return _Finding(status, found, "" if status == "ok" else remedy)


def _status(value: float, limits: tuple[float, float]) -> Status:
    if value > limits[1]:
        return "FAIL"
    return "advice" if value > limits[0] else "ok"


def _level(level: Level) -> str:
    return f"{level.db:.0f} dB" if level.is_seen else f"under {level.db:.0f} dB"


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:.2f} ms"
