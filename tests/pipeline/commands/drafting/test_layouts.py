"""Logs that a plain guess gets wrong: each is drafted, run unedited, and held against its true figures."""

import json
import sqlite3
import tomllib
from contextlib import closing
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from harness import START, run, summary
from vendors import VISITORS, assert_right, ga4_event, snowplow

from peekproof.pipeline.commands.cli import main

pytestmark = pytest.mark.slow

SHOP = pd.DataFrame(
    {"user_id": one.device, "variant": one.variant, "time": one.exposed, "spend": one.price or 0}
    for one in VISITORS
)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").mkdir()
    return tmp_path / "log"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def drafted(log, out, capsys):
    """Writes each table or list of records under its name, drafts a plan, and runs it. Gives the plan."""

    def draft_and_run(files, *options):
        for name, rows in files.items():
            (log / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(rows, pd.DataFrame):
                rows.to_csv(log / name, index=False)
            else:
                (log / name).write_text(
                    "\n".join(row if isinstance(row, str) else json.dumps(row) for row in rows)
                )
        assert main(["init", str(log), *options]) == 0
        plan = capsys.readouterr().out
        assert run(log, plan, out, "--complete") == 0
        return tomllib.loads(plan)

    return draft_and_run


def means(out, metric):
    (row,) = pd.read_csv(out / "latest.csv").query("metric == @metric").itertuples()
    return pytest.approx([row.mean_control, row.mean_variant])


def events(purchases):
    """The shop's exposures, and the rows that `purchases` gives for each buyer."""
    rows = [
        {"time": one.exposed, "user_id": one.device, "event": "seen", "variant": one.variant}
        for one in VISITORS
    ]
    for one in filter(lambda one: one.price, VISITORS):
        usual = {"time": one.paid, "user_id": one.device, "event": "purchase", "amount": one.price}
        rows += [usual | row for row in purchases(one)]
    return pd.DataFrame(rows)


def orders(seed=0):
    random = np.random.default_rng(seed)
    customer = np.repeat(np.arange(300), random.integers(1, 5, 300))
    return pd.DataFrame(
        {
            "customer_id": [f"c{one}" for one in customer],
            "arm": np.where(customer % 2, "test", "control"),
            "day": START + pd.to_timedelta(random.integers(40, size=len(customer)), "D"),
            "basket": random.integers(1, 90, len(customer)),
            "age": 20 + customer % 37,
        }
    )


@pytest.mark.parametrize("dropped", [[], ["day"]])
def test_several_rows_give_a_total_and_a_mean_per_row(dropped, drafted, out):
    rows = orders()
    rows["basket"] = rows.basket.where(rows.basket > 5)
    plan = drafted({"rows.csv": rows.drop(columns=dropped)})
    totals = rows.groupby(["arm", "customer_id"]).basket.sum()
    assert totals.groupby("arm").mean().tolist() == means(out, "basket_total")
    assert rows.groupby("arm").basket.mean().tolist() == means(out, "basket_per_row")
    assert plan["metrics"]["age"] == {"type": "mean", "column": "age"}


def test_a_row_counts_only_in_its_own_experiment(drafted, out):
    first, second = orders(1).assign(experiment="one"), orders(2).assign(experiment="two")
    drafted({"rows.csv": pd.concat([first, second]).drop(columns="day")})
    assert second.groupby("arm").basket.mean().tolist() == means(out, "basket_per_row_in_two")


def test_days_in_a_table_of_their_own_are_added_up(drafted, out):
    rows = orders().assign(minutes=lambda rows: rows.basket % 7)
    arms = rows[["customer_id", "arm"]].drop_duplicates().assign(time=START)
    drafted({"arms.csv": arms, "usage.csv": rows[["customer_id", "day", "basket", "minutes"]]})
    assert (rows.groupby("arm").minutes.sum() / 150).tolist() == means(out, "usage_minutes_total")
    assert rows.groupby("arm").basket.mean().tolist() == means(out, "usage_basket_per_row")


@pytest.mark.parametrize(
    ("places", "control"),
    [
        (["control/2026-01-0{}/part-0.csv", "treatment/2026-01-0{}/part-0.csv"], "control"),
        (["A/{}.csv", "B/{}.csv"], "A"),
        (["users_control_{}.csv", "users_test_{}.csv"], "control"),
        (["variant_0/part-{}.csv", "variant_1/part-{}.csv"], "0"),
        (["blue/part-{}.csv", "green/part-{}.csv"], "blue"),
    ],
)
def test_an_arm_that_only_the_path_names(places, control, drafted, out):
    rows = SHOP.drop(columns="variant").assign(device=np.where(SHOP.index % 7, "phone", "desktop"))
    files = {places[at % 2].format(at // 2 + 1): rows[at::4] for at in range(4)}
    assert drafted(files)["control"] == control
    assert_right(out, "spend", 12.5)


def test_folders_of_experiments_and_arms_with_their_orders(drafted, out):
    files = {}
    for (arm,), rows in SHOP.groupby(["variant"]):
        files[f"pay/{arm}/users.csv"] = rows[["user_id", "time"]]
        files[f"pay/{arm}/orders.csv"] = rows[rows.spend > 0][["user_id", "time", "spend"]]
        files[f"menu/{arm}/users.csv"] = rows[["user_id", "time"]].assign(user_id="other-" + rows.user_id)
    drafted(files)
    latest = pd.read_csv(out / "latest.csv").query("metric == 'orders_value'")
    assert dict(zip(latest.experiment, latest.mean_variant, strict=True)) == {"menu": 0, "pay": 5}


@pytest.mark.parametrize(
    "text",
    [
        "variant,participants,completed\ncontrol,120,24\ntest,120,48",
        "experiment,alternative,participants,completed\npay,off,120,24\npay,on,120,48\npay,Total,240,72",
        "day,version,trials,wins\n" + "\n".join(f"{day},old,10,2\n{day},new,10,4" for day in range(12)),
        "gruppe,abgeschlossen,teilnehmer\nA,24,120\nB,48,120",
        "design,sent,bounced,purchased,revenue\nold form,120,90,24,300\nnew form,120,60,48,600",
        "arm,converted,users\ncontrol,yes,24\ncontrol,no,96\ntest,yes,48\ntest,no,72",
        "arm,total_users,rate\ncontrol,120,0.2\ntest,120,0.4",
        "date,arm,os,n_users,signups\n"
        + "\n".join(
            f"2026-01-0{day},{arm},{os},30,{won}"
            for day in (1, 2)
            for os in ("ios", "android")
            for arm, won in (("control", 6), ("test", 12))
        ),
    ],
)
def test_a_table_of_totals(text, drafted, out):
    (metric,) = drafted({"totals.csv": text.split("\n")})["metrics"]
    assert_right(out, metric)


def test_totals_with_thousands_marks(drafted, out):
    drafted({"totals.csv": ["arm,participants,completed", 'control,"1,200",300', 'test,"2,500","1,000"']})
    assert means(out, "completed") == [0.25, 0.4]


@pytest.mark.parametrize("name", ["order_id", "transactionId", "beleg"])
def test_an_order_that_is_sent_again_counts_once(name, drafted, out):
    def purchases(one):
        order = {name: f"o-{one.device}", "amount": 12.5 + int(one.device[1:])}
        return [order, order | {"time": one.paid + timedelta(hours=1)}][: 1 + one.arm]

    drafted({"log.csv": events(purchases)})
    paid = SHOP.spend + SHOP.index * (SHOP.spend > 0)
    assert paid.groupby(SHOP.variant).mean().tolist() == means(out, "purchase_value")


def test_the_items_of_one_order_all_count(drafted, out):
    def purchases(one):
        return [{"order_id": f"o-{one.device}", "sku": sku, "amount": 6.25} for sku in "xy"]

    drafted({"log.csv": events(purchases)})
    assert_right(out, "purchase_value", 12.5)


def test_a_placeholder_is_no_order_id(drafted, out):
    def purchases(one):
        halves = [{"order_id": "(not set)", "amount": 6.25}] * 2
        return halves if one.arm else [{"order_id": f"o-{one.device}"}]

    drafted({"log.csv": events(purchases)})
    assert_right(out, "purchase_value", 12.5)


@pytest.mark.parametrize(("days", "window"), [(0, "24h"), (1, "2d"), (5, "7d"), (25, "30d")])
def test_the_window_holds_the_outcomes(days, window, drafted, out):
    plan = drafted({"log.csv": events(lambda one: [{"time": one.paid + timedelta(days=days * one.arm)}])})
    assert plan["conversion_window"] == window
    assert_right(out, "purchase_value", 12.5)


def test_times_in_another_form_are_read_with_their_pattern(drafted, out):
    rows = events(lambda one: [{}, {"time": one.exposed - timedelta(hours=1)}])
    rows["time"] = rows.time.dt.strftime("%d-%m-%y %Hh%M")
    drafted({"log.csv": rows}, "--timestamp-format", "%d-%m-%y %Hh%M")
    assert_right(out, "purchase_value", 12.5)


def ga4_day(visitors, parts=1):
    rows = []
    for one in visitors:
        arm = {"experiment_id": "pay", "variation_id": one.variant}
        rows.append(ga4_event("experiment_viewed", one.exposed, one.device, **arm))
        if one.price:
            rows += [ga4_event("purchase", one.paid, one.device, value=one.price / parts)] * parts
    return rows


@pytest.mark.parametrize(("parts", "ending"), [(1, ".json"), (2, ".json"), (2, "/000.json")])
def test_ga4s_intraday_table_counts_only_until_the_daily_one_comes(parts, ending, drafted, out):
    """With two parts, a visitor's two orders came in one batch and have the same time."""
    days = {"20260301": ga4_day(VISITORS[:100], parts), "20260302": ga4_day(VISITORS[100:200], parts)}
    files = {f"events_{day}{ending}": rows for day, rows in days.items()}
    files[f"events_intraday_20260302{ending}"] = days["20260302"][20:]
    files[f"events_intraday_20260303{ending}"] = ga4_day(VISITORS[200:], parts)
    drafted(files)
    assert_right(out, "purchase_value", 12.5)


def test_ga4s_rows_without_consent_are_left_out_but_not_those_with_a_user_id(drafted, out):
    rows = ga4_day([one._replace(device=None) for one in VISITORS[:80]])
    rows += ga4_day([one._replace(price=None) for one in VISITORS])
    for one in filter(lambda one: one.price, VISITORS):
        rows.append(ga4_event("login", one.login, one.device, one.account))
        rows.append(ga4_event("purchase", one.paid, None, one.account, value=one.price))
    drafted({"events.json": rows})
    assert_right(out, "purchase_value", 12.5)
    assert summary(out)["rows_rejected"] == 0


@pytest.mark.parametrize(
    ("arms", "control"),
    [
        ([{"variationName": "Control"}, {"variationName": "One page"}], "Control"),
        ([{"variationName": "Red", "value": False}, {"variationName": "Green", "value": True}], "Red"),
        ([{"value": False}, {"value": True}], "1"),
    ],
)
def test_launchdarklys_control_is_told_by_its_name_or_value(arms, control, drafted, out):
    rows = []
    for one in VISITORS:
        known = {"creationDate": int(one.exposed.timestamp() * 1000), "contextKeys": {"user": one.device}}
        flag = {"kind": "feature", "key": "pay", "variation": 1 - one.arm, "reason": {"inExperiment": True}}
        rows.append({"event": known | flag | arms[one.arm]})
        if one.price:
            rows.append({"event": known | {"kind": "custom", "key": "purchase", "metricValue": one.price}})
    assert drafted({"events.json": rows})["control"] == control
    assert_right(out, "purchase_value", 12.5)


def test_snowplows_transactions(drafted, out):
    plan = drafted({"enriched.tsv": [line for one in VISITORS for line in snowplow(one, transactions=True)]})
    assert plan["metrics"].keys() == {"transaction", "transaction_value", "login"}
    assert_right(out, "transaction_value", 12.5)
    assert_right(out, "login")


def members(name, accounts=60):
    """Arms are given to accounts, which have five members each."""
    account = np.arange(accounts).repeat(5)
    paid = np.random.default_rng(0).integers(20, size=len(account))
    arm = np.where(account % 2, "test", "control")
    return pd.DataFrame({name: account, "user_id": np.arange(len(account)), "arm": arm, "paid": paid})


@pytest.mark.parametrize(
    ("name", "dropped"), [("account_id", []), ("store", []), ("store_id", ["user_id"]), ("firma_id", [])]
)
def test_what_was_randomised_is_the_cluster(name, dropped, drafted, out):
    plan = drafted({"log.csv": members(name).drop(columns=dropped)})
    assert (plan["columns"]["cluster"], list(plan["metrics"])) == (name, ["paid"])
    (experiment,) = summary(out)["experiments"].values()
    assert (experiment["visitors"], experiment["doubts"]) == ({"control": 150, "test": 150}, [])


def test_what_only_follows_from_the_arm_is_doubted_and_no_cluster(log, capsys):
    rows = members("banner", 60).assign(banner=lambda rows: "banner " + (rows.banner % 12).astype(str))
    rows.to_csv(log / "log.csv", index=False)
    assert main(["init", str(log)]) == 0
    plan, said = capsys.readouterr()
    assert "cluster" not in tomllib.loads(plan)["columns"]
    assert "Doubt about 'experiment': Visitors who share a value of 'banner'" in said


def test_two_files_that_overlap_are_doubted(log, capsys):
    rows = events(lambda one: [{}]).sort_values("time")
    rows[:200].to_csv(log / "1.csv", index=False)
    rows[100:].to_csv(log / "2.csv", index=False)
    assert main(["init", str(log)]) == 0
    assert "2.csv' share at least" in capsys.readouterr().err


def test_arms_without_times_beside_orders_count_those_who_did_not_buy(drafted, out):
    drafted(
        {
            "users.csv": SHOP[["user_id", "variant"]],
            "orders.csv": SHOP[SHOP.spend > 0].drop(columns="variant"),
        }
    )
    assert_right(out, "orders_value", 12.5)


def test_assignments_get_a_window_from_each_visitors_first_event(log, capsys):
    SHOP[["user_id", "variant"]].to_csv(log / "arms.csv", index=False)
    rows = events(lambda one: [{"time": one.paid + timedelta(days=4)}])
    rows.drop(columns="variant").to_csv(log / "web.csv", index=False)
    assert main(["init", str(log)]) == 0
    assert tomllib.loads(capsys.readouterr().out)["conversion_window"] == "7d"


@pytest.mark.parametrize("arms", [["user_id", "variant", "time"], ["user_id", "variant"]])
def test_a_database_with_other_tables_a_view_and_test_orders(arms, tmp_path, out, capsys):
    paid = SHOP[SHOP.spend > 0].set_axis(["customer", "arm", "paid_at", "total"], axis=1).drop(columns="arm")
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        SHOP[arms].to_sql("exposures", database, index=False)
        pd.concat([paid.assign(is_test=0), paid[:5].assign(is_test=1)]).to_sql(
            "orders", database, index=False
        )
        SHOP[["user_id", "time"]].to_sql("users", database, index=False)
        pd.DataFrame({"id": [1, 2], "price": [3, 4], "created_at": START}).to_sql("products", database)
        database.execute("create view recent_orders as select * from orders limit 30")
    address = f"sqlite:///{tmp_path}/shop.db"
    assert main(["init", address]) == 0
    plan = capsys.readouterr().out
    assert [entry["table"] for entry in tomllib.loads(plan)["input"]["tables"]] == ["exposures", "orders"]
    assert run(address, plan, out, "--complete") == 0
    assert_right(out, "orders_value", 12.5)


def test_the_table_that_an_address_names_gets_its_rule(tmp_path, out, capsys):
    rows = orders().drop(columns="day")
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        rows.to_sql("orders", database, index=False)
    address = f"sqlite:///{tmp_path}/shop.db?table=orders"
    assert main(["init", address]) == 0
    assert run(address, capsys.readouterr().out, out, "--complete") == 0
    assert rows.groupby("arm").basket.mean().tolist() == means(out, "basket_per_row")


def test_a_persons_two_devices_are_one_visitor_and_no_cluster(drafted, out):
    rows = []
    for number, one in enumerate(VISITORS):
        known = {"amplitude_id": number, "user_id": one.account, "event_time": f"{one.exposed:%F %T}"}
        seen = {"event_type": "$exposure", "event_properties": {"flag_key": "pay", "variant": one.variant}}
        rows += [known | seen | {"device_id": device + one.device} for device in ("phone", "laptop")]
        if one.price:
            rows.append(known | {"event_type": "purchase", "event_properties": {"$revenue": one.price}})
    assert "cluster" not in drafted({"events.json": rows})["columns"]
    assert_right(out, "purchase_value", 12.5)
    assert summary(out)["experiments"]["pay"]["doubts"] == []
