"""Whatever the files hold, a reader gives a result or an InputError."""

import io
import json
import tarfile
from contextlib import closing, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fc.receiver.receiver import Continuity
from hil.capture import journal
from hil.capture.recording import Recording
from testbed.errors import InputError
from testbed.experiment import load
from testbed.link.messages import Burst, Hello, Report, Steer, Trouble

STEER = Steer(0, 0, 5, 6, 0.0, 1.0, 0.25, 0.0, 0.0, (1.0, 0.0))
NOTES = [(0, Hello("a", {})), (1, Burst(0, 1, 2.0, -0.25)), (2, Trouble("radio", "x")), (3, STEER)]
OPENING = journal.opening(load(None))
FRAME = journal.encode(NOTES, Continuity.FLAGGED, 7)

edits = st.lists(
    st.tuples(st.integers(0, 10**6), st.integers(0, 9), st.binary(max_size=9)), max_size=4
)
values = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 3000) | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


def edited(data, changes):
    data = bytearray(data)
    for at, count, new in changes:
        at %= len(data) + 1
        data[at : at + count] = new
    return bytes(data)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "x.sigmf-data").write_bytes(bytes(4001))
    return folder


def entries(folder, data):
    (folder / "x.journal").write_bytes(data)
    return list(journal.Journal(folder / "x.journal"))


def test_a_journal_reads_back(folder):
    gap = journal.encode([], Continuity.RESTARTED, None)
    assert entries(folder, OPENING + FRAME + gap + FRAME[:-1]) == [
        (NOTES, Continuity.FLAGGED, 7),
        ([], Continuity.RESTARTED, None),
    ]


def test_a_newer_journal_is_named(folder):
    with pytest.raises(InputError, match="journal format 3"):
        entries(folder, OPENING.replace(b"journal\n\x02", b"journal\n\x03"))


@settings(max_examples=60)
@given(edits)
def test_a_damaged_journal_never_gives_wrong_notes(folder, changes):
    with suppress(InputError):
        read = entries(folder, edited(OPENING + FRAME * 20, changes))
        assert all(entry.notes == NOTES for entry in read)


@settings(max_examples=60)
@given(edits)
def test_nonsense_under_a_good_checksum(folder, changes):
    with suppress(InputError):
        for entry in entries(folder, OPENING + journal._block(edited(FRAME[8:], changes))):
            assert all(node < 4 for node, _ in entry.notes)


def between(low, high):
    return st.sampled_from([low, high]) | st.floats(low, high)


count, index = st.integers(0, 200) | st.just(2**53), between(-1e15, 1e15)
ratio, phase, cycles = between(0.99, 1.01), between(-1e6, 1e6), between(-0.5, 0.5)
epoch, gain = st.integers(0, 2), st.tuples(index, index)


@settings(max_examples=10)
@given(
    st.lists(
        st.builds(Report, epoch, count, index, ratio, phase, phase, gain, count)
        | st.builds(Burst, epoch, count, index, cycles)
        | st.builds(Steer, epoch, count, count, count, index, ratio, cycles, phase, phase, gain),
        min_size=1,
        max_size=6,
    )
)
def test_absurd_messages_do_not_crash_a_replay(calm, replay, folder, absurd):
    parts, path = [journal.opening(calm.experiment)], folder / "y.journal"
    for frame, entry in enumerate(journal.Journal(calm.folder / "capture.journal")):
        extra = [(0, message) for message in absurd] if frame == 50 else []
        parts.append(journal.encode(entry.notes + extra, *entry[1:]))
    path.write_bytes(b"".join(parts))
    for suffix in (".sigmf-meta", ".sigmf-data"):
        if not path.with_suffix(suffix).exists():
            path.with_suffix(suffix).write_bytes((calm.folder / f"capture{suffix}").read_bytes())
    with suppress(InputError):
        assert replay(path, "steps=900").steps == 900


def fields(*names):
    return st.dictionaries(st.sampled_from([f"core:{name}" for name in names]), values, max_size=2)


def read_all(path):
    with suppress(InputError), closing(Recording(path)) as recording:
        assert len(recording.read(0, 5000)) <= recording.length
        assert recording.skipped(100) >= 0


@settings(max_examples=100)
@given(
    fields("datatype", "sample_rate", "num_channels", "dataset", "offset", "trailing_bytes"),
    st.lists(fields("sample_start", "global_index", "header_bytes"), max_size=3),
    st.just([]) | edits,
)
def test_any_metadata(folder, whole, captures, changes):
    text = json.dumps({"global": {"core:datatype": "ci16_le"} | whole, "captures": captures})
    (folder / "x.sigmf-meta").write_bytes(edited(text.encode(), changes))
    read_all(folder / "x.sigmf-meta")


@settings(max_examples=60)
@given(st.sampled_from(["w", "w:gz", "w:xz"]), edits)
def test_any_archive(folder, mode, changes):
    packed = io.BytesIO()
    meta = b'{"global": {"core:datatype": "ci8"}}'
    with tarfile.open(fileobj=packed, mode=mode) as archive:
        for name, data in [("x.sigmf-meta", meta), ("x.sigmf-data", bytes(500))]:
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    (folder / "z.sigmf").write_bytes(edited(packed.getvalue()[:2048], changes))
    read_all(folder / "z.sigmf")
