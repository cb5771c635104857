"""Reads and checks the SigMF fields that a replay needs, and says how samples are stored."""

import math
import re
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct

from testbed.arrays import Complex, Real
from testbed.errors import DAMAGE, InputError, explained
from testbed.inputs.text import shown
from testbed.radio.capabilities import PLUTO, Capabilities

MOST_BYTES = 64 << 20  # the most bytes in a metadata file
_MOST_CHANNELS = 256  # the most channels in a recording; fc.antennas has the same limit
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")

Count = Annotated[int, Meta(ge=0, le=2**60)]


def _core(name: str) -> str:
    return f"core:{name}"


class Adc(Struct):
    """The properties of the radio's ADC that a replay needs. A capture that lacks them was made
    with a Pluto."""

    full_scale: Annotated[float, Meta(gt=0, le=1e30)] = PLUTO.full_scale
    adc_bits: Annotated[int, Meta(ge=4, le=24)] = PLUTO.adc_bits
    whole_samples: bool = True


def datatype_for(radio: Capabilities) -> tuple[str, np.dtype]:
    """The smallest SigMF type that holds a radio's samples exactly, and the type of its I or Q."""
    if radio.whole_samples and radio.full_scale <= 2**15:
        return "ci16_le", np.dtype("<i2")
    return "cf32_le", np.dtype("<f4")


def interleaved(samples: Complex) -> Real:
    """Give complex64 [length] or [antennas, length] as flat float32, in a SigMF file's order.

    That order is I and Q of the first antenna, then of the second and so on, for each instant.
    """
    return np.ascontiguousarray(samples.T).view(np.float32).reshape(-1)


class Global(Struct, rename=_core):
    """The fields of SigMF's `global` object that a replay reads."""

    datatype: str
    sample_rate: Annotated[float, Meta(gt=0)] | None = None
    num_channels: Count = 1
    dataset: str | None = None
    offset: Count = 0
    trailing_bytes: Count = 0
    adc: Adc = msgspec.field(default_factory=Adc, name="testbed:adc")


class Segment(Struct, rename=_core):
    """One entry of SigMF's `captures` list."""

    sample_start: Count = 0
    global_index: Count | None = None
    header_bytes: Count = 0
    # `radio_lost` is the part of `global_index` that the radio itself dropped, in samples.
    radio_lost: Count = msgspec.field(default=0, name="testbed:radio_lost")
    frequency: Any = None  # the centre frequency in Hz; a value that is not a number is ignored


def centres(segments: list[Segment]) -> list[float]:
    """Give each segment's `core:frequency` in Hz. A segment without one takes the previous
    segment's, or NaN."""
    found = [math.nan]
    for segment in segments:
        try:
            found.append(float(segment.frequency))
        except (TypeError, ValueError, OverflowError):
            found.append(found[-1])
    return found[1:]


class Metadata(Struct):
    """The parts of a .sigmf-meta file that a replay reads."""

    whole: Global = msgspec.field(name="global")
    captures: list[Segment] = []


def parse(text: bytes, place: str) -> tuple[Metadata, np.dtype]:
    """Parse and check SigMF metadata.

    Give it with the NumPy type of a sample's I or Q value. `place` names the file in error
    messages.
    """
    if len(text) > MOST_BYTES:
        raise InputError(f"{place} is over {MOST_BYTES >> 20} MB, too large for SigMF metadata")
    with explained(InputError, f"{place} is not valid SigMF metadata", caught=DAMAGE):
        # The JSON is decoded with lax types, because some tools write counts as 0.0 and rates as
        # text.
        metadata = msgspec.json.decode(
            text.removeprefix(b"\xef\xbb\xbf"), type=Metadata, strict=False
        )
    whole = metadata.whole
    match = _DATATYPE.fullmatch(whole.datatype)
    if not match:
        raise InputError(f"{place}: core:datatype {shown(whole.datatype)} is not a SigMF type")
    if match[1] == "r":
        raise InputError(
            f"{place} holds real-valued samples ({whole.datatype}), and a replay needs complex "
            "ones, I and Q"
        )
    if not 1 <= whole.num_channels <= _MOST_CHANNELS:
        raise InputError(
            f"{place}: core:num_channels is {whole.num_channels}, and must be from 1 to "
            f"{_MOST_CHANNELS}"
        )
    starts = [segment.sample_start for segment in metadata.captures]
    if starts != sorted(starts):
        raise InputError(f"{place}: its captures are not in the order of core:sample_start")
    order = ">" if match[3] == "be" else "<"
    return metadata, np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}")
