"""Whatever happens to the plan, the files' names and the state, a run gives a backfill's rows or exit 2."""

import gzip
import itertools
import random
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from harness import START, assert_same, summary
from naive import HOUR, random_log
from plan_changes import BASE, CHANGES, all_keys, changed, differing_keys

from peekproof.pipeline import Plan, UserError, analyze, load_plan
from peekproof.pipeline.state import appending, checkpoint, checksums

SEEDS = 10
ROUNDS = 6


def rich_log(seed):
    """With a column for whatever the changes name."""
    log = random_log(seed, visitors=300).drop_duplicates().sort_values("timestamp")
    chance, number = np.random.default_rng(seed), log.visitor.str[1:].astype(int)
    is_late = log.variant.notna() & (log.timestamp >= START + 13 * HOUR) & (number % 2 == 0)
    log = log.assign(
        experiment=log.experiment.mask(is_late, "z"),
        sent=log.timestamp + HOUR,
        country=np.array(["US", "US", "FR"])[number % 3],
        shop="east",
        sku=chance.choice(list("pqrs"), len(log)),
        price=chance.integers(1, 9, len(log)),
        login="u" + log.visitor,
        account=number // 3,
        arm=np.array(["control", "b"])[number // 2 % 2],
    )
    # Rows that only w takes for exposures, and that any other plan ignores.
    visits = log.sample(40, random_state=seed).assign(variant=None, event=None, event_id=None)
    return pd.concat([log, visits]).sort_values("timestamp", kind="stable")


class History:
    def __init__(self, folder, seed):
        self.folder, self.chance, self.names = folder, random.Random(seed), itertools.count()
        self.plan, self.log = tomllib.loads(BASE), rich_log(seed)
        (folder / "logs").mkdir()
        assigned = self.log[self.log.experiment == "x"].drop_duplicates("visitor")
        assigned[["visitor", "experiment", "variant", "country"]].to_csv(folder / "assigned.csv", index=False)
        self.until = START
        self.deliver(2, "a-first")
        self.deliver(2, "b-first")

    def name(self, ending=".csv"):
        return self.folder / f"logs/{self.chance.choice('abc')}{next(self.names)}{ending}"

    def deliver(self, hours, name=None):
        self.until += hours * HOUR
        rows, self.log = self.log[self.log.timestamp < self.until], self.log[self.log.timestamp >= self.until]
        rows.to_csv(self.folder / f"logs/{name}.csv" if name else self.name(), index=False)

    def rename(self):
        if paths := [path for path in sorted(self.folder.glob("logs/*.csv")) if "first" not in path.name]:
            path, packs = self.chance.choice(paths), self.chance.random() < 0.5
            self.name(".gz" if packs else ".csv").write_bytes(
                (gzip.compress if packs else bytes)(path.read_bytes())
            )
            path.unlink()

    def back_up(self):
        shutil.rmtree(self.folder / "backup", ignore_errors=True)
        for name in ("state", "out"):
            shutil.copytree(self.folder / name, self.folder / "backup" / name)

    def restore(self):
        for name in self.chance.choice([["state", "out"], ["state", "out"], ["state"], ["out"]]):
            if self.chance.random() < 0.4:
                shutil.rmtree(self.folder / name)
            shutil.copytree(self.folder / "backup" / name, self.folder / name, dirs_exist_ok=True)

    def damage(self):
        path = self.chance.choice([path for path, data in sorted(self.stored().items()) if data])
        data, how = bytearray(path.read_bytes()), self.chance.random()
        at = self.chance.randrange(len(data))
        data[at] ^= 1 << self.chance.randrange(8)
        path.write_bytes(data if how < 0.7 else data[:at])
        if how > 0.9:
            path.unlink()

    def stored(self):
        paths = (path for name in ("out", "state") for path in (self.folder / name).rglob("*"))
        return {path: path.read_bytes() for path in paths if path.is_file() and "refused" not in path.name}

    def changed(self, change):
        """NOW is before the closed windows end, among the open ones, or beyond the log."""
        now = self.until + self.chance.choice([-7, -4, -4, -2, -2, 0, 1]) * HOUR
        return changed(self.plan, change, now.isoformat(), f"m{next(self.names)}")

    def attempt(self, plan, *, mends=False, **options):
        """Whether the run is taken. Unless it first `mends` the output folder, a refusal changes nothing."""
        before = self.stored()
        try:
            shards = self.chance.choice([1, 1, 1, 3])
            analyze("logs", plan, output="out", state="state", shards=shards, **options)
        except UserError:
            assert mends or not before or self.stored() == before
            return False
        self.plan = plan
        analyze("logs", plan, output="whole", shards=1, complete=options.get("complete", False))
        self.assert_as_the_backfill()
        return True

    def assert_as_the_backfill(self):
        for name in ("results", "segments", "latest_early.csv"):
            found, expected = (rows_in(self.folder / each / name) for each in ("out", "whole"))
            assert len(found) == len(expected), name
            if len(expected):
                assert_same(found, expected.drop(columns="provisional", errors="ignore"), rtol=1e-7)
        found, expected = (summary(self.folder / each) for each in ("out", "whole"))
        assert found["rows_read"] == expected["rows_read"]
        for event, counts in expected["outcomes"].items():
            assert found["outcomes"][event]["credited"] == counts["credited"], event


def rows_in(path):
    if path.suffix:
        return pd.read_csv(path).rename(columns={"as_of": "window_end"})
    rows = pd.read_parquet(path) if any(path.glob("*.parquet")) else pd.DataFrame()
    return rows.sort_values([name for name in ("segment", "level") if name in rows])


def test_every_key_of_the_plan_has_a_change():
    base = tomllib.loads(BASE)
    plans = [load_plan(changed(base, change)) for change in CHANGES]
    differing = {key for plan in plans for key in differing_keys(load_plan(base), plan)}
    assert not {f"{section.__name__}.{key}" for section, key in all_keys(Plan) - differing}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_random_history_of_plans_names_backups_and_damage(seed, tmp_path, monkeypatch):
    """Between them, the seeds try every change."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("peekproof.pipeline.report.page.write_report", lambda _: None)
    # So that a small history has many files, and layers that are verified page by page.
    monkeypatch.setattr(appending, "FULL_ROWS", 60)
    monkeypatch.setattr(checkpoint, "_OWN_FILE", 200)
    monkeypatch.setattr(checksums, "_SMALL", 0)
    monkeypatch.setattr(checksums, "PAGE", 64)
    history = History(tmp_path, seed)
    chance, changes = history.chance, random.Random(seed // SEEDS).sample(CHANGES, len(CHANGES))
    changes = changes[seed % SEEDS :: SEEDS]
    assert history.attempt(history.changed(chance.choice(CHANGES))) or history.attempt(history.plan)
    history.back_up()
    for number in range(ROUNDS):
        history.deliver(3)
        is_current = False
        for change in changes[number::ROUNDS]:
            is_current |= history.attempt(history.changed(change))
        deed = chance.choice(
            [history.rename, history.back_up, history.restore, history.damage, history.damage]
        )
        deed()
        mends = deed != history.rename or not is_current
        assert history.attempt(history.plan, mends=mends) or history.attempt(history.plan, rebuild=True)
    history.deliver(99)
    assert history.attempt(history.plan, complete=True) or history.attempt(history.plan, rebuild=True)
