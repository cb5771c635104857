"""Whatever the files hold, a reader gives a result or an InputError."""

import io
import json
import shutil
import tarfile
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from fc.receiver.receiver import Continuity
from hil.runs.capture import journal
from hil.runs.capture.recording import Recording
from testbed.errors import InputError
from testbed.experiment import load
from testbed.link.messages import Burst, Hello, Report, Steer, Trouble
from testbed.payload import Prediction

STEER = Steer(0, 0, 5, 6, 0.0, 1.0, 0.25, 0.0, 0.0, (1.0, 0.0))
NOTES = [(0, Hello("a", {})), (1, Burst(0, 1, 2.0, -0.25)), (2, Trouble("radio", "x")), (3, STEER)]
OPENING = journal.opening(load(None))
FRAME = journal.encode(NOTES, Continuity.FLAGGED, 7)

places = st.integers(0, 10**6)
one_byte = st.tuples(places, st.just(1), st.binary(min_size=1, max_size=1))
splices = st.tuples(places, st.integers(0, 9), st.binary(max_size=9))
edits = one_byte.map(lambda edit: [edit]) | st.lists(splices, max_size=4)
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


def fuzz(check, *strategies):
    """`check` may raise InputError, but enough examples must get as far as its assertions."""
    passed = []

    @settings(max_examples=30)
    @given(st.tuples(*strategies))
    def attempt(arguments):
        try:
            check(*arguments)
        except InputError:
            reject()  # Hypothesis then draws another example in its place.
        passed.append(arguments)

    attempt()
    assert len(passed) >= 10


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


def test_a_damaged_journal_never_gives_wrong_notes(folder):
    def check(changes):
        """Whatever is read before the damage is found must be right too."""
        (folder / "x.journal").write_bytes(edited(OPENING + FRAME * 20, changes))
        frames = iter(journal.Journal(folder / "x.journal"))
        assert next(frames, (NOTES,))[0] == NOTES
        with suppress(InputError):
            assert all(entry.notes == NOTES for entry in frames)

    fuzz(check, edits)


def test_nonsense_under_a_good_checksum(folder):
    def check(changes):
        (entry,) = entries(folder, OPENING + journal._block(edited(FRAME[8:], changes)))
        assert all(node < 4 for node, _ in entry.notes)

    fuzz(check, edits)


def between(low, high):
    return st.sampled_from([low, high]) | st.floats(low, high)


count, index = st.integers(0, 200) | st.just(2**53), between(-1e15, 1e15)
ratio, phase, cycles = between(0.99, 1.01), between(-1e6, 1e6), between(-0.5, 0.5)
epoch, gain, size = st.integers(0, 2), st.tuples(index, index), between(0.0, 1e15)
alpha = st.tuples(between(-1.0, 1.0), st.just(0.0))
prediction = st.none() | st.builds(Prediction, count, gain, size, alpha, size)
lead, missing = count | st.just(-(2**53)), st.lists(count, max_size=2).map(tuple)
last_fields = st.none() | count, st.none() | size, missing, prediction
ABSURD = {
    "Report": st.builds(Report, epoch, count, index, ratio, phase, phase, gain, lead, *last_fields),
    "Burst": st.builds(Burst, epoch, count, index, cycles),
    "Steer": st.builds(
        Steer, epoch, count, count, st.none(), index, ratio, cycles, phase, phase, gain, prediction
    ),
}


@pytest.fixture(scope="module")
def with_messages(calm, folder):
    """Gives the calm capture with more messages of node 0, some frames after step 0."""
    frames, path = list(journal.Journal(calm.folder / "capture.journal")), folder / "y.journal"
    step_0 = next(x.first_frame for _, x in frames[-1].notes if isinstance(x, Steer))
    for suffix in (".sigmf-meta", ".sigmf-data"):
        shutil.copy(calm.folder / f"capture{suffix}", path.with_suffix(suffix))

    def write(messages, shift=0):
        """Each command names the capture's own step 0, moved by `shift` frames."""
        extra = [
            (0, replace(x, first_frame=step_0 + shift) if isinstance(x, Steer) else x)
            for x in messages
        ]
        parts = [
            journal.encode(entry.notes + extra * (frame == step_0 + 5), *entry[1:])
            for frame, entry in enumerate(frames)
        ]
        path.write_bytes(journal.opening(calm.experiment) + b"".join(parts))
        return path

    return write


@pytest.mark.parametrize("kind", ABSURD)
@settings(max_examples=10)
@given(data=st.data())
def test_absurd_messages_do_not_crash_a_replay(with_messages, replay, kind, data):
    """Each of them is valid on the wire, so the replay may refuse none."""
    absurd = [
        data.draw(ABSURD[kind]),
        *data.draw(st.lists(st.one_of(*ABSURD.values()), max_size=5)),
    ]
    run = replay(with_messages(absurd), "steps=900")
    assert run.steps == 900
    assert np.isfinite(run.estimate).all() and (run.expected_mse > 0).all()


def test_a_command_that_moves_step_0_is_refused(with_messages, replay):
    with pytest.raises(InputError, match="moves step 0"):
        replay(with_messages([STEER], shift=1))


def fields(*names):
    """Most values are counts, as nearly any other is refused at once."""
    keys = st.sampled_from([f"core:{name}" for name in names])
    return st.dictionaries(keys, st.integers(0, 3000), max_size=2) | st.dictionaries(
        keys, values, max_size=1
    )


def read_all(path):
    with closing(Recording(path)) as recording:
        assert len(recording.read(0, 5000)) <= recording.length
        assert recording.skipped(100) >= 0


def test_any_metadata(folder):
    def check(whole, captures, changes):
        text = json.dumps({"global": {"core:datatype": "ci16_le"} | whole, "captures": captures})
        (folder / "x.sigmf-meta").write_bytes(edited(text.encode(), changes))
        read_all(folder / "x.sigmf-meta")

    fuzz(
        check,
        fields("datatype", "sample_rate", "num_channels", "dataset", "offset", "trailing_bytes"),
        st.lists(fields("sample_start", "global_index", "header_bytes"), max_size=3),
        st.booleans().flatmap(lambda damaged: edits if damaged else st.just([])),
    )


@pytest.mark.parametrize("first", [0, 1, 1000])
def test_a_gap_is_found_wherever_the_global_index_begins(save, first):
    segments = [
        {"core:sample_start": 1000, "core:global_index": first},
        {"core:sample_start": 1040, "core:global_index": first + 340},
    ]
    with closing(Recording(save(bytes(800), captures=segments, offset=1000))) as recording:
        assert (recording.skipped(39), recording.skipped(40)) == (0, 300)


def test_any_archive(folder):
    def check(mode, changes):
        packed = io.BytesIO()
        meta = b'{"global": {"core:datatype": "ci8"}}'
        with tarfile.open(fileobj=packed, mode=mode) as archive:
            for name, data in [("x.sigmf-meta", meta), ("x.sigmf-data", bytes(500))]:
                member = tarfile.TarInfo(name)
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))
        (folder / "z.sigmf").write_bytes(edited(packed.getvalue()[:2048], changes))
        read_all(folder / "z.sigmf")

    fuzz(check, st.sampled_from(["w", "w:gz", "w:xz"]), edits)
