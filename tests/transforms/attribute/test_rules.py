"""Filters, aliases, duplicates and every kind of metric, held against a loop over the rows."""

import tomllib
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from harness import START, assert_same, drop, results, run

from peekproof.pipeline import analyze

HOUR = pd.Timedelta("1h")
PLAN = """
window = "4h"
conversion_window = "6h"
lateness = "1h"
segments = ["country"]
[input]
where = { agent = { not = ["bot", "probe"] } }
exposure = { page = { starts_with = "/cart" } }
[columns]
alias = "account"
[experiments.own]
variant = "flag"
exposure = { variant = ["control", "b"] }
[metrics]
any = { type = "binary", event = ["cart", "buy"] }
large = { type = "count", event = "buy", where = { value = { at_least = 2, below = 8 }, country = "US" } }
items = { type = "sum", event = "buy", value = "quantity", cap = 5 }
net = { type = "sum", event = "buy", minus = "refund" }
sessions = { type = "distinct", event = ["open", "cart"], value = "session", conversion_window = "9h" }
later = { type = "binary", event = "open", after = "3h" }
path = { type = "funnel", steps = ["open", "cart", "buy"], conversion_window = "9h" }
twice = { type = "funnel", steps = ["buy", "buy"], after = "1h" }
recent = { type = "count", event = "open", start = 2026-01-01T09:00:00Z }
adjusted = { type = "distinct", event = "open", value = "session", after = "1h", cuped = "5h" }
"""


def shop(seed, visitors=120):
    """Times lie on a coarse grid, so ties and boundaries are common."""
    random, rows = np.random.default_rng(seed), []
    for visitor in range(visitors):
        arrival, arm = random.integers(18), random.choice(["control", "b"])
        for number in range(random.integers(2, 22)):
            # Two people share each account, and never link it at the same instant.
            time = START + (arrival + random.integers(-3, 10)) * HOUR + visitor % 2 * HOUR / 2
            event = random.choice(["open", "cart", "buy", "refund", None], p=[0.3, 0.2, 0.3, 0.1, 0.1])
            exposes, known = random.random() < 0.3, random.random() < 0.7
            row = {
                "timestamp": time,
                "visitor": f"v{visitor}" if known else None,
                "account": f"a{visitor // 2}" if not known or random.random() < 0.3 else None,
                "event_id": f"e{visitor}-{number}",
                "event": event,
                "experiment": random.choice(["x", "y"]),
                "variant": arm if exposes else None,
                "flag": random.choice([arm, "off", None]),
                "page": random.choice(["/cart/1", "/home", None], p=[0.7, 0.2, 0.1]),
                "agent": random.choice(["browser", "bot", None], p=[0.7, 0.1, 0.2]),
                "country": random.choice(["US", "DE", None]),
                "session": random.choice(["s1", "s2", "s3", None]),
                "value": float(random.integers(-3, 10)),
                "quantity": random.choice([1, 2, 4, np.nan]),
            }
            rows += [row, row | {"experiment": "x"}] if random.random() < 0.2 else [row]
    return pd.DataFrame(rows).sample(frac=1, random_state=seed).reset_index(drop=True)


def identified(log):
    rows = [
        row for row in log.astype(object).where(log.notna(), None).to_dict("records") if row["agent"] != "bot"
    ]
    links = [row for row in rows if row["visitor"] and row["account"]]
    for row in rows:
        before = [
            it for it in links if it["account"] == row["account"] and it["timestamp"] <= row["timestamp"]
        ]
        last = max(before, key=lambda it: it["timestamp"])["visitor"] if before else row["account"]
        yield row | {"visitor": row["visitor"] or last}


def values(outcomes, exposed):
    def within(names, first=0, last=6):
        found = [
            it
            for it in outcomes
            if it["event"] in names and first <= (it["timestamp"] - exposed) / HOUR <= last
        ]
        return sorted(found, key=lambda it: it["timestamp"])

    def path(steps, since=exposed):
        for step in steps:
            if not (times := [it["timestamp"] for it in within([step], 0, 9) if it["timestamp"] >= since]):
                return 0
            since = times[0]
        return 1

    buys = within(["buy"])
    return {
        "any": bool(within(["cart", "buy"])),
        "large": sum(2 <= it["value"] < 8 and it["country"] == "US" for it in buys),
        "items": min(5, sum(it["quantity"] or 0 for it in buys)),
        "net": sum(it["value"] for it in buys) - sum(abs(it["value"]) for it in within(["refund"])),
        "sessions": len({it["session"] for it in within(["open", "cart"], 0, 9)} - {None}),
        "later": bool(within(["open"], 3)),
        "path": path(["open", "cart", "buy"]),
        "twice": len(within(["buy"], 1)) >= 2,
        "recent": len(within(["open"])) if exposed >= START + 9 * HOUR else None,
        "adjusted": len({it["session"] for it in within(["open"], 1)} - {None}),
        "before": len({it["session"] for it in within(["open"], -5, -0.1)} - {None}),
    }


def by_visitor(log):
    exposures, outcomes = defaultdict(list), defaultdict(dict)
    for row in identified(log):
        outcomes[row["visitor"]][row["event_id"]] = row
        if (row["page"] or "").startswith("/cart"):
            for experiment, arm in [(row["experiment"], row["variant"]), ("own", row["flag"])]:
                if arm in ("control", "b"):
                    exposures[row["visitor"], experiment].append(
                        (row["timestamp"], arm, row["country"] or "")
                    )
    for (visitor, experiment), seen in exposures.items():
        firsts = [each for each in seen if each[0] == min(seen)[0]]
        if len({arm for _, arm, _ in firsts}) == 1:
            time, arm, country = max(firsts)
            place = {"experiment": experiment, "arm": arm, "level": country or "(none)"}
            yield place | values(outcomes[visitor].values(), time)


@pytest.mark.parametrize("seed", range(3))
def test_a_backfill_matches_the_loop(seed):
    log = shop(seed)
    found, people = analyze(log, tomllib.loads(PLAN), complete=True, shards=3), pd.DataFrame(by_visitor(log))
    assert len(found.latest) == 30
    assert len(found.segments) == 90
    for row in [*found.latest.to_pylist(), *found.segments.to_pylist()]:
        own = people[
            (people.experiment == row["experiment"]) & (people.level == row.get("level", people.level))
        ]
        value, treated = own[row["metric"]].astype(float), own.arm == "b"
        assert (row["n_control"], row["n_variant"]) == (value[~treated].count(), value[treated].count())
        if row["metric"] == "adjusted":
            effect = np.linalg.lstsq(np.column_stack([treated, own.before, np.ones(len(own))]), value)[0][0]
            assert row["effect"] == pytest.approx(effect), row
        else:
            means = [value[~treated].mean(), value[treated].mean()]
            assert [row["mean_control"], row["mean_variant"]] == pytest.approx(means), row


@pytest.mark.slow
def test_scheduled_runs_with_changing_shards_give_a_backfills_rows(logs, tmp_path):
    log, out = shop(5), tmp_path / "out"
    for at, (_, rows) in enumerate(log.groupby(log.timestamp.dt.floor("7h"))):
        drop(rows, logs / f"{at}.csv")
        shards = str([2, 9, 9, 4, 1, 12][at])
        assert run(logs, PLAN, out, "--state", str(tmp_path / "state"), "--shards", shards) == 0
    assert run(logs, PLAN, out, "--state", str(tmp_path / "state"), "--complete") == 0
    assert run(logs, PLAN, tmp_path / "whole", "--complete") == 0
    assert_same(results(out), results(tmp_path / "whole"))
    for level in ("US", "(none)"):
        assert_same(
            *(
                pd.read_parquet(tmp_path / name / "segments").query(f"level == {level!r}")
                for name in ("out", "whole")
            )
        )


def test_a_distinct_count_stops_at_its_limit_and_says_so():
    log = pd.DataFrame(
        {"timestamp": START, "visitor": "a", "variant": "b", "event": "open", "page": range(10_050)}
    )
    found = analyze(
        log, {"metrics": {"n": {"type": "distinct", "event": "open", "value": "page"}}}, complete=True
    )
    assert found.latest["mean_variant"].to_pylist() == [10_000]
    assert any("stops at 10,000" in warning for warning in found.summary["warnings"])


def test_an_assigned_visitor_takes_a_level_from_their_first_event(tmp_path):
    (tmp_path / "arms.csv").write_text("visitor,variant,country\n1,b,\n2,b,FR\n")
    times = START + np.array([0, 0, 1, 0]) * HOUR
    log = pd.DataFrame(
        {"timestamp": times, "visitor": [1, 1, 1, 2], "event": "open", "country": ["DE", "ES", "US", "US"]}
    )
    plan = {"segments": ["country"], "input": {"assignments": str(tmp_path / "arms.csv")}}
    found = analyze(log, plan | {"metrics": {"n": {"type": "count", "event": "open"}}}, complete=True)
    assert found.segments.to_pandas().set_index("level").mean_variant.to_dict() == {"ES": 3, "FR": 1}
