import json

import pytest

import testbed as package


def test_a_first_run_and_a_second_that_does_not_overwrite_it(testbed, tmp_path):
    output = testbed("run", "--set", "steps=1000", "--out", "r", own_process=True)
    assert "step 1000/1000  locked 4/4  coherence" in output and "\r" not in output
    stored = (tmp_path / "r/summary.json").read_text()
    assert {"mse", "ideal_mse", "realtime_factor"} <= {
        k for k, v in json.loads(stored).items() if v
    }
    assert (tmp_path / "r/track.png").read_bytes().startswith(b"\x89PNG")
    assert "never overwritten" in testbed("run", "--out", "r", status=2)
    assert (tmp_path / "r/summary.json").read_text() == stored


def test_init_writes_a_file_once_and_a_typo_in_it_is_placed(testbed, tmp_path):
    testbed("init", "mine.yaml")
    assert "exists" in testbed("init", "mine.yaml", status=2)
    lines = (tmp_path / "mine.yaml").read_text().splitlines()
    number = next(i for i, line in enumerate(lines) if line.strip().startswith("total_power"))
    lines[number] = lines[number].replace("total_power", "totl_power")
    (tmp_path / "mine.yaml").write_text("\n".join(lines))
    output = testbed("run", "mine.yaml", status=2)
    assert all(part in output for part in ("mine.yaml", str(number + 1), "total_power"))


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["run", "absent.yaml"], "absent.yaml"),
        (["run", "--backend", "lopback"], "loopback"),
        (["run", "--set", "fc.listen=tcp://0.0.0.0:5555"], "testbed keys"),
        (["run", "--set", "security.keys=nowhere"], "cannot read the key"),
        (["run", "--set", "policy.kind=absent:policy"], "cannot import absent"),
        (["run", "--set", "nodes.a.sensor=os:absent"], "no function named absent"),
        (["run", "--set", "process.source=absent.csv"], "absent.csv"),
        (["run", "--backend", "model", "--capture"], "no samples"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(testbed, tmp_path, arguments, cause):
    output = testbed(*arguments, *["--out", "r"], status=2)
    assert cause in output and output.count("error:") == 1
    assert not (tmp_path / "r").exists()


def test_expect_decides_the_exit_status(testbed):
    model = ("run", "--backend", "model", "--set", "steps=500", "--set")
    testbed(*model, "expect={mse: {max: 0.1}}")
    assert "mean_power of b is 150" in testbed(*model, "expect={mean_power: {max: 140}}", status=1)


def test_version(testbed):
    assert testbed("--version") == f"af-testbed {package.__version__}\n"
