"""The manual's links lead somewhere, and the Python page runs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text("utf-8")
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), anchor
    for path in re.findall(r"`((?:hil|fc|sensor_node|testbed|tests|examples)/[\w./]+)`", text):
        assert (ROOT / path).exists(), path


def test_the_python_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/python.md").read_text("utf-8").split("## Your own code")[0]
    blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    names = {"__name__": "__main__"}  # as in a notebook
    exec("".join(blocks), names)
    assert names["again"].summary["mse"] < names["run"].summary["mse"]
    assert [row["status"] for row in names["sweep"].rows] == ["ok"] * 20


def test_the_manual_lists_the_code_of_every_warning():
    listed = (
        (ROOT / "docs/faults.md").read_text("utf-8").split("\n## Warnings")[1].split("\n## ")[0]
    )
    codes = set()
    for package in ("hil", "fc", "sensor_node", "testbed"):
        for path in (ROOT / package).rglob("*.py"):
            codes |= set(re.findall(r'warn(?:ing)?\(\s*"([a-z_]+)",', path.read_text("utf-8")))
    assert "ignored_key" in codes and not codes - set(re.findall(r"`(\w+)`", listed))


def test_each_promise_on_transmit_safety_names_a_test_that_exists():
    page = (ROOT / "docs/safety.md").read_text("utf-8")
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", page)
    assert named and not [name for name in named if f"def {name}(" not in tests]
    for table in re.findall(r"\| Test \|\n.*\n((?:\|.*\n)+)", page):
        assert all(re.search(r"(`test_\w+`|The same) \|$", row) for row in table.splitlines())
