"""A followed folder whose files grow, move and break."""

import gzip
import itertools
import json
import tomllib

import pandas as pd
import pytest
from harness import CLOSING, assert_same, drop, finished, read_expected, results, running, summary, wait_for
from naive import PLAN, expected_rows, random_log

from peekproof.pipeline import load_plan
from peekproof.pipeline.live import source
from peekproof.pipeline.live.folder import FileFeed
from peekproof.pipeline.state.checkpoint import Checkpoint, Saved
from peekproof.pipeline.state.ledger import Ledger
from peekproof.transforms.steps.layout import Layout
from peekproof.transforms.steps.messages import Message
from peekproof.transforms.tables.instants import SECOND

KEYS = load_plan(tomllib.loads(PLAN))
TEXT = random_log(0).to_csv(index=False).encode()
LINES = TEXT.splitlines(True)


class Follower:
    def __init__(self, folder):
        self.feed, self.position, self.ledger = FileFeed([str(folder)], KEYS), {}, Ledger()
        self.clock = itertools.count(0, 2 * SECOND)

    def rows(self):
        """How many are read in two rounds, which is long enough for a file to have settled."""
        count = 0
        for now in itertools.islice(self.clock, 2):
            work = self.feed.begin(self.position, now)
            while work:
                for read in self.feed.read(self.position, work, -(2**62)):
                    count += read.tally["rows"]["read"]
                    self.ledger.add(read.ledger if isinstance(read, Message) else [])
        return count


def test_a_log_that_grows_and_is_rotated_is_read_once(logs):
    follower, cut = Follower(logs), len(b"".join(LINES[:101])) + 9
    (logs / "app.csv").write_bytes(TEXT[:cut])
    assert follower.rows() == 100
    assert "unfinished" in next(follower.ledger.warnings())
    (logs / "app.csv").write_bytes(b"".join(LINES[:201]))
    assert follower.rows() == 100
    (logs / "app.csv.1.gz").write_bytes(gzip.compress(b"".join(LINES[:251])))
    (logs / "app.csv").write_bytes(b"".join([LINES[0], *LINES[251:261]]))
    assert (follower.rows(), follower.rows(), [*follower.ledger.warnings()]) == (60, 0, [])


def test_a_corrupt_file_is_set_aside_until_it_changes(logs):
    follower = Follower(logs)
    (logs / "a.csv.gz").write_bytes(gzip.compress(TEXT)[:-200])
    (logs / "b.parquet").write_bytes(b"PAR1 and no more")
    drop(random_log(1).head(7), logs / "c.csv")
    assert (follower.rows(), follower.rows()) == (7, 0)
    assert ["Set aside" in warning for warning in follower.ledger.warnings()] == [True, True]
    (logs / "a.csv.gz").write_bytes(gzip.compress(TEXT))
    assert follower.rows() == len(LINES) - 1
    (logs / "b.parquet").unlink()
    assert follower.rows() == 0
    assert not [*follower.ledger.warnings()]


@pytest.fixture
def poll(logs, tmp_path, monkeypatch):
    """Gives the marks of one poll, that many seconds after the last."""
    checkpoint, now = Checkpoint.following(str(tmp_path), "run", Saved("run", 1)), [1_780_000_000 * SECOND]
    reader = source._Poll(FileFeed([str(logs)], KEYS, checkpoint), KEYS, Layout(1), checkpoint)
    cursor = source.Cursor.after(checkpoint.start)
    monkeypatch.setattr(source, "_now", lambda: now[0])

    def poll(seconds):
        now[0], cursor.publishing = now[0] + seconds * SECOND, False
        list(reader._read(cursor))
        return [Message.decode(element).mark for _, element in reader._mark(cursor)]

    return poll


def test_a_mark_does_not_grow_with_the_files(poll, logs):
    for number in range(60):
        (logs / f"{number}.csv").write_bytes(LINES[0] + LINES[number + 1])
    (mark,) = poll(0) + poll(2)
    position = json.loads(mark.position)
    assert position["entered"] == 60
    assert len(json.dumps(position | {"pace": None, "partitions": None})) < 250


def test_silence_and_a_folder_that_is_gone_are_told_apart(poll, logs):
    def health(marks):
        return [
            [key for key, since in json.loads(mark.position)["health"].items() if since] for mark in marks
        ]

    assert health(poll(0) + poll(3600)) == []
    assert health(poll(3 * 3600) + poll(60)) == [["quiet_since"]]
    logs.rmdir()
    assert health(poll(1) + poll(60))[-1] == ["unreachable_since"]


def test_the_time_that_a_folder_was_gone_closes_no_window(poll, logs):
    now = pd.Timestamp(source._now(), unit="us", tz="UTC")
    drop(CLOSING.assign(timestamp=now), logs / "0.csv")
    closed = [mark.through for mark in poll(0) + poll(2) + poll(4)][-1]
    logs.rename(away := logs.with_name("away"))
    poll(1)
    poll(24 * 3600)
    away.rename(logs)
    assert {mark.through for mark in poll(1) + poll(60)} == {closed}
    assert poll(24 * 3600)[-1].through > closed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["metrics", "ramp", "planned", "segments"])
def test_a_public_case_live(name, cases, logs, tmp_path):
    log, out = pd.read_csv(cases / name / "input.csv.gz", dtype=str), tmp_path / "out"
    early = log.timestamp < "2026-01-04"
    drop(log[early], logs / "0.csv")
    with running(logs, cases / name / "plan.toml", out, "--follow") as process:
        wait_for(out, process, lambda tallies: tallies["until"])
        drop(pd.concat([log[~early], CLOSING]), logs / "1.csv")
        wait_for(out, process, finished)
    assert_same(results(out), read_expected(cases / name / "expected.csv"), rtol=1e-6)


@pytest.mark.slow
def test_a_followed_folder_is_rebuilt_and_carries_on(logs, tmp_path):
    log, out, plan = random_log(0), tmp_path / "out", tmp_path / "plan.toml"
    plan.write_text(PLAN.replace('"3h"', '"1h"'))
    drop(log, logs / "0.csv")
    with running(logs, plan, out, "--follow") as process:
        wait_for(out, process, lambda tallies: tallies["until"])
    plan.write_text(PLAN)
    with running(logs, plan, out, "--follow", "--rebuild") as process:
        wait_for(out, process, lambda tallies: tallies["plan"]["window"] == "3h")
        drop(CLOSING, logs / "1.csv")
        wait_for(out, process, finished)
    assert_same(results(out), expected_rows(log))
    assert summary(out)["rows_read"] == len(log) + len(CLOSING)
