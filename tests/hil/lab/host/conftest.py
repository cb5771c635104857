import pytest

from rigs import lab as labs

SENSOR = """
def level():
    if not level.__dict__.setdefault("told", False):
        level.told = True
        print("the probe is warm")
    return 0.5

class Echo:
    def __init__(self, name):
        pass

    def __call__(self, message):
        import ctypes
        ctypes.PyDLL(None).sleep(int(message["seconds"]))  # This holds the GIL.
        return {"end": message["model"][-3000:]}
"""
LIMITS = (
    "--max-tx-gain=-8.1",
    "--band=860MHz..928MHz",
    "--sensor=probe:level",
    "--program=probe:Echo",
)


@pytest.fixture(scope="module")
def lab(libiio, tmp_path_factory):
    """Nodes a and b have a host each, which outlasts the module's tests. Node c is local."""
    folder = tmp_path_factory.mktemp("lab")
    (folder / "probe.py").write_text(SENSOR)
    (folder / "secret.py").write_text("open('imported', 'w')\nlevel = float\n")
    with labs.lab(folder, ["nodes.d=null", "steps=1500"], {"a": LIMITS, "b": ()}) as lab:
        yield lab
    for host in lab.hosts.values():
        assert host.process.returncode == 0 and "Traceback" not in host.log.read_text()
    assert not {"a", "b"} & set(lab.transmitting()) and not (folder / "imported").exists()
