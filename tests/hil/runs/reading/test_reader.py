import os
import shutil
from contextlib import suppress

import numpy as np
import pytest

import hil
from hil.report.page import page
from hil.runs.reading.digest import digest
from hil.runs.reading.export import export
from testbed.errors import InputError
from testbed.recording import format as fmt

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def damage(path, rng):
    data = bytearray(path.read_bytes())
    start = int(rng.integers(len(data) + 1))
    match rng.integers(5):
        case 0:
            data = data[:start]
        case 1:
            data[start:] = bytes(len(data) - start)
        case 2:
            data[start:] = rng.bytes(len(data) - start)
        case 3:
            data[start:start] = rng.bytes(3)
        case 4:
            for place in rng.integers(len(data), size=len(data) // 300 + 1) if data else ():
                data[place] = rng.choice([0x7F, 0xFF, 0x39, 0x5B])
    path.write_bytes(data)


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_any_damage_gives_a_result_or_a_clear_error(stored, tmp_path, backend):
    results, rounds = 0, int(os.environ.get("FUZZ_ROUNDS", 80))
    for seed in range(rounds):
        rng = np.random.default_rng(seed)
        folder = shutil.copytree(stored / backend, tmp_path / "run")
        if seed % 2:
            (folder / fmt.SUMMARY).unlink()
        for path in rng.choice(sorted(folder.iterdir()), 1 + seed % 3):
            damage(path, rng)
        with suppress(InputError):
            run = hil.open_run(folder)
            export(run, folder / "out.npz")
            assert len(np.load(folder / "out.npz")["gains"]) == run.summary["steps"] == run.steps
            digest(run, 10)
            list(run.events())
            results += 1
        shutil.rmtree(folder)
    assert rounds // 4 < results < rounds


def test_wild_numbers_can_be_drawn_and_exported(copy_of):
    folder, rng = copy_of("loopback"), np.random.default_rng(0)
    for name in (fmt.STEPS, fmt.TRUTH, fmt.IDEAL):
        (folder / name).write_bytes(rng.bytes((folder / name).stat().st_size))
    steps = np.fromfile(folder / fmt.STEPS, fmt.STEP)
    steps["expected_mse"][3] = -np.inf
    steps.tofile(folder / fmt.STEPS)
    (folder / fmt.SUMMARY).unlink()
    run = hil.open_run(folder)
    assert "Channel magnitude" in page([run])
    export(run, folder / "out.csv")
    column = np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1, usecols=5)
    np.testing.assert_array_equal(column, steps["expected_mse"])


def test_a_cut_log_keeps_its_whole_records(copy_of):
    folder = copy_of("loopback")
    whole = hil.open_run(folder).estimate
    os.truncate(folder / fmt.STEPS, 333 * fmt.STEP.itemsize + 7)
    run = hil.open_run(folder)
    np.testing.assert_array_equal(run.estimate, whole[:333])
    assert (run.summary["steps"], run.summary["complete"]) == (333, False)


def test_a_zeroed_last_span_is_not_taken_for_an_empty_run(copy_of, monkeypatch):
    monkeypatch.setattr("hil.runs.reading.records._CHUNK_VALUES", 64)
    folder = copy_of("loopback")
    with (folder / fmt.SPANS).open("ab") as file:
        file.write(bytes(fmt.span_dtype("air", 4).itemsize))
    with pytest.raises(InputError, match="damaged after step"):
        export(hil.open_run(folder), folder / "out.csv")


def test_a_named_pipe_is_never_opened(copy_of):
    folder = copy_of("model")
    for name in (fmt.SUMMARY, fmt.EXPERIMENT):
        (folder / name).unlink()
        os.mkfifo(folder / name)
    with pytest.raises(InputError, match=r"has no file experiment\.yaml"):
        _ = hil.open_run(folder).summary
