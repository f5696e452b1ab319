"""The source and its readers as an engine runs them: apart, with nothing between them but elements."""

import pickle
import shutil
import tomllib
from dataclasses import replace

import pytest
from harness import drop
from naive import PLAN, random_log

from peekproof.pipeline import load_plan
from peekproof.pipeline.live import source
from peekproof.pipeline.live.cursor import Cursor
from peekproof.pipeline.live.folder import FileFeed
from peekproof.pipeline.live.readers import Readers
from peekproof.pipeline.state.checkpoint import Checkpoint, Saved
from peekproof.pipeline.state.manifest import write_saved
from peekproof.transforms.steps.layout import Layout
from peekproof.transforms.steps.messages import Message
from peekproof.transforms.tables.instants import SECOND

KEYS = load_plan(tomllib.loads(PLAN))


class Stream:
    def __init__(self, logs, state, monkeypatch):
        self.checkpoint = Checkpoint.following(str(state), "a" * 32, Saved("run", 1))
        parts = FileFeed([str(logs)], KEYS, self.checkpoint), KEYS, Layout(1, readers=3), self.checkpoint
        self.source, self.readers = source._Poll(*parts), pickle.loads(pickle.dumps(Readers(*parts)))
        self.cursor = Cursor.after(self.checkpoint.start).encode()
        self.now = 1_780_000_000 * SECOND
        monkeypatch.setattr(source, "_now", lambda: self.now)

    def poll(self):
        self.now += 2 * SECOND
        cursor = Cursor.decode(self.cursor)
        elements = [*self.source._read(cursor), *self.source._mark(cursor)]
        self.cursor = cursor.encode()
        return elements

    def work(self, elements):
        return [Message.decode(data) for element in elements for _, data in self.readers.work(element)]


@pytest.fixture
def stream(logs, tmp_path, monkeypatch):
    for day in range(6):
        drop(random_log(day).head(200), logs / f"{day}.csv")
    return Stream(logs, tmp_path / "state", monkeypatch)


def rows(messages):
    return sum(message.tally["rows"]["read"] for message in messages)


def test_each_reader_has_a_share_and_the_step_waits_for_the_last(stream):
    assignments = stream.poll() + stream.poll()
    counts = [rows(stream.work([each])) for each in assignments[:-1]]
    assert stream.poll() + stream.poll() + stream.poll() == []
    counts.append(rows(stream.work(assignments[-1:])))
    assert (len(counts), sum(counts), max(counts) <= 600) == (3, 1200, True)

    notes, last = stream.work(stream.poll())
    assert [entry[0][-5:] for entry in notes.ledger] == [f"{day}.csv" for day in range(6)]
    assert (rows([notes, last]), bool(last.mark)) == (0, True)


def test_a_repeated_bundle_gives_the_same_rows_or_fails(stream, logs):
    first, *_ = stream.poll() + stream.poll()
    assert rows(stream.work([first])) == rows(stream.work([first])) > 0
    (logs / "0.csv").unlink()
    with pytest.raises(RuntimeError, match="other rows when read again"):
        stream.work([first])


def test_a_share_that_was_reported_unreadable_stays_unread(stream, logs):
    first, *_ = stream.poll() + stream.poll()
    for file in list(logs.iterdir()):
        file.rename(logs.parent / file.name)
    assert rows(stream.work([first])) == 0
    for file in logs.parent.glob("*.csv"):
        file.rename(logs / file.name)
    assert rows(stream.work([first])) == 0


@pytest.mark.parametrize("copied", [False, True])
def test_a_log_that_is_rotated_before_its_reader_comes_is_read_once(stream, logs, copied):
    if copied:
        shutil.copy(logs / "0.csv", logs / "copy.csv")
    assignments = stream.poll() + stream.poll()
    (logs / "0.csv").rename(logs / "old.csv")
    drop(random_log(9).head(300), logs / "0.csv")
    messages = stream.work(assignments)
    for _ in range(8):
        messages += stream.work(stream.poll())
    assert rows(messages) == 1200 + 300


def test_a_source_that_is_restored_waits_for_no_report_of_a_saved_step(stream):
    assert stream.poll() + stream.poll()
    write_saved(stream.checkpoint.folder, replace(stream.checkpoint.start, step=1))
    stream.poll()
    cursor = Cursor.decode(stream.cursor)
    assert (cursor.awaited, cursor.step > 1) == ([], True)
