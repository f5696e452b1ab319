"""Whatever happens to the files and the runs, the end is a backfill's rows, or exit 2 and no change."""

import gzip
import itertools
import random

import pandas as pd
import pytest
from harness import assert_same, results, run, summary
from naive import RICH, random_log

from peekproof.pipeline import storage
from peekproof.pipeline.state import changes, checkpoint, contents

# No row may be dropped as late, so the rows are a backfill's or the run is refused.
PLAN = f'lateness = "2h"\n{RICH}\n[input]\nmax_rejected = 0.0\n'


class History:
    def __init__(self, folder, seed):
        self.folder, self.logs, self.chance, self.names = (
            folder,
            folder / "logs",
            random.Random(seed),
            itertools.count(),
        )
        self.logs.mkdir()
        # Without ids, a row that is read twice is counted twice.
        log = (
            random_log(seed, visitors=220).drop_duplicates().drop(columns="event_id").sort_values("timestamp")
        )
        self.header, *self.lines = log.to_csv(index=False).encode().splitlines(True)
        self.withheld, self.open, self.rest = [], None, b""

    def take(self):
        count = self.chance.randint(20, 90)
        taken, self.lines = self.lines[:count], self.lines[count:]
        return b"".join(taken)

    def name(self, ending=".csv"):
        return self.logs / f"{self.chance.choice('abc')}{next(self.names)}{ending}"

    def finished_file(self):
        return self.chance.choice(
            [path for path in sorted(self.logs.iterdir()) if path != self.open] or [None]
        )

    def deliver(self):
        if rows := self.take():
            self.name().write_bytes(self.header + rows)

    def withhold(self):
        self.withheld += filter(None, [self.take()])

    def deliver_late(self):
        if self.withheld:
            self.name().write_bytes(self.header + self.withheld.pop())

    def grow(self):
        data = self.rest + self.take()
        cut = len(data) - self.chance.choice([0, 25]) if self.lines else len(data)
        if data and not self.open:
            self.open = self.name()
            self.open.write_bytes(self.header)
        if data:
            with self.open.open("ab") as file:
                file.write(data[:cut])
        self.rest = data[cut:]

    def rotate(self):
        if self.open:
            with self.open.open("ab") as file:
                file.write(self.rest)
            self.open.rename(self.name())
            self.open.write_bytes(self.header)
            self.rest = b""

    def move(self):
        if path := self.finished_file():
            path.rename(self.name(path.suffix))

    def pack(self):
        if (path := self.finished_file()) and path.suffix == ".csv":
            self.name(".gz").write_bytes(gzip.compress(path.read_bytes()))
            path.unlink()

    def redeliver(self):
        if path := self.finished_file():
            self.name(path.suffix).write_bytes(path.read_bytes())

    def run(self, *options):
        arguments = ["--state", str(self.folder / "state"), "--shards", str(self.chance.choice([2, 2, 5]))]
        return run(self.logs, PLAN, self.folder / "out", *arguments, *options)

    def kill(self, monkeypatch, *options):
        """The run dies before one of its writes or deletions."""
        left = itertools.count(self.chance.randint(-24, 0))

        def mortal(function):
            return lambda *arguments: function(*arguments) if next(left) < 0 else 1 / 0

        with monkeypatch.context() as patch:
            for name in ("create", "delete"):
                patch.setattr(storage, name, mortal(getattr(storage, name)))
            self.run(*options)

    def published(self):
        paths = (
            path for name in ("out", "state") for path in (self.folder / name).rglob("*") if path.is_file()
        )
        return {path: path.read_bytes() for path in paths if "refused" not in path.name}

    def settle(self, capsys, *options, undisturbed=True):
        before = self.published()
        capsys.readouterr()
        if code := self.run(*options):
            assert "are late" in capsys.readouterr().err
            assert code == 2
            assert not (undisturbed and before) or self.published() == before
            assert self.run("--rebuild", *options) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_a_random_history(seed, tmp_path, monkeypatch, capsys):
    if seed % 2:  # so that small files take the paths of large ones
        for module in (contents, changes):
            monkeypatch.setattr(module, "HEAD", 256)
    monkeypatch.setattr(checkpoint, "_OWN_FILE", 200)
    history = History(tmp_path, seed)
    history.deliver()
    deeds = ["deliver", "withhold", "deliver_late", "grow", "grow", "rotate", "move", "pack", "redeliver"]
    while history.lines:
        for deed in history.chance.choices(deeds, k=4):
            getattr(history, deed)()
        options = ["--rebuild"] if history.chance.random() < 0.15 else []
        if killed := history.chance.random() < 0.4:
            history.kill(monkeypatch, *options)
        history.settle(capsys, *([] if killed else options), undisturbed=not killed)
    history.grow()
    while history.withheld:
        history.deliver_late()
    history.settle(capsys, "--complete")

    log = random_log(seed, visitors=220).drop_duplicates().drop(columns="event_id")
    log.to_parquet(tmp_path / "log.parquet")
    assert run(tmp_path / "log.parquet", PLAN, tmp_path / "whole", "--complete") == 0
    assert_same(results(tmp_path / "out"), results(tmp_path / "whole"))
    assert summary(tmp_path / "out")["rows_read"] == len(log)
    assert summary(tmp_path / "out")["outcomes"] == summary(tmp_path / "whole")["outcomes"]
    assert not pd.read_parquet(tmp_path / "out/results").provisional.any()
