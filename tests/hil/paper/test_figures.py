import csv

import numpy as np
import pytest

from hil.paper import make_figures, plots, tables
from testbed.errors import InputError

# Mean MSE over 20,000 draws, from a separate implementation; standard error under 0.4%.
POLICIES = ("equal", "equal-aligned", "sensor-power", "sum-power", "bound")
REFERENCE = {
    (300, 5): (0.226, 0.0660, 0.0584, 0.0509, 0.0287),
    (300, 10): (0.229, 0.0361, 0.0300, 0.0247, 0.0125),
    (300, 30): (0.234, 0.0128, 0.0101, 0.00782, 0.00325),
    (3000, 10): (0.215, 0.0315, 0.0185, 0.0152, 0.0124),
    (3000, 30): (0.223, 0.0113, 0.00602, 0.00442, 0.00325),
}


def test_reference_table_within_2_percent():
    rows = tables.mse(np.random.default_rng(0), 40_000, sizes=(5, 10, 30))
    measured = {(row["total_power"], row["sensors"], row["policy"]): row["mse"] for row in rows}
    for point, expected in REFERENCE.items():
        assert [measured[*point, name] for name in POLICIES] == pytest.approx(expected, rel=0.02)


def test_each_power_policy_wins_its_own_measure():
    for table, total_over_peak in ((tables.sum_power, 1 / 1.3), (tables.peak_power, 3.6)):
        rows = [row for row in table(np.random.default_rng(0), 500) if row["sensors"] == 30]
        means = np.reshape([row["mean_power"] for row in rows], (3, 2))
        assert means[:, 0] / means[:, 1] == pytest.approx(total_over_peak, rel=0.1)


def test_six_figures_each_with_its_csv(tmp_path):
    out = tmp_path / "new" / "figures"
    files = make_figures(out, draws=20, seed=3)
    assert sorted(files) == sorted(out.iterdir()) and len(files) == 18
    for png, pdf, table in zip(files[::3], files[1::3], files[2::3], strict=True):
        assert png.read_bytes().startswith(b"\x89PNG") and pdf.read_bytes().startswith(b"%PDF")
        assert "nan" not in table.read_text()
    with (out / "fig1_mse.csv").open() as file:
        written = [float(row["mse"]) for row in csv.DictReader(file)]
    assert written == [row["mse"] for row in tables.mse(np.random.default_rng(3), 20)]


def test_earlier_figures_are_kept(tmp_path):
    (tmp_path / "fig6_outage.csv").write_text("mine")
    with pytest.raises(InputError, match=r"fig6_outage\.csv already exists"):
        make_figures(tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_an_interruption_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(rows):
        raise KeyboardInterrupt

    monkeypatch.setattr(plots, "mse", interrupt)
    with pytest.raises(KeyboardInterrupt):
        make_figures(tmp_path, draws=5)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("out", ["file", "file/below"])
def test_a_directory_that_cannot_be_written(tmp_path, out):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot write the figures to .* a directory"):
        make_figures(tmp_path / out)


@pytest.mark.parametrize("arguments", [{"draws": 1}, {"draws": 10**9}, {"seed": -1}])
def test_bad_numbers(tmp_path, arguments):
    with pytest.raises(InputError, match=f"{next(iter(arguments))} must be"):
        make_figures(tmp_path, **arguments)
