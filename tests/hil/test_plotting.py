"""The one style of all pictures, and the one way to save them."""

import ast
import base64
import re
from itertools import combinations, pairwise
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import colors

import hil
from hil import plotting
from hil.report.page import page
from hil.runs.views.plot import track_figure
from hil.runs.views.track import draw_lines

ROOT = Path(__file__).parents[2]
PACKAGES = ("hil", "fc", "sensor_node", "firmware_cfg", "testbed")
# Linear RGB as it is seen without red or green cones (Viénot, Brettel and Mollon, 1999).
VISIONS = {
    "normal": np.eye(3),
    "protanopia": [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
    "deuteranopia": [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
}


def breaches(source):
    """The lines that save a figure, hold a colour's code, or give a colour as a literal."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(attr="savefig" | "colormaps" | "rcParams" | "rc_context"):
                yield node.lineno
            case ast.Constant(str(text)) if re.search(r"#[0-9a-fA-F]{6}\b|^C\d\W*$|^tab:", text):
                yield node.lineno
            case ast.keyword(str(name), ast.Constant(str())) if re.search("colors?$|^c$", name):
                yield node.lineno
            case ast.Call(ast.Attribute(attr="plot"), [*_, ast.Constant(str(form))]):
                if set(form) & set("bgrcmykwC"):
                    yield node.lineno


def test_no_other_module_names_a_colour_or_saves_a_figure():
    bad = 'f.savefig(x)\nA = "#c8374a"\nf(color="red")\na.plot(x, y, "k--")\nf("C1")'
    assert sorted(breaches(bad)) == [1, 2, 3, 4, 5]
    paths = {path for package in PACKAGES for path in (ROOT / package).rglob("*.py")}
    found = {path for path in paths if any(breaches(path.read_text("utf-8")))}
    assert found == {ROOT / "hil/plotting.py"}


def cielab(colour, vision="normal"):
    rgb = np.array(colors.to_rgb(colour))
    linear = VISIONS[vision] @ np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = np.array(
        [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
    )
    x, y, z = np.cbrt(to_xyz @ linear / to_xyz.sum(axis=1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("vision", VISIONS)
def test_colour_blind_readers_can_tell_any_two_colours_apart(vision):
    seen = [cielab(colour, vision) for colour in plotting.PALETTE]
    assert min(np.linalg.norm(a - b) for a, b in combinations(seen, 2)) > 15


def test_neighbouring_colours_differ_in_grey():
    assert min(abs(cielab(a)[0] - cielab(b)[0]) for a, b in pairwise(plotting.PALETTE)) > 15


@pytest.mark.parametrize("count", [1, 7, 8, 40])
def test_no_two_nodes_share_a_colour_and_none_has_the_estimates(count):
    assert len(set(plotting.node_colours(count)) - {plotting.BLUE}) == count


@plotting.style()
def drawn():
    figure = plotting.new_figure(3, 2)
    axes = figure.subplots()
    axes.plot([1, 2], [1, 1e4])
    axes.set_title(r"$\nonsense$ 温度")
    plotting.log_scale(axes)
    return figure


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["png", "pdf", "svg"])
def test_a_file_depends_on_neither_the_date_nor_a_users_way_of_saving(kind, monkeypatch):
    first = plotting.render(drawn(), kind)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    with mpl.rc_context({"savefig.dpi": 30, "savefig.bbox": "tight", "text.usetex": True}):
        assert plotting.render(drawn(), kind) == first
        assert mpl.rcParams["text.usetex"]


def test_text_is_kept_as_typed_and_a_pdf_has_no_type_3_font():
    svg, pdf = (plotting.render(drawn(), kind) for kind in ("svg", "pdf"))
    assert rb">$\nonsense$" in svg and b">1000<" in svg and b"mathdefault" not in svg
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_a_point_between_gaps_gets_a_dot():
    y = np.ones(30)
    y[[1, 10, 12]] = np.nan
    axes = plotting.new_figure(3, 2).subplots()
    lines = [("a", plotting.BLUE, np.arange(30), y), ("b", plotting.RED, [0], [np.inf])]
    assert draw_lines(axes, lines) == [("a", plotting.BLUE)]
    assert np.flatnonzero(axes.lines[0].get_markevery()).tolist() == [0, 11]


def test_a_node_has_one_colour_in_the_runs_picture_and_throughout_its_report(tmp_path):
    readings = np.random.default_rng(0).normal(size=(30, 4))
    run = hil.run(overrides={"steps": None, "backend": "model"}, readings=readings, out=tmp_path)
    in_picture = [line.get_color() for line in track_figure(run).axes[0].lines[:4]]
    html = page([run])
    for name, colour in zip(run.names, in_picture, strict=True):
        assert set(re.findall(rf'background:(#\w+)"></i>(?:sensor )?{name}<', html)) == {colour}
    power = base64.b64decode(re.search(r'base64,([^"]+)" alt="Power"', html)[1]).decode()
    assert [x for x in dict.fromkeys(re.findall(r"#\w{6}", power)) if x in in_picture] == in_picture
