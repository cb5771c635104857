import warnings

import hil

POLICY = """
from pathlib import Path

def gains(net, request):
    return [float(Path(__file__).with_name("gain.txt").read_text())] * len(net.channel)
"""


def test_a_resume_tells_a_program_how_many_results_it_keeps(tmp_path, capsys):
    (tmp_path / "from_a_file.py").write_text(POLICY)
    (tmp_path / "b.yaml").write_text(
        "{backend: model, steps: 40, nodes: [{name: a}], policy: {kind: 'from_a_file:gains'}}"
    )

    def sweep(gain, seeds):
        (tmp_path / "gain.txt").write_text(gain)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = hil.run_sweep(
                tmp_path / "b.yaml",
                {"process.alpha": [0.9]},
                seeds=seeds,
                workers=1,
                out=tmp_path / "out",
            )
        return result, [str(x.message) for x in said if "are kept" in str(x.message)]

    first, said = sweep("1", 2)
    assert first.resumed == 0 and not said
    second, (text,) = sweep("2", 3)
    assert second.resumed == 2 and second.rows[:2] == first.rows
    assert text.startswith("2 of 3 results are kept") and "from_a_file:gains" in text
    assert "resuming: 2 of 3" in capsys.readouterr().err
