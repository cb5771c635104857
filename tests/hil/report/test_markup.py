"""The page's markup, read back with Python's own parser of HTML."""

import math
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.report.markup import number, table, tag

TEXTS = st.lists(st.sampled_from(["<b>", "</td>", "&amp;", "&", '"', "'", "<!--", " ", "é"]))


class Parsed(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.attributes, self.text = [], {}, ""
        self.feed(markup)
        self.close()

    def handle_starttag(self, name, attributes):
        self.tags.append(name)
        self.attributes.update(attributes)

    def handle_data(self, data):
        self.text += data


@given(TEXTS.map("".join))
def test_any_text_stays_text_in_an_element_an_attribute_and_a_table(text):
    element = Parsed(tag("p", tag("i", text), text, class_=text))
    assert element.tags == ["p", "i"]
    assert element.attributes == {"class": text} and element.text == text + text
    cells = Parsed(table([text], [[text, 1]]))
    assert cells.tags == ["div", "table", "thead", "tr", "th", "tbody", "tr", "td", "td"]
    assert cells.text == f"{text}{text}1"


@pytest.mark.parametrize("value", [None, math.nan, math.inf, "1", 10**400])
def test_what_is_no_usable_number_is_shown_as_a_dash(value):
    assert number(value) == "\N{EN DASH}"


def test_numbers_are_short():
    shown = [number(1234567), number(0.123456), number(0.25, ".1%"), number(1e30, ".1f")]
    assert shown == ["1,234,567", "0.1235", "25.0%", "1e+30"]
