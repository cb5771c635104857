import pytest

from rigs import lab as labs


@pytest.fixture(scope="module")
def lab(libiio, tmp_path_factory):
    """Virtual Plutos, of which node a's is on a host and node b's is local."""
    changes = ["node_count=2", "steps=null", "nodes.*.distance=1"]
    with labs.lab(tmp_path_factory.mktemp("lab"), changes, {"a": ()}) as lab:
        yield lab
    assert "Traceback" not in lab.hosts["a"].log.read_text()
