"""`init`, and then `run` with no edit."""

import json
import tomllib

import pandas as pd
import pytest
from harness import read_expected, results, run, summary
from vendors import LAYOUTS, VISITORS, assert_right, export, ga4_event

from peekproof.pipeline.commands import init
from peekproof.pipeline.commands.cli import main


@pytest.fixture
def drafted(tmp_path, capsys):
    """Drafts a plan for a log and runs it into tmp_path/out. Gives the plan's text."""

    def draft_and_run(log):
        assert main(["init", str(log)]) == 0
        plan = capsys.readouterr().out
        assert run(log, plan, tmp_path / "out", "--complete") == 0
        return plan

    return draft_and_run


@pytest.mark.parametrize("vendor", LAYOUTS)
@pytest.mark.slow
def test_a_vendors_export(vendor, drafted, tmp_path):
    plan = drafted(export(vendor, tmp_path / "log"))
    assert f"an export of {vendor}" in plan.replace("\n#", "")
    assert tomllib.loads(plan)["metrics"].keys() - {"login"} == {"purchase", "purchase_value"}
    assert summary(tmp_path / "out")["rows_rejected"] == 0
    assert_right(tmp_path / "out", "purchase")
    assert_right(tmp_path / "out", "purchase_value", 1250 if vendor == "Optimizely" else 12.5)


def test_ga4_with_experiment_and_arm_in_one_parameter(drafted, tmp_path):
    rows = []
    for one in VISITORS:
        for text in [f"OPT-1(Check-out)-{['9(Original)', '2(One-page)'][one.arm]}", "OPT-10-0(Original)"]:
            rows.append(ga4_event("experience_impression", one.exposed, one.device, exp_variant_string=text))
        if one.price:
            rows.append(ga4_event("purchase", one.paid, one.device, value=one.price))
    (tmp_path / "log.json").write_text("\n".join(map(json.dumps, rows)))
    assert list(tomllib.loads(drafted(tmp_path / "log.json"))["experiments"]) == [
        "OPT-1(Check-out)",
        "OPT-10",
    ]
    assert_right(tmp_path / "out", "purchase")


def test_a_file_for_each_arm_and_orders_with_their_own_names(drafted, tmp_path):
    (log := tmp_path / "log").mkdir()
    for arm in ("control", "test"):
        rows = [f"{one.device};{one.exposed}\n" for one in VISITORS if one.variant == arm]
        (log / f"group_{arm}.csv").write_text("".join(["id;seen\n", *rows]))
    orders = [f"{one.device},{one.paid},${one.price}\n" for one in VISITORS if one.price]
    (log / "orders_2026-03.csv").write_text("".join(["customer,paid_at,total\n", *orders]))
    assert 'match = "orders_*.csv"' in drafted(log)
    assert_right(tmp_path / "out", "orders_value", 12.5)


def test_a_table_of_assignments(tmp_path, capsys):
    arms = [f"{one.device},{one.variant}\n" for one in VISITORS]
    (tmp_path / "arms.csv").write_text("".join(["client_id,variation\n", *arms, *["other,NA\n"] * 50]))
    rows = [f"{one.exposed},{one.device},start\n" for one in VISITORS]
    rows += [f"{one.paid},{one.device},purchase\n" for one in VISITORS if one.price]
    (tmp_path / "web.csv").write_text("".join(["date_time,client_id,step\n", *rows]))
    assert main(["init", str(tmp_path)]) == 0
    assert "120 in 'control' and 120 in 'test'" in capsys.readouterr().out


def test_a_file_without_a_header(drafted, tmp_path):
    rows = [f"{one.exposed},{one.device},exposure,{one.variant},\n" for one in VISITORS]
    rows += [f"{one.paid},{one.device},purchase,,{one.price}\n" for one in VISITORS if one.price]
    (tmp_path / "log.csv").write_text("".join(rows))
    drafted(tmp_path / "log.csv")
    assert_right(tmp_path / "out", "purchase_value", 12.5)


def test_columns_that_only_have_a_roles_name_are_not_used(drafted, tmp_path):
    rows = [f"{one.exposed},{one.device},,1,exposure,{one.variant}\n" for one in VISITORS]
    rows += [f"{one.paid},{one.device},,1,purchase,\n" for one in VISITORS if one.price]
    (tmp_path / "log.csv").write_text(
        "".join(["timestamp,visitor,experiment,event_id,event,variant\n", *rows])
    )
    drafted(tmp_path / "log.csv")
    assert_right(tmp_path / "out", "purchase")


def test_what_is_not_settled_is_said_beside_the_plan_and_in_it(tmp_path, capsys):
    rows = [f"{one.exposed},{one.device},exposure,{'xy'[one.arm]}\n" for one in VISITORS]
    rows += [f"{one.paid},{one.account},purchase,\n" for one in VISITORS if one.price]
    (tmp_path / "log.csv").write_text("".join(["timestamp,visitor,event,variant\n", *rows]))
    assert main(["init", str(tmp_path / "log.csv")]) == 0
    plan, said = capsys.readouterr()
    assert "120 in 'x' and 120 in 'y'" in plan
    assert "0 of 72 'purchase'" in plan
    assert "# - No arm of 'experiment' is named like a control" in plan
    assert "Not settled: No arm of" in said
    assert "'purchase'" in said


def test_a_draft_that_does_not_run_says_so(tmp_path, capsys):
    rows = [f"{one.device if one.price else ''},{one.variant},{one.arm}\n" for one in VISITORS]
    (tmp_path / "log.csv").write_text("".join(["visitor,variant,y\n", *rows]))
    assert main(["init", str(tmp_path / "log.csv")]) == 0
    said = capsys.readouterr().err
    assert "does not run on the sample" in said
    assert "no visitor" in said


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("variant,y\n", "the log is empty"),
        ("user_id,note\n" + "".join(f"{n},n{n}\n" for n in range(50)), "no column looks like the variant"),
        ('variant,y\n"[""a""]",1\n"[""b""]",0\n', "holds lists"),
        ("user_id,variant\n1,control\n2,b\n", "no event or numeric column to measure"),
    ],
)
def test_a_log_that_gives_no_plan_is_refused(log, message, tmp_path, capsys):
    (tmp_path / "log.csv").write_text(log)
    assert main(["init", str(tmp_path / "log.csv")]) == 2
    assert message in capsys.readouterr().err


def test_outcomes_that_follow_all_the_exposures_are_found(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(init, "_ROWS", 100)
    rows = [f"{one.device},exposure,{one.variant}\n" for one in VISITORS]
    (tmp_path / "log.csv").write_text("".join(["visitor,event,variant\n", *rows, "d1,purchase,\n"]))
    assert main(["init", str(tmp_path / "log.csv")]) == 0
    assert "[metrics.purchase]" in capsys.readouterr().out


def test_run_without_a_plan_points_to_init(capsys):
    assert main(["run", "log.csv"]) == 2
    assert "peekproof init" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", ["amplitude", "ga4", "launchdarkly", "optimizely", "posthog", "segment", "snowplow", "tables"]
)
def test_a_public_layout(layout, cases, drafted, tmp_path):
    plan = tomllib.loads(drafted(cases / "exports" / layout / "input"))
    (row,) = (
        pd.read_csv(tmp_path / "out/latest.csv")
        .query(f"metric == {next(iter(plan['metrics']))!r}")
        .itertuples()
    )
    expected = pd.read_csv(cases / "exports/expected.csv", index_col="metric").loc["bought"]
    assert [getattr(row, name) for name in expected.index] == pytest.approx(expected.tolist())


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout",
    [
        "amplitude_returning",
        "firebase",
        "ga4_intraday",
        "ga4_without_consent",
        "launchdarkly_firehose",
        "posthog_second_login",
        "segment_order_resent",
        "split_impressions",
    ],
)
def test_a_public_layout_with_a_trap(layout, cases, drafted, tmp_path):
    drafted(cases / "drafts" / layout / "input")
    found = pd.read_csv(tmp_path / "out/latest.csv").sort_values("mean_control")
    expected = pd.read_csv(cases / "drafts/expected.csv", index_col="metric")
    assert found[expected.columns].to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["cookie_cats", "hillstrom", "udacity", "shop"])
def test_a_public_case(case, cases, drafted, tmp_path):
    plan, known = (
        drafted(cases / case / "input.csv.gz"),
        tomllib.loads((cases / case / "plan.toml").read_text()),
    )
    assert tomllib.loads(plan)["control"] == known.get("control", "control")
    effects = results(tmp_path / "out").effect.round(9)
    expected = read_expected(cases / case / "expected.csv").query("metric != 'clicks'")
    assert set(expected.groupby(["experiment", "metric", "variant"]).effect.last().round(9)) <= set(effects)
