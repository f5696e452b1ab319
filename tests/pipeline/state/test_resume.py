"""What a scheduled run does when the plan, or a file's name, is not what it was."""

import gzip
import json
import tomllib

import pandas as pd
import pytest
from harness import assert_same, drop, results, run, running, summary, wait_for

from peekproof.pipeline import Plan, UserError
from peekproof.pipeline.state import resume
from peekproof.pipeline.state.manifest import Saved, read_saved
from peekproof.transforms.plan import Experiment

slow = pytest.mark.slow


def metric(name, day, **keys):
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    return f"[metrics.{name}]\nstart = 2026-01-{day:02}\n{lines}"


def was_read_again(shop):
    return read_saved(str(shop.state)).first > 1


def test_a_later_plan_is_held_against_the_one_that_the_open_rows_were_made_with(shop):
    shop.deliver(1, 2, 3, 4, 5)
    assert shop.run() == 0
    shop.plan += metric("later", 7, type="sum", event="tip") + metric("tips", 4, type="count", event="tip")
    assert shop.run() == 0
    assert not was_read_again(shop)
    # The plan before this one reads the tips' values too, but no saved row has them.
    shop.plan += metric("sooner", 4, type="sum", event="tip")
    assert shop.run("--complete") == 0
    assert was_read_again(shop)
    shop.assert_as_a_backfill("--complete")


@slow
def test_a_metric_on_a_new_column_carries_on_without_the_old_files(shop):
    shop.deliver(1)
    assert shop.run() == 0
    shop.plan += metric("us", 2, type="count", event="buy") + 'where.country = "US"\n'
    assert shop.run() == 0
    shop.deliver(2)
    old = (shop.logs / "1.csv").rename(shop.logs.with_name("1.csv"))
    assert shop.run("--complete") == 0
    old.rename(shop.logs / "1.csv")
    shop.assert_as_a_backfill("--complete")


@slow
def test_rows_that_were_ignored_count_as_read(shop):
    shop.deliver(1)
    shop.rows(3).assign(variant=None, event=None, arm=shop.rows(3).variant).to_csv(shop.logs / "arms.csv")
    assert shop.run() == 0
    shop.plan += '[experiments.own]\nvariant = "arm"\nstart = 2026-01-03\n'
    assert shop.run("--complete") == 0
    assert "own" in set(results(shop.out).experiment)
    shop.assert_as_a_backfill("--complete")


@slow
def test_a_live_run_reads_again_for_an_experiment_that_only_the_open_window_has(shop, tmp_path):
    shop.deliver(1, 2)
    drop(shop.rows(3).assign(experiment="f"), shop.logs / "3.csv")
    for day, more in [(3, ""), (5, '[experiments.f]\nexposure = { country = "FR" }\n')]:
        (tmp_path / "plan.toml").write_text(shop.plan + more)
        with running(shop.logs, tmp_path / "plan.toml", shop.out, "--follow", "--shards", "1") as process:
            wait_for(shop.out, process, lambda it, day=day: (it["closed"] or "") >= f"2026-01-0{day}")
        shop.deliver(4, 5)
    # The rebuild's provisional row may still be there, since the stop can come before the first live step.
    rows = results(shop.out).query("experiment == 'f' and not provisional")
    assert rows[["n_control", "n_variant"]].to_numpy().tolist() == [[24, 24]]


class LaterExperiment(Experiment):
    novel: int = 0


class LaterPlan(Plan):
    novel: int = 0
    experiments: dict[str, LaterExperiment] = {}  # noqa: RUF012


def test_a_key_that_nothing_here_knows_is_safe(shop):
    def plan(before="", after=""):
        return LaterPlan.model_validate(tomllib.loads(before + shop.plan + after))

    saved = Saved("", 1, closed=0, summary={"experiments": {"e": {}}})
    added = metric("tips", 9, type="count", event="tip")
    resume.check_past(saved, plan(), plan(after=added))
    for old, new in [
        (plan(), plan("novel = 1\n")),
        (plan(), plan(after="[experiments.e]\nnovel = 1")),
        (plan("novel = 1\n"), plan("novel = 1\n", added)),
    ]:
        with pytest.raises(UserError, match="novel"):
            resume.check_past(saved, old, new)
    waiting = resume._Waiting(0, set())
    assert resume._suits(plan(), plan(after="[experiments.f]\nfamily = 'own'"), waiting)
    assert resume._suits(plan(), plan(after=added), waiting)
    assert not resume._suits(plan(), plan(after=added + 'by_age = "1h"'), waiting)
    assert not resume._suits(plan(), plan(after="[experiments.f]\nnovel = 1"), waiting)


def test_the_order_of_dates_is_remembered(shop, capsys):
    def deliver(day, form):
        rows = shop.rows(day)
        rows.assign(timestamp=rows.timestamp.dt.strftime(form)).to_csv(shop.logs / f"{day}.csv")

    for day in (31, 32):
        deliver(day, "%d/%m/%Y %H:%M")
        assert shop.run() == 0
    assert summary(shop.out)["latest"].startswith("2026-02-01")
    before = shop.stored()
    deliver(45, "%m/%d/%Y %H:%M")
    assert shop.run() == 2
    shop.plan += '[input]\ndate_order = "mdy"'
    assert shop.run() == 2
    both, contradicted = capsys.readouterr().err.splitlines()
    assert "The input has both" in both
    assert "'input.date_order' has changed" in contradicted
    assert shop.stored() == before


def test_a_late_link_is_late(shop, capsys):
    shop.plan += '[columns]\nalias = "login"'
    pd.concat(map(shop.rows, range(1, 6))).assign(login=None).to_csv(shop.logs / "0.csv")
    assert shop.run() == 0
    links = shop.rows(1).assign(variant=None, event=None, login="someone")
    pd.concat([links[:20], shop.rows(6)]).to_csv(shop.logs / "1.csv")
    assert shop.run() == 2
    assert "20 of 200 new rows are late" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("entry", "new_name", "is_taken"),
    [
        ('match = "*.csv"\nset.experiment = "e"', "day=1/1.csv.gz", True),
        ('match = "*.csv"\nset.experiment = "other"', "1.csv.gz", False),
        pytest.param('match = "*.gz"\nset.value = 1', "1.csv.gz", False, marks=slow),
        pytest.param('match = "*.csv*"\nset.value = 1', "event_id=1/1.csv.gz", False, marks=slow),
    ],
)
def test_a_file_that_leaves_its_entry_is_never_counted_twice(entry, new_name, is_taken, shop, capsys):
    shop.plan += f"[[input.files]]\n{entry}"
    shop.deliver(1, 2)
    assert shop.run() == 0
    before = shop.stored()
    (shop.logs / new_name).parent.mkdir(exist_ok=True)
    (shop.logs / new_name).write_bytes(gzip.compress((shop.logs / "1.csv").read_bytes()))
    (shop.logs / "1.csv").unlink()
    assert shop.run("--complete") == (0 if is_taken else 2)
    if not is_taken:
        assert "1.csv, and would give other rows" in capsys.readouterr().err
        assert shop.stored() == before
        assert shop.run("--complete", "--rebuild") == 0
    assert summary(shop.out)["rows_read"] == 360
    assert run(shop.logs, shop.plan, shop.out.with_name("whole"), "--complete") == 0
    assert_same(results(shop.out), results(shop.out.with_name("whole")))
