"""Each doubt is raised by its flaw and not by what only looks like it, and the same in every mode."""

import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from harness import CLOSING, START, drop, finished, run, running, summary, wait_for

from peekproof.pipeline import analyze, load_plan
from peekproof.pipeline.doubts import Examiner, examine
from peekproof.pipeline.readers.rules import Overrides
from peekproof.transforms.check import flaws
from peekproof.transforms.check.reader import Origin
from peekproof.transforms.check.roles import Present
from peekproof.transforms.check.rows import check
from peekproof.transforms.tables.instants import FOREVER

SECOND, HOUR, DAY = map(pd.Timedelta, ("1s", "1h", "1D"))
PLAN = 'window = "6h"\n[metrics.spend]\ntype = "sum"\nevent = "buy"\n'
N = 3000
LATE = np.arange(N) >= N // 2


@pytest.fixture
def random():
    return np.random.default_rng(0)


def exposures(experiment, treated, delay=0 * SECOND, **columns):
    """Visitors arrive evenly over four days."""
    number = np.arange(len(treated))
    time = START + pd.to_timedelta(number * (4 * 86400 // len(number)) + 7, "s") + delay
    arm = np.where(treated, "b", "control") if treated.dtype == bool else treated
    visitors = [f"v{n}" for n in number]
    return pd.DataFrame(
        {"timestamp": time, "visitor": visitors, "experiment": experiment, "variant": arm, **columns}
    )


def orders(exposed, delay=HOUR, **columns):
    rows = exposed[["timestamp", "visitor"]].assign(event="buy", value=10.0, **columns)
    return rows.assign(timestamp=rows.timestamp + delay)


def coin(random, share=0.5, size=N):
    return random.random(size) < share


def examined(*files, plan=PLAN):
    """Each file is a list of frames."""
    texts = [pd.concat(frames, ignore_index=True).astype("string") for frames in files]
    tables = [pa.Table.from_pandas(text).cast(pa.schema(dict.fromkeys(text, pa.string()))) for text in texts]
    samples = [
        SimpleNamespace(name=f"{n}.csv", table=it, overrides=Overrides()) for n, it in enumerate(tables)
    ]
    return examine(samples, load_plan(tomllib.loads(plan)))


def kinds(*frames, plan=PLAN):
    found = examined(frames, plan=plan).doubts
    return {name: [doubt.kind for doubt in doubts] for name, doubts in found.items() if doubts}


def sentence(*frames, plan=PLAN):
    (doubt,) = examined(frames, plan=plan).doubts["x"]
    return doubt.sentence


def test_a_shared_coin_links_both_experiments_and_no_third(random):
    first = coin(random)
    log = exposures("x", first), exposures("y", ~first, HOUR), exposures("z", coin(random), -HOUR)
    assert kinds(*log) == {"x": ["linked_arms"], "y": ["linked_arms"]}
    said = re.search(r"100.0% of the (\d+) in 'b' here are in 'control' there, and 0.0%", sentence(*log))
    assert int(said[1]) == pytest.approx(first.sum() / 2, rel=0.1)


def test_a_shared_coin_is_found_through_ramps_and_among_three_arms(random):
    lot = random.random(N)
    three = np.array(["control", "b", "c"])[(lot * 3).astype(int)]
    assert kinds(exposures("x", lot < np.where(LATE, 0.5, 0.1)), exposures("y", three)).keys() == {"x", "y"}


@pytest.mark.parametrize("delay", [0 * SECOND, HOUR])
def test_two_ramps_are_not_linked(delay, random):
    first, second = (coin(random, np.where(LATE, 0.9, 0.1)) for _ in range(2))
    assert np.corrcoef(first, second)[0, 1] > 0.6
    assert kinds(exposures("x", first), exposures("y", second, delay)) == {}


@pytest.mark.parametrize("reach_of_control", [0, 0.2])
def test_an_experiment_behind_one_arm_of_another_is_not_linked(reach_of_control, random):
    first = coin(random)
    behind = exposures("y", coin(random), HOUR)[first | coin(random, reach_of_control)]
    assert kinds(exposures("x", first), behind) == {}


def test_exclusive_layers_are_not_linked_though_they_share_a_coin(random):
    arm, layer = coin(random), coin(random)
    assert kinds(exposures("x", arm)[layer], exposures("y", arm)[~layer]) == {}


def test_an_experiment_that_has_ended_links_to_none_that_begins_later(random):
    arm = coin(random)
    log = exposures("x", arm), exposures("y", arm, 9 * DAY)
    assert kinds(*log).keys() == {"x", "y"}
    assert kinds(*log, plan=PLAN + "[experiments.x]\nend = 2026-01-06\n") == {}


def late_exposures(random):
    arm = coin(random)
    seen = exposures("x", arm)
    return seen.assign(timestamp=seen.timestamp + arm * 4 * SECOND), orders(seen[::10], 2 * SECOND)


def test_an_arm_that_logs_its_exposure_late_is_out_of_balance(random):
    seen, bought = late_exposures(random)
    share = seen.visitor[seen.variant == "b"].isin(bought.visitor).mean()
    assert f"{share:.2%} of 'b' had a 'buy' event, and 0.00% of the rest" in sentence(seen, bought)


def test_a_negative_after_mends_a_late_exposure_only_if_every_metric_has_it(random):
    log, mended = late_exposures(random), PLAN + 'after = "-10s"\n'
    assert kinds(*log, plan=mended) == {}
    assert kinds(*log, plan=mended + '[metrics.n]\ntype = "count"\nevent = "buy"') == {"x": ["imbalance"]}
    assert "up to 1 s before it" in sentence(*log, plan=PLAN + 'after = "-1s"')


@pytest.mark.parametrize("lift", [1, 1.3])
def test_a_covariate_that_differs_is_out_of_balance_and_an_outlier_is_not(lift, random):
    arm = coin(random)
    tenure = random.gamma(4, np.where(arm, lift, 1))
    tenure[np.argmax(arm)] = 1e5
    found = examined(
        [exposures("x", arm, tenure=tenure)], plan=PLAN + '[adjust]\nnumbers = ["tenure"]'
    ).doubts["x"]
    said = f"averages {tenure[arm].mean():.4g} in 'b', and {tenure[~arm].mean():.4g} in the rest"
    assert [said in doubt.sentence for doubt in found] == [True] * (lift > 1)


@pytest.mark.parametrize(("seconds", "doubted"), [(-601, False), (-600, True), (-1, True), (0, False)])
def test_only_the_ten_minutes_before_exposure_count(seconds, doubted, random):
    seen = exposures("x", coin(random))
    assert bool(kinds(seen, orders(seen[seen.variant == "b"][::5], seconds * SECOND))) == doubted


def test_a_ramp_while_visitors_change_is_in_balance(random):
    seen = exposures("x", coin(random, np.where(LATE, 0.5, 0.05)))
    assert kinds(seen, orders(seen[coin(random, np.where(LATE, 0.6, 0.05))], -SECOND)) == {}


def tangled(random):
    """Six experiments, of which 0 and 1 share a coin, 1 ends early and 2 logs late."""
    arms = [coin(random) for _ in range(5)]
    seen = [
        exposures(str(n), arm, pd.to_timedelta(random.integers(-30, 30, N), "h"))[coin(random, 0.7)]
        for n, arm in enumerate([arms[0], *arms])
    ]
    log = pd.concat([*seen, orders(seen[2][seen[2].variant == "b"][::8], -500 * SECOND)], ignore_index=True)
    return log, PLAN + "[experiments.1]\nend = 2026-01-03\n"


def test_steps_give_a_backfills_sentences(random):
    log, plan = tangled(random)
    plan = load_plan(tomllib.loads(plan))
    rows = check(pa.Table.from_pandas(log), plan, Present(), Origin("", np.arange(len(log)))).rows

    def findings(*steps):
        examiner = Examiner(plan, Present())
        for at, through in enumerate(steps):
            known = examiner.fold({} if at else {"rows": rows}, through)
        return {name: flaws.findings(known, name) for name in known.experiments}

    whole = findings(FOREVER)
    assert [[doubt.kind for doubt in flaws.doubts(each)] for each in whole.values()] == [
        *[["linked_arms"]] * 2,
        ["imbalance"],
        *[[]] * 3,
    ]
    assert {
        each[kind].status for each in list(whole.values())[3:] for kind in ("linked_arms", "imbalance")
    } == {"passed"}
    steps = [(START + hours * HOUR).value // 1000 for hours in (5, 5.5, 30, 49, 80, 80.1, 110)]
    assert findings(*steps, FOREVER) == whole


def by_experiment(output, *keys):
    return {name: [facts[key] for key in keys] for name, facts in summary(output)["experiments"].items()}


@pytest.mark.slow
def test_scheduled_runs_with_changing_shards_give_a_backfills_doubts(random, logs, tmp_path):
    log, plan = tangled(random)
    state = ["--state", str(tmp_path / "state")]
    for at, (_, rows) in enumerate(log.groupby(log.timestamp.dt.floor("1D"))):
        drop(rows, logs / f"{at}.csv")
        assert run(logs, plan, tmp_path / "out", *state, "--shards", str([2, 9, 4][at % 3])) == 0
    assert run(logs, plan, tmp_path / "whole") == 0
    assert by_experiment(tmp_path / "out", "doubts", "checks") == by_experiment(
        tmp_path / "whole", "doubts", "checks"
    )
    assert summary(tmp_path / "out")["experiments"]["1"]["checks"]["failed"] == ["linked_arms"]


@pytest.mark.services
def test_a_live_run_gives_a_backfills_doubts(random, logs, tmp_path):
    log, plan = tangled(random)
    (tmp_path / "plan.toml").write_text(plan)
    drop(pd.concat([log, CLOSING]), logs / "0.csv")
    with running(logs, tmp_path / "plan.toml", tmp_path / "out", "--follow") as process:
        wait_for(tmp_path / "out", process, finished)
    assert run(logs, plan, tmp_path / "whole", "--complete") == 0
    assert by_experiment(tmp_path / "out", "doubts") == by_experiment(tmp_path / "whole", "doubts")
    assert summary(tmp_path / "out")["experiments"]["2"]["checks"]["failed"] == ["imbalance"]


def accounts(random, count=100):
    account = random.integers(count, size=N)
    return exposures(
        "x", coin(random, size=count)[account], account=account, team=account * 3 + np.arange(N) % 3
    )


def test_arms_that_go_by_account_name_the_coarsest_column(random):
    seen = accounts(random).assign(
        country=random.integers(30, size=N), bucket=lambda rows: rows.account, url=lambda rows: rows.account
    )
    assert [(unit.column, unit.values) for unit in examined([seen]).units] == [
        ("account", 100),
        ("team", 300),
    ]
    assert 'Set cluster = "account"' in sentence(seen)
    assert kinds(seen, plan=PLAN + '[columns]\ncluster = "account"') == {}
    assert kinds(seen, plan=PLAN + '[columns]\ncluster = "team"') == {"x": ["unit"]}


def test_a_unit_needs_ten_values_and_survives_strays_and_a_placeholder(random):
    assert kinds(accounts(random, 9).drop(columns="team")) == {}
    assert kinds(accounts(random, 10).drop(columns="team")) == {"x": ["unit"]}
    seen = accounts(random).drop(columns="team").astype({"account": str})
    seen.loc[coin(random, 0.02), "variant"] = "b"
    seen.loc[coin(random, 0.5), "account"] = "unknown"
    assert kinds(seen) == {"x": ["unit"]}


def test_an_uneven_split_or_a_column_that_names_the_arms_is_no_unit(random):
    assert kinds(exposures("x", coin(random, 0.01), pair=np.arange(N) // 2)) == {}
    arm = random.integers(12, size=N)
    assert kinds(exposures("x", arm.astype(str), creative=arm)) == {}


@pytest.mark.parametrize(("tied", "gap", "share"), [(31, 1, 31 / N), (30, 1, None), (900, 0, None)])
def test_first_rows_that_differ_are_doubted_above_one_percent(tied, gap, share, random):
    seen = exposures("x", coin(random), y=1.0)
    later = seen.assign(timestamp=seen.timestamp + HOUR, y=5.0)
    found = examined(
        [seen, seen[:tied].assign(y=1.0 + gap), later], plan='[metrics.y]\ntype = "mean"\ncolumn = "y"'
    )
    assert found.several_rows.get("x") == share
    assert [doubt.kind for doubt in found.doubts["x"]] == ["several_rows"] * bool(share)


def test_orders_that_are_sent_again_are_copies_unless_the_plan_catches_them(random):
    seen = exposures("x", coin(random))
    bought = orders(seen[::10], orderId=np.arange(300), event_id=np.arange(300))
    again = bought[::10].assign(timestamp=bought.timestamp + HOUR)
    assert "30 of 330 'buy' events in a sample" in sentence(
        seen, bought, again.assign(event_id=-again.event_id - 1)
    )
    assert kinds(seen, bought, again) == {}
    once = PLAN + '[input]\nonce_per = { buy = "orderId" }'
    assert kinds(seen, bought, again.assign(event_id=None), plan=once) == {}


@pytest.mark.parametrize(
    ("first", "second"), [({"sku": 1}, {"sku": 2}), ({}, {"value": 3.0}), ({"order_id": 0},) * 2]
)
def test_items_of_an_order_and_placeholders_are_no_copies(first, second, random):
    seen = exposures("x", coin(random))
    bought = orders(seen[::10], order_id=np.arange(300))
    assert kinds(seen, bought.assign(**first), bought[::2].assign(**second)) == {}


def test_files_that_share_rows_are_named_unless_ids_catch_them(random):
    seen = exposures("x", coin(random))
    bought = orders(seen[::10])
    (doubt,) = examined([seen, bought[:160]], [bought[150:]]).doubts["x"]
    assert "'0.csv' and '1.csv' share at least 10 outcomes" in doubt.sentence
    bought["event_id"] = np.arange(300)
    assert examined([seen, bought[:160]], [bought[150:]]).doubts["x"] == []


def test_a_doubled_stretch_is_found_without_its_files_but_stray_twins_are_not(random):
    seen = exposures("x", coin(random))
    bought = orders(seen[::3])
    assert "For a stretch from about 2026-01-01T10:35:07Z" in sentence(seen, bought, bought[100:130])
    assert kinds(seen, bought, bought[::3]) == {}
    dated = bought.assign(timestamp=bought.timestamp.dt.ceil("1D"))
    assert kinds(seen, dated, dated[100:130]) == {}
    assert kinds(*(rows.drop(columns="timestamp") for rows in (seen, bought, bought))) == {}


@pytest.mark.parametrize(
    ("arms", "step", "said"),
    [
        (["b", "control"], 10, "rejected rows could be 10.0% of the 'buy' events"),
        (["b"], 20, "visitors with a rejected row are in 'b'"),
        (["b", "control"], 40, None),
    ],
)
def test_lines_that_cannot_be_parsed(arms, step, said, random, logs, tmp_path):
    seen = exposures("x", coin(random))
    bought = orders(seen[::3])
    broken = bought[seen.variant[::3].isin(arms)].index[::step]
    bought["event"] = np.where(bought.index.isin(broken), "buy@", "buy")
    (logs / "a.csv").write_text(pd.concat([seen, bought]).to_csv(index=False).replace("@", ",1,2"))
    assert run(logs, PLAN + "[input]\nmax_rejected = 0.05", tmp_path / "out", "--complete") == 0
    facts = summary(tmp_path / "out")["experiments"]["x"]
    assert [said in doubt["sentence"] for doubt in facts["doubts"]] == [True] * bool(said)
    assert ("lost_rows" in facts["checks"]["passed"]) == (not said)


@pytest.mark.slow
def test_doubts_outlast_their_run_and_an_overlap_with_an_earlier_run_is_found(random, logs, tmp_path):
    seen = accounts(random)
    bought = orders(seen[::3])
    for name, rows, failed in [
        ("a", pd.concat([seen, bought[:900]]), {"unit"}),
        ("b", bought[800:-1], {"unit", "copies"}),
        ("c", bought[-1:], {"unit", "copies"}),
    ]:
        drop(rows, logs / f"{name}.csv")
        assert run(logs, PLAN, tmp_path / "out", "--state", str(tmp_path / "state")) == 0
        assert {doubt["kind"] for doubt in summary(tmp_path / "out")["experiments"]["x"]["doubts"]} == failed


@pytest.mark.parametrize("keys", ['[columns]\nalias = "user"', '[columns]\ncluster = "user"'])
def test_rejected_rows_reach_their_visitors_through_every_stage(keys, random):
    seen = exposures("x", coin(random), user=[f"u{n}" for n in range(N)])
    log = pd.concat(
        [seen, orders(seen), orders(seen[seen.variant == "b"][:20], user=seen.user).assign(timestamp=pd.NaT)]
    )
    plan = PLAN + keys + "\n[input]\nmerge_logins = true" * ("alias" in keys)
    (doubt,) = analyze(log, tomllib.loads(plan), shards=3).summary["experiments"]["x"]["doubts"]
    assert "20 of 20 visitors with a rejected row are in 'b'" in doubt["sentence"]


def test_rejected_exposures_of_one_arm_are_doubted(random):
    seen = exposures("x", coin(random))
    seen.loc[seen[seen.variant == "b"].index[:20], "visitor"] = None
    assert "20 of 20 rejected exposures are in 'b'" in sentence(seen)
