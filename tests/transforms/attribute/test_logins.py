"""`merge_logins` and `once_per`, on single people's stories and against a loop over random rows."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from harness import CLOSING, START, assert_same, drop, finished, results, run, running, wait_for

from peekproof.pipeline import analyze, load_plan
from peekproof.transforms.errors import UserError

HOUR = pd.Timedelta("1h")
PLAN = """
name = "e"
window = "6h"
conversion_window = "20h"
lateness = "1h"
[input]
merge_logins = true
once_per = { buy = "order" }
[columns]
visitor = "device"
alias = "person"
[metrics]
revenue = { type = "sum", event = "buy" }
items = { type = "count", event = "item" }
"""
# Each step is what happens, on which device, and who is logged in. Every story has one visitor who buys.
STORIES = {
    "login after exposure": "see d -, login d u, buy - u",
    "second login": "see d -, login d u, login e u, see e u, buy e u",
    "exposed while logged in": "see - u, login e u, see - u, buy - u",
    "returning on a new device": "login d u, see e -, buy e u",
    "bought after logging out": "see d u, buy d -",
    "a shared device": "see d u, buy d w, buy e u",
    "the device in the person's column": "see - d, login d u, login e u, see - u, buy - u",
    "one id in both columns": "see d d, login d u, buy u u",
}


def test_a_person_stays_one_visitor_and_keeps_their_order():
    rows = []
    for name, story in STORIES.items():
        for hour, step in enumerate(story.split(", ")):
            event, *ids = step.split()
            device, person = (None if one == "-" else name + one for one in ids)
            arm = "b" if event == "see" else None
            rows.append((START + hour * HOUR, device, person, name, arm, event, 5, f"order {hour}"))
    names = ["timestamp", "device", "person", "experiment", "variant", "event", "value", "order"]
    latest = analyze(pd.DataFrame(rows, columns=names), tomllib.loads(PLAN), complete=True, shards=3).latest
    revenue = [row for row in latest.to_pylist() if row["metric"] == "revenue"]
    found = {row["experiment"]: (row["n_variant"], row["mean_variant"]) for row in revenue}
    assert found == dict.fromkeys(STORIES, (1, 5))


def households(seed, size=1500):
    """Each has three devices and two people. Some messages are delivered twice."""
    random = np.random.default_rng(seed)
    home = random.integers(80, size=size)
    event = random.choice(["see", "buy", "item", None], size)
    ids = random.choice(["device", "person", "both"], size, p=[0.6, 0.15, 0.25])

    def owned(prefix, count):
        return pd.Series([f"{prefix}{one}-{random.integers(count)}" for one in home])

    log = pd.DataFrame(
        {
            "timestamp": START + pd.to_timedelta(random.choice(72 * 60, size, replace=False), "min"),
            "device": owned("d", 3).where(ids != "person"),
            "person": owned("p", 2).where(ids != "device"),
            "event_id": [f"m{n}" for n in range(size)],
            "event": event,
            "variant": np.where(event == "see", np.where(home % 2, "b", "control"), None),
            "order": owned("o", 2).where(random.random(size) < 0.8),
            "value": random.integers(1, 50, size),
        }
    )
    return pd.concat([log, log.sample(frac=0.2, random_state=seed)], ignore_index=True)


def by_visitor(log):
    log = log.drop_duplicates("event_id").sort_values("timestamp")
    logged_in, visitor_of, visitors, orders = {}, {}, {}, set()
    for row in log.astype(object).where(log.notna(), None).itertuples():
        if row.device and row.person:
            if row.device in visitors and row.device not in logged_in:
                visitor_of[row.person] = row.device
            logged_in[row.device] = row.person
        person = row.person or logged_in.get(row.device)
        visitor = visitor_of.get(person, person) or row.device
        if row.variant:
            visitors.setdefault(visitor, {"arm": row.variant, "at": row.timestamp, "revenue": 0, "items": 0})
        if row.event == "buy" and row.order:
            if (visitor, row.order) in orders:
                continue
            orders.add((visitor, row.order))
        if visitor in visitors and row.timestamp - visitors[visitor]["at"] <= 20 * HOUR:
            visitors[visitor]["revenue"] += row.value * (row.event == "buy")
            visitors[visitor]["items"] += row.event == "item"
    return pd.DataFrame(visitors.values())


@pytest.mark.parametrize("seed", range(2))
def test_a_backfill_matches_the_loop(seed):
    log = households(seed)
    latest = analyze(log, tomllib.loads(PLAN), complete=True, shards=3).latest.to_pylist()
    assert len(latest) == 2
    for row in latest:
        arms = by_visitor(log).groupby("arm")[row["metric"]]
        assert [row["n_variant"], row["n_control"]] == arms.size().tolist()
        assert [row["mean_variant"], row["mean_control"]] == pytest.approx(arms.mean().tolist())


@pytest.mark.slow
def test_scheduled_runs_with_changing_shards_give_a_backfills_rows(logs, tmp_path):
    log, out, state = households(5), tmp_path / "out", str(tmp_path / "state")
    for at, (_, rows) in enumerate(log.groupby(log.timestamp.dt.floor("12h"))):
        drop(rows, logs / f"{at}.csv")
        assert run(logs, PLAN, out, "--state", state, "--shards", str([2, 9, 9, 4, 1, 12][at])) == 0
    assert run(logs, PLAN, out, "--state", state, "--complete") == 0
    assert run(logs, PLAN, tmp_path / "whole", "--complete") == 0
    assert_same(results(out), results(tmp_path / "whole"))


@pytest.mark.services
def test_a_live_run_gives_a_backfills_rows(logs, tmp_path):
    plan, out = tmp_path / "plan.toml", tmp_path / "out"
    plan.write_text(PLAN)
    drop(pd.concat([households(6), CLOSING.rename(columns={"visitor": "device"})]), logs / "0.csv")
    with running(logs, plan, out, "--follow") as process:
        wait_for(out, process, finished)
    assert run(logs, plan, tmp_path / "whole", "--complete") == 0
    assert_same(results(out), results(tmp_path / "whole"))


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ('alias = "person"', "", "as `alias`"),
        ("[input]", '[input]\nassignments = "a.csv"', "remove one"),
        ("{ buy =", "{ buys =", "no metric reads the event 'buys'"),
    ],
)
def test_a_key_that_could_do_nothing_is_refused(old, new, cure):
    with pytest.raises(UserError, match=cure):
        load_plan(tomllib.loads(PLAN.replace(old, new)))
