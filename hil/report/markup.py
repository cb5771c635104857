"""Builds HTML. All text is escaped, except markup that these functions have made."""

import html
import math
from collections.abc import Iterable, Sequence


class Html(str):
    """A string that is already markup, and so must not be escaped."""


def join(parts: Iterable[object]) -> Html:
    """Join parts into HTML, escaping every part that is not markup already."""
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """Make the HTML element `name`, with its children escaped.

    The keyword `class_` gives the attribute `class`.
    """
    pairs = "".join(f' {k.rstrip("_")}="{html.escape(str(v))}"' for k, v in attributes.items())
    end = "" if name in ("img", "meta") else f"{join(children)}</{name}>"
    return Html(f"<{name}{pairs}>{end}")


def table(head: Sequence[object], rows: Iterable[Sequence[object]], kind: str = "") -> Html:
    """Make an HTML table with the column titles `head`. `kind` is its CSS class."""
    top = tag("thead", tag("tr", *(tag("th", cell) for cell in head))) if head else ""
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", top, tag("tbody", *body), class_=kind), class_="scroll")


def tiles(boxes: Iterable[Sequence[str]]) -> Html:
    """Make the HTML for a row of boxes with key figures. Each of `boxes` is (label, figure,
    note).
    """
    each = (tag("div", tag("span", a), tag("b", b), tag("small", c)) for a, b, c in boxes)
    return tag("div", *each, class_="tiles")


def swatch(colour: str, label: str) -> Html:
    """Make a legend's entry: a patch of colour and its label."""
    return tag("span", tag("i", style=f"background:{colour}"), label, class_="key")


def number(value: object, style: str = ".4g") -> str:
    """Format a number for the report. Anything but a finite number is shown as a dash."""
    if isinstance(value, int) and abs(value) < 10**18:
        return f"{value:,}" if style == ".4g" else format(value, style)
    if isinstance(value, float) and math.isfinite(value):
        return format(value, style if abs(value) < 1e9 else ".4g")
    return "\N{EN DASH}"
