import csv
import tracemalloc

import numpy as np
import pytest
from scipy.io import loadmat

import hil
from hil.channels.traces.arrays import take_array
from hil.runs.reading import export as exporting
from hil.runs.reading.export import export
from rigs.long_run import lengthen
from testbed.errors import InputError, RunError
from testbed.experiment.schema import Channels
from testbed.recording import format as fmt

VECTORS = ["time", "theta", "estimate", "expected_mse", "erased"]
VECTORS += ["received", "effective_gain", "noise_variance"]
MATRICES = ["channel", "true_channel", "gains"]


def read_back(path, names):
    """With other people's readers."""
    if path.suffix == ".npz":
        arrays = dict(np.load(path, allow_pickle=False))
        assert arrays.pop("nodes").tolist() == names
    elif path.suffix == ".mat":
        arrays = {k: v for k, v in loadmat(path).items() if not k.startswith("__")}
        assert [cell.item() for cell in arrays.pop("nodes").ravel()] == names
        assert {arrays[name].shape[1] for name in VECTORS} == {1}
        arrays |= {name: arrays[name][:, 0] for name in VECTORS}
    else:
        with path.open(newline="", encoding="utf-8") as file:
            header, *rows = csv.reader(file)
        columns = dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))

        def pair(stem):
            return columns.pop(f"{stem}_real") + 1j * columns.pop(f"{stem}_imag")

        arrays = {name: columns.pop(name) if name in columns else pair(name) for name in VECTORS}
        for name in MATRICES:
            if f"{name}_{names[0]}_real" in columns:
                arrays[name] = np.stack([pair(f"{name}_{node}") for node in names], axis=1)
        assert not columns
    return arrays


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@pytest.mark.parametrize("case", ["model", "loopback", "lab", "empty"])
def test_export_is_exact_and_reads_back_as_a_trace(copy_of, tmp_path, case, suffix):
    folder = copy_of("model" if case == "model" else "loopback")
    steps = np.fromfile(folder / fmt.STEPS, fmt.STEP)
    if case == "lab":  # real radios and real sensors: no truth of either kind
        (folder / fmt.TRUTH).unlink()
        steps["theta"] = np.nan
    steps = steps[: 0 if case == "empty" else None]
    steps.tofile(folder / fmt.STEPS)
    run, path = hil.open_run(folder), tmp_path / f"out{suffix}"
    export(run, path)

    arrays = read_back(path, run.names)
    assert set(arrays) == {*VECTORS, *MATRICES} - ({"true_channel"} if case == "lab" else set())
    for name, values in arrays.items():
        np.testing.assert_array_equal(values, steps[name] if name in VECTORS else run.arrays[name])
    if case != "empty":
        np.testing.assert_array_equal(
            take_array(Channels(trace=str(path)), run.names).values, run.channel
        )


def test_an_existing_file_needs_force(stored, testbed, tmp_path):
    (tmp_path / "x.npz").write_text("mine")
    assert "--force" in testbed("export", stored / "model", "x.npz", status=2)
    assert (tmp_path / "x.npz").read_text() == "mine"
    testbed("export", stored / "model", "x.npz", "--force")
    assert np.load(tmp_path / "x.npz")["gains"].shape == (700, 4)


def test_refusals_and_failures_leave_nothing(stored, tmp_path, monkeypatch):
    run = hil.open_run(stored / "model")
    with pytest.raises(InputError, match=r"\.npz, \.mat or \.csv"):
        export(run, tmp_path / "x.xlsx")
    monkeypatch.setattr(exporting, "MAT_LIMIT", 20_000)
    with pytest.raises(InputError, match=r"`channel`.*export to \.npz"):
        export(run, tmp_path / "x.mat")

    def disk_fills(run, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(exporting, "_csv", disk_fills)
    (tmp_path / "old.csv").write_text("mine")
    with pytest.raises(RunError, match="No space"):
        export(run, tmp_path / "old.csv", force=True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("old.csv", "mine")]


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_memory_does_not_grow_with_the_run(stored, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("hil.runs.reading.records._CHUNK_VALUES", 512)
    peaks = []
    for steps in (1400, 11_200):
        run = lengthen(stored / "loopback", tmp_path / str(steps), steps)
        tracemalloc.start()
        export(run, tmp_path / f"{steps}{suffix}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
