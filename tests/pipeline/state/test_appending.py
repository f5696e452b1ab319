"""Stage 6 over many steps: the files stay few, and readers and sinks see each row once."""

import tomllib

import pandas as pd
import pyarrow as pa
import pytest
from harness import START, rejected, results
from naive import HOUR, PLAN

from peekproof.pipeline import UserError, load_plan, storage
from peekproof.pipeline.job.write import Output
from peekproof.pipeline.state import appending
from peekproof.pipeline.state.checkpoint import Checkpoint, Saved
from peekproof.transforms.check.events import REJECTED
from peekproof.transforms.check.roles import UNSEEN
from peekproof.transforms.steps.marks import Mark
from peekproof.transforms.steps.messages import Addressed, Message
from peekproof.transforms.steps.parcels import encode
from peekproof.transforms.tables.results import RESULTS

OPEN = 3  # windows


class Memory:
    """A sink."""

    def __init__(self, name):
        self.name, self.rows, self.received = name, {}, 0

    def __str__(self):
        return self.name

    def write(self, batches):
        for row in (row for batch in batches for row in batch.to_pylist()):
            self.rows[row["window_end"], row["variant"]] = row["provisional"]
            self.received += 1

    def remove(self, batches):
        for row in (row for batch in batches for row in batch.to_pylist()):
            self.rows.pop((row["window_end"], row["variant"]), None)

    def for_segments(self):
        return None


def parcel(hours, variants, *, provisional):
    names = {"experiment": "x", "metric": "bought", "n_control": 1, "n_variant": 1}
    rows = [names | {"window_end": START + hour * HOUR, "variant": it} for hour in hours for it in variants]
    return Addressed(0, provisional, encode({"results": pa.Table.from_pylist(rows, RESULTS)}))


def take_step(folder, step, sinks=()):
    """It closes one window and redoes the next three. The variant `c` is only ever in the last."""
    run = "0" * 32
    checkpoint = Checkpoint.following(str(folder / "state"), run, Saved(run, 1))
    output = Output(str(folder / "out"), load_plan(tomllib.loads(PLAN)), UNSEEN, run, sinks, checkpoint)
    parcels = [
        parcel([step], "ab", provisional=False),
        parcel(range(step + 1, step + 1 + OPEN), "ab", provisional=True),
        parcel([step + OPEN], "c", provisional=True),
    ]
    bad = {
        name: pa.Table.from_pylist([{"text": f"{name} {step}"}], REJECTED)
        for name in ("rejected", "provisional")
    }
    output.close(0, b"begun", Message(step, Mark(0), parcels, [encode(bad)]), Mark(0))


def shown(folder):
    rows = results(folder / "out")
    assert not rows.duplicated(["window_end", "variant"]).any()
    return dict(zip(zip(rows.window_end, rows.variant, strict=True), rows.provisional, strict=True))


def test_many_steps_leave_few_files_with_each_row_once_at_every_moment(tmp_path, monkeypatch):
    monkeypatch.setattr(appending, "FULL_ROWS", 8)
    monkeypatch.setattr(appending, "FULL_BYTES", 500)
    take_step(tmp_path, 1)

    def watched(change):
        def change_and_look(*arguments):
            change(*arguments)
            if "/out/results" in arguments[-1]:
                published = {(START + hour * HOUR, it) for hour in range(1, step + OPEN) for it in "ab"}
                assert published <= shown(tmp_path).keys()

        return change_and_look

    for name in ("copy", "delete"):
        monkeypatch.setattr(storage, name, watched(getattr(storage, name)))
    for step in range(2, 21):
        take_step(tmp_path, step)
    rows = results(tmp_path / "out")
    assert (len(rows), rows.provisional.sum()) == (2 * 23 + 1, 2 * OPEN + 1)
    assert rows.query("variant == 'a'").window_end.tolist() == list(
        pd.date_range(START + HOUR, periods=23, freq="h")
    )
    texts = [row["text"] for row in rejected(tmp_path / "out")]
    assert texts == [*(f"rejected {step}" for step in range(1, 21)), "provisional 20"]
    assert [len(list((tmp_path / "out" / name).iterdir())) for name in ("results", "rejected")] == [4, 3]


def test_a_sink_gets_what_is_new_and_one_that_joins_or_returns_gets_what_it_missed(tmp_path):
    always, joins, returns = map(Memory, ["always", "joins", "returns"])
    for step, sinks in enumerate(
        [[always, returns], [always, returns], [always], [always, joins, returns]], 1
    ):
        take_step(tmp_path, step, sinks)
    assert always.received == 4 * (2 + 2 * OPEN + 1)
    assert always.rows == joins.rows == shown(tmp_path)
    assert returns.rows.items() >= shown(tmp_path).items()


def test_a_changed_file_is_not_added_to(tmp_path):
    take_step(tmp_path, 1)
    (path,) = (tmp_path / "out/results").iterdir()
    results(tmp_path / "out").head(1).to_parquet(path)
    with pytest.raises(UserError, match="damaged"):
        take_step(tmp_path, 2)
