"""Gives each key that tells a figure's curves apart its own colour, marker or dash."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex

Style = dict[str, Any]  # arguments of matplotlib's `plot`

# Neighbours differ in lightness too, so that they stay apart in grey.
_COLOURS = ["#101820", "#e08a00", "#1463b8", "#62b98a", "#96203c", "#b79ad8", "#5c6b2a", "#8fa3b0"]
_MARKERS = "os^DvP<X>*"
_DASHES = [(), (5, 2), (1, 1.6), (6, 1.6, 1, 1.6), (2.5, 2.5), (6, 1.5, 1, 1.5, 1, 1.5), (10, 3)]
_FILLS = ["full", "none", "left", "bottom", "right", "top"]
# What each key sets, by the number of keys. A dash shows only on a line and a fill only on a
# point, so the two go together.
_SHARES: dict[int, list[tuple[str, ...]]] = {
    1: [("colour", "marker", "dash")],
    2: [("colour", "marker"), ("dash", "fill")],
    3: [("colour",), ("marker",), ("dash", "fill")],
}
PLAIN: Style = {
    "color": _COLOURS[0],
    "marker": "o",
    "linestyle": "-",
    "markerfacecoloralt": "none",
    "markeredgewidth": 0.8,
    "markersize": 4.5,
    "linewidth": 1.0,
}


class Styles:
    def __init__(self, keys: Sequence[str], curves: Sequence[tuple[str, ...]]) -> None:
        """`curves` are each curve's values of `keys`. From the third on, keys count as one."""
        self._curves = [_merged(values) for values in curves]
        self.legends: dict[str, dict[str, Style]] = {}  # by key, and then by its value
        for index, key in enumerate(names := _merged(keys)):
            values = list(dict.fromkeys(each[index] for each in self._curves))
            share = _SHARES[len(names)][index]
            self.legends[key] = {x: _style(share, k, len(values)) for k, x in enumerate(values)}

    def of(self, curve: int) -> Style:
        """Each curve is drawn smaller and thinner than the last, so that none can hide another."""
        style, rest = PLAIN, 1 - curve / (len(self._curves) - 1) if self._curves[1:] else 0.5
        for legend, value in zip(self.legends.values(), self._curves[curve], strict=True):
            style = style | legend[value]
        return style | {"markersize": 2.6 + 2.2 * rest, "linewidth": 0.7 + 0.5 * rest}


def _merged(words: Sequence[str]) -> list[str]:
    return [*words[:2], ", ".join(words[2:])] if words[2:] else list(words)


def _style(share: Sequence[str], index: int, count: int) -> Style:
    many = mpl.colormaps["viridis"](np.linspace(0, 0.9, count)[index])
    dash = _DASHES[index % len(_DASHES)]
    parts: dict[str, Style] = {
        "colour": {"color": _COLOURS[index] if count <= len(_COLOURS) else to_hex(many)},
        "marker": {"marker": _MARKERS[index % len(_MARKERS)]},
        "dash": {"linestyle": (0, dash) if dash else "-"},
        "fill": {"fillstyle": _FILLS[index % len(_FILLS)]},
    }
    return {name: value for part in share for name, value in parts[part].items()}
