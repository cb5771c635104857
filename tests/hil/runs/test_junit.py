from xml.etree import ElementTree

import pytest

from hil.runs.junit import Case, require_writable, write_junit
from testbed.errors import InputError

CASES = [
    Case("clock", "node <a>", "passed", "1e-10"),
    Case("signal", "node b", "failed", "not heard\x00\udc80", "Check its cable"),
    Case("queue", "", "skipped", "not measured"),
]


def test_each_row_is_a_test_case_of_its_outcome(tmp_path):
    write_junit(tmp_path / "ci/junit.xml", "testbed check", CASES, 1.5)
    suite = ElementTree.parse(tmp_path / "ci/junit.xml").getroot().find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert [(case.get("name"), case[0].tag) for case in suite] == [
        ("clock, node <a>", "system-out"),
        ("signal, node b", "failure"),
        ("queue", "skipped"),
    ]
    assert suite[1][0].text == "not heard  \nCheck its cable"


def test_only_an_earlier_junit_file_may_be_replaced(tmp_path):
    write_junit(tmp_path / "junit.xml", "testbed check", CASES)
    require_writable(tmp_path / "junit.xml")
    (tmp_path / "lab.yaml").write_text("steps: 1\n")
    for name in ("lab.yaml", "."):
        with pytest.raises(InputError):
            require_writable(tmp_path / name)
