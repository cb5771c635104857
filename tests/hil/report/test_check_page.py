"""The report's page of a check, from made-up findings."""

import json

import numpy as np
import pytest

from hil.lab.check.files import save, save_twin
from hil.lab.check.findings import Spectra
from hil.lab.check.judge import judge
from hil.report import write_report
from testbed.errors import InputError
from testbed.experiment import dumps
from tests.hil.lab.check.test_judge import BENCH, UNHEARD, found


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The files of a check that failed, by name."""
    folder = tmp_path_factory.mktemp("check")
    findings = found(b=UNHEARD, warnings=["<script>old firmware"])
    levels = np.full(64, -60.0).tolist()
    spectra = Spectra(np.linspace(-5e5, 5e5, 64).tolist(), levels, [levels] * 3)
    (folder / "experiment.yaml").write_text(dumps(BENCH))
    save(folder, BENCH, findings, judge(BENCH, findings), spectra)
    save_twin(folder, BENCH, findings)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def page(folder, files):
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return write_report([folder]).read_text()


def test_the_page_has_the_failure_the_rows_the_advice_and_the_twin(saved, tmp_path):
    text = page(tmp_path, saved)
    assert "The check failed: signal, node b." in text and "The node is too weak" in text
    assert "--set nodes.b.tx_gain=0" in text and "backend: loopback" in text
    assert 'alt="Spectrum"' in text
    assert "&lt;script&gt;old firmware" in text and "<script" not in text


@pytest.mark.parametrize("name", ["spectrum.csv", "experiment.yaml"])
@pytest.mark.parametrize("data", [b"", b"\xff\x00", b"a,b\n1\n", b"a,b\nx,y\n"])
def test_a_damaged_spectrum_is_left_out(saved, tmp_path, name, data):
    text = page(tmp_path, saved | {name: data})
    assert "The node is too weak" in text and 'alt="Spectrum"' not in text


def test_a_check_of_an_earlier_release_has_a_page_and_a_damaged_one_a_message(saved, tmp_path):
    whole = json.loads(saved["check.json"])
    new = ("created", "versions", "overrides", "hosts", "delay_costs")
    old = json.dumps({key: value for key, value in whole.items() if key not in new})
    assert "The node is too weak" in page(tmp_path, {"check.json": old.encode()})
    with pytest.raises(InputError, match=r"check\.json"):
        page(tmp_path, {"check.json": saved["check.json"][:500]})
