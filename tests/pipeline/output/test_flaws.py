"""Logs with ordinary flaws give the right rows, a warning that names the flaw, or a refusal."""

import gzip
import tomllib

import numpy as np
import pandas as pd
import pytest
from harness import START, assert_same, drop, rejected, results, run, summary

from peekproof.pipeline import UserError, analyze

HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
PLAN = 'window = "1d"\n[metrics.spend]\ntype = "sum"\nevent = "buy"\n'
VISITORS = np.arange(1200)
EXPOSURES = pd.DataFrame(
    {
        "timestamp": START + VISITORS * DAY / 300 + HOUR / 7,
        "visitor": [f"v{n}" for n in VISITORS],
        "experiment": "x",
        "variant": np.where(VISITORS % 2, "b", "control"),
    }
)
ORDERS = EXPOSURES[::5][["timestamp", "visitor"]].assign(event="buy", value=10.0)
ORDERS["timestamp"] += HOUR / 6
LOG = pd.concat([EXPOSURES, ORDERS], ignore_index=True)


def analysed(*parts, keys="", **options):
    log = pd.concat(parts, ignore_index=True)
    return analyze(log, tomllib.loads(PLAN + keys), **{"complete": True, "shards": 2} | options)


@pytest.fixture(scope="module")
def clean():
    found = analysed(LOG)
    assert (found.summary["warnings"], found.summary["outcomes"]) == (
        [],
        {"buy": {"seen": 240, "credited": 240}},
    )
    return found.history.to_pandas()


@pytest.mark.parametrize(
    ("orders", "credited", "said"),
    [
        (
            ORDERS.assign(visitor=ORDERS.visitor.str.upper()),
            0,
            "match no exposed visitor. Exposures have ids like 'v0'",
        ),
        (ORDERS.assign(timestamp=ORDERS.timestamp - HOUR), 0, "lie outside the conversion window"),
        (ORDERS.assign(timestamp=ORDERS.timestamp.dt.date), 0, "have dates alone"),
        (ORDERS.assign(timestamp=ORDERS.timestamp.dt.floor("1D")), 0, "have dates alone"),
        (ORDERS.assign(timestamp=ORDERS.timestamp.dt.tz_localize(None)), 240, "Set `timezone`"),
        (ORDERS[ORDERS.timestamp.dt.day != 3], 180, "no 'buy' event on '2026-01-03'"),
        (ORDERS.rename(columns={"event": "kind"}), 0, "having neither a variant nor an event column"),
    ],
    ids=["ids", "early", "dates", "midnights", "local", "gap", "no event"],
)
def test_outcomes_that_are_not_credited(orders, credited, said, logs, tmp_path):
    drop(EXPOSURES.assign(event=None), logs / "exposures.csv")
    drop(orders, logs / "orders.csv")
    assert run(logs, PLAN, tmp_path / "out", "--complete", "--shards", "2") == 0
    assert summary(tmp_path / "out")["outcomes"]["buy"]["credited"] == credited
    assert said in " ".join(summary(tmp_path / "out")["warnings"])


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"event": "Buy"}, "'buy' is also spelt 'Buy', in 120 rows"),
        ({"value": np.nan}, "120 of 240 'buy' events have no value"),
    ],
)
def test_an_arm_that_logs_its_orders_differently_is_warned_of(change, said):
    found = analysed(EXPOSURES, ORDERS[::2], ORDERS[1::2].assign(**change))
    assert found.latest["decision"].to_pylist() == ["worse"]
    assert [said in warning for warning in found.summary["warnings"]] == [True]


def test_a_metric_without_data_is_named():
    found = analysed(LOG.assign(age=np.nan), keys='[metrics.age]\ntype = "mean"\ncolumn = "age"')
    assert any("'age' has no data in 'x'" in warning for warning in found.summary["warnings"])


@pytest.mark.parametrize(
    ("time", "said", "lost"), [("2099-01-01", "ahead of the clock", 3), ("2026-03-01", "a week beyond", 0)]
)
def test_stray_times_move_nothing(time, said, lost, tmp_path):
    strays = ORDERS.head(3).assign(timestamp=pd.Timestamp(time, tz="UTC"))
    found, plain = analysed(LOG, strays, complete=False, output=tmp_path), analysed(LOG, complete=False)
    assert found.history.equals(plain.history)
    assert found.summary["pending"] == plain.summary["pending"] > 0
    assert (found.summary["rows_rejected"], len(rejected(tmp_path))) == (lost, lost)
    assert [said in warning for warning in found.summary["warnings"]] == [True]


def test_a_log_that_is_all_ahead_of_the_clock_is_taken_as_it_is(clean):
    found = analysed(LOG.assign(timestamp=LOG.timestamp + 36_500 * DAY))
    assert found.summary["rows_rejected"] == 0
    assert found.history["effect"].to_pylist() == pytest.approx(clean.effect.tolist())


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (
            LOG.assign(value=LOG.value.astype(str).mask((LOG.index % 10 == 0) & LOG.value.notna(), "ten")),
            "24 of 240 'buy' events.*such as 'ten'",
        ),
        (LOG.assign(experiment=LOG.experiment.mask(LOG.index < 65)), "65 of 1,200 exposures"),
        (
            LOG.assign(timestamp=LOG.timestamp.mask(LOG.index > 1400, START + 36_500 * DAY)),
            "'buy' events.*ahead of the clock",
        ),
        (LOG.assign(value=np.where(LOG.index % 2, "$5", "5 €")), "amounts in"),
        (LOG.assign(experiment=LOG.visitor), "one visitor each"),
        (LOG.assign(experiment="session of " + LOG.visitor), "one visitor each"),
    ],
    ids=["orders", "exposures", "future", "currencies", "visitor", "other id"],
)
def test_refusals(log, message):
    with pytest.raises(UserError, match=message):
        analysed(log)


def test_many_experiments_with_few_visitors_are_no_mistake():
    log = pd.DataFrame({"experiment": np.arange(4000) // 2, "variant": ["control", "b"] * 2000, "y": 1})
    found = analyze(log.assign(visitor=log.index), {"metrics": {"y": {"type": "mean", "column": "y"}}})
    assert len(found.latest) == 2000


@pytest.mark.parametrize("word", ["NULL", "\\N"])
def test_a_databases_null_is_empty_everywhere(word, clean, logs):
    pd.concat([LOG, ORDERS.head(1).assign(visitor=None)]).to_csv(logs / "log.csv", na_rep=word, index=False)
    found = analyze(logs, tomllib.loads(PLAN), complete=True)
    assert_same(found.history.to_pandas(), clean)
    assert found.summary["rejected_reasons"] == {"no visitor": 1}


def test_a_null_that_the_plan_names_is_an_arm(clean):
    found = analysed(LOG.replace("control", "NULL"), keys='[experiments.x]\ncontrol = "NULL"')
    assert found.history["n_control"].to_pylist() == clean.n_control.tolist()


def test_other_words_for_null_are_no_event_id_but_stay_names():
    found = analysed(LOG.replace({"b": "None", "v0": "null"}), ORDERS[1:].assign(value=1.0), keys="")
    again = analysed(LOG.assign(event_id="N/A"), ORDERS[1:].assign(value=1.0, event_id="N/A"))
    assert (again.summary["duplicates"], again.summary["warnings"]) == (0, [])
    assert found.latest["effect"] == again.latest["effect"]
    assert [
        'missing = ["None"]' in found.summary["warnings"][0],
        'missing = ["null"]' in found.summary["warnings"][1],
    ] == [True, True]


def test_a_placeholder_id_is_warned_of():
    found = analysed(EXPOSURES, ORDERS.assign(event_id="0"), EXPOSURES.head(200).assign(visitor="guest"))
    assert [warning.partition(" stands")[0] for warning in found.summary["warnings"]] == [
        "The visitor 'guest'",
        "The event_id '0'",
    ]


def test_one_event_exposes_to_several_experiments_and_is_one_outcome():
    events = EXPOSURES.assign(event="buy", value=3.0, event_id=EXPOSURES.visitor)
    found = analysed(events, events.assign(experiment="y"), events)
    rows = found.latest.select(["n_control", "n_variant", "mean_variant"]).to_pylist()
    assert rows == [{"n_control": 600, "n_variant": 600, "mean_variant": 3}] * 2
    assert found.summary["duplicates"] == 1200


def test_a_column_of_one_role_is_not_anothers_default(clean):
    log = LOG.drop(columns="experiment").rename(columns={"variant": "experiment"})
    found = analysed(log, keys='[columns]\nvariant = "experiment"')
    assert_same(found.history.to_pandas(), clean.assign(experiment="experiment"))


@pytest.mark.parametrize("padding", [0, 100], ids=["small", "large"])
def test_copies_and_earlier_exports_are_read_once(padding, clean, logs, tmp_path):
    text = (
        LOG.assign(note="-" * padding).to_csv(index=False).encode()
        if padding
        else LOG.assign(timestamp=LOG.timestamp.dt.floor("s")).to_csv(index=False).encode()
    )
    (logs / "b.csv").write_bytes(text)
    (logs / "b (1).csv.gz").write_bytes(gzip.compress(text))
    for name, lines in (("a.csv", 1300), ("c.csv", 1400)):
        (logs / name).write_bytes(b"".join(text.splitlines(True)[:lines]))
    assert run(logs, PLAN, tmp_path / "out", "--complete") == 0
    assert_same(results(tmp_path / "out"), clean)
    assert summary(tmp_path / "out")["rows_read"] == len(LOG)
    assert "read only once" in summary(tmp_path / "out")["warnings"][0]


def test_equal_files_under_other_folders_values_are_both_read(logs):
    for name in "xy":
        (logs / f"experiment={name}").mkdir()
        drop(LOG.drop(columns="experiment"), logs / f"experiment={name}/log.csv")
    found = analyze(logs, tomllib.loads(PLAN), complete=True)
    assert found.latest["experiment"].to_pylist() == ["x", "y"]


def test_a_metric_that_joins_a_saved_state_lacks_no_earlier_day(logs, tmp_path):
    log = pd.concat([LOG, ORDERS.assign(event="tip")])
    joined = PLAN + '[metrics.tips]\ntype = "sum"\nevent = "tip"\nstart = 2026-01-02T00:00:00Z\n'
    for plan, rows in ((PLAN, log.timestamp.dt.day < 4), (joined, log.timestamp.dt.day >= 4)):
        drop(log[rows], logs / f"{len(plan)}.csv")
        assert run(logs, plan, tmp_path / "out", "--state", f"{tmp_path}/state", "--shards", "2") == 0
    assert summary(tmp_path / "out")["warnings"] == []


@pytest.mark.parametrize(
    ("largest", "keys", "lift", "warned"),
    [(150, "", 0, True), (135, "", 0, False), (900, 'cap = "99%"', 0, False), (1500, "", 60, False)],
    ids=["over half", "under half", "capped", "decided"],
)
def test_one_visitor_who_holds_most_of_the_variance(largest, keys, lift, warned):
    orders = ORDERS.assign(value=[largest, *10.0 + lift * (VISITORS[5::5] % 2)])
    warnings = analysed(EXPOSURES, orders, keys=keys).summary["warnings"]
    values = np.pad(orders.value, (0, 960))
    share = (largest - values.mean()) ** 2 / (values.var() * 1200)
    assert (share > 0.5) == (largest != 135)
    said = (
        f"value of {largest} holds {share:.0%} of the variance of 'spend', which is undecided. Next time set"
    )
    assert [said + ' cap = "99%"' in warning for warning in warnings] == [True] * warned


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('[columns]\ncluster = "shop"', "In 'x', 1 of 600 values of 'shop' have visitors in two arms"),
        ('[columns]\ncluster = "till"', "In 'x', 1,200 of 1,200 visitors have no 'till'"),
        ('[adjust]\ncategories = { kind = ["old", "nwe"] }', "No visitor has 'nwe' in the column 'kind'"),
        ('[experiments.x]\ninteractions = ["y"]', "`interactions` names the experiment 'y'"),
        ('conversion_window = "end"', "gives no `end` for 'x'"),
    ],
    ids=["cluster", "no cluster", "category", "interaction", "end"],
)
def test_a_key_that_the_log_does_not_bear_out(keys, said):
    shop = np.append(1, VISITORS[1:] % 600)
    found = analysed(
        EXPOSURES.assign(shop=shop, kind="old"), ORDERS.assign(till="a"), keys=keys, complete=False
    )
    assert [said in warning for warning in found.summary["warnings"]] == [True]
