"""`find_source` only decides: none of these addresses is dialled."""

import json

import pytest

from hil.runs.watch.source import find_source
from testbed.errors import InputError
from testbed.experiment import load
from testbed.experiment.schema import DEFAULT_FEED
from testbed.link.access import make_keys
from testbed.recording.writer import create_run

ELSEWHERE = "tcp://lab.invalid:5556"


def run_with_feed(folder, address, *changes):
    create_run(load(None, changes), folder)
    event = {"time": None, "kind": "feed", "node": None, "text": address}
    (folder / "events.jsonl").write_text(json.dumps(event))
    return str(folder)


def test_the_default_and_a_missing_source(tmp_path):
    assert find_source(None).address() == DEFAULT_FEED
    assert find_source(str(tmp_path)).address() is None  # a run may yet begin there
    with pytest.raises(InputError, match="does not exist"):
        find_source(str(tmp_path / "typo"))


def test_another_host_needs_keys_or_an_opt_out(tmp_path):
    with pytest.raises(InputError, match="--insecure"):
        find_source(ELSEWHERE)
    assert find_source(ELSEWHERE, insecure=True).address() == ELSEWHERE
    make_keys(tmp_path / "keys", [])
    file = tmp_path / "lab.yaml"
    file.write_text(f"nodes: [{{name: a}}]\nfc: {{feed: '{ELSEWHERE}'}}\nsecurity: {{keys: keys}}")
    source = find_source(str(file))
    assert source == find_source(ELSEWHERE, tmp_path / "keys")
    assert source.keys.secret == (tmp_path / "keys/watch.key_secret").read_bytes().strip()


def test_a_run_directory_leads_only_to_loopback(tmp_path):
    everywhere = run_with_feed(tmp_path / "a", "tcp://0.0.0.0:7001")
    assert find_source(everywhere).address() == "tcp://127.0.0.1:7001"
    away = run_with_feed(tmp_path / "b", ELSEWHERE, "security.insecure=true")
    with pytest.raises(InputError, match="not a loopback address"):
        find_source(away, insecure=True).address()
    locked = run_with_feed(tmp_path / "c", "tcp://127.0.0.1:7001", "security.keys=keys")
    with pytest.raises(InputError, match="--keys"):
        find_source(locked).address()
