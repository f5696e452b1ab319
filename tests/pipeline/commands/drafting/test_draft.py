"""What is drafted from a sample, before any trial."""

import re
import tomllib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from outputs import HOSTILE

from peekproof.pipeline.commands.drafting.draft import draft, sketch
from peekproof.pipeline.commands.drafting.kinds import Sampled
from peekproof.pipeline.commands.drafting.vendors import recognise
from peekproof.transforms.errors import UserError
from peekproof.transforms.plan import Plan

ROWS = 120
IDS = [f"v{n}" for n in range(ROWS)]
TIMES = [f"2026-01-{1 + n // 10:02}T10:00:00Z" for n in range(ROWS)]


def table(columns):
    """Each column's values are repeated to fill the rows."""
    return pa.table({name: pa.array((cells * ROWS)[:ROWS], pa.string()) for name, cells in columns.items()})


def sketched(*files, **columns):
    samples = [Sampled(name, table(some)) for name, some in files or [("log.csv", columns)]]
    outline, _ = sketch(samples, recognise(samples[0].table.column_names), "log")
    plan = tomllib.loads(outline.toml())
    Plan.model_validate(plan)
    return plan | {"said": " ".join(outline.remarks + outline.doubts)}


def test_the_column_that_holds_control_is_the_variant():
    plan = sketched(
        version=["1.2", "1.3", "1.4"], group=["staff", "guest"], colour=["Control", "red"], y=["0", "1"]
    )
    assert (plan["columns"], plan["control"]) == ({"variant": "colour"}, "Control")


def test_a_variant_that_nothing_shows_is_a_doubt():
    plan = sketched(country=["US", "US", "US", "DE"], colour=["red", "blue"], y=["1", "2", "4"])
    assert plan["columns"] == {"variant": "colour"}
    assert "'colour' is a guess" in plan["said"]


def test_empty_columns_ids_and_addresses_are_neither_roles_nor_metrics():
    plan = sketched(
        user_id=[""],
        variant=[None],
        test_id=IDS,
        arm=["a", "b"],
        row=[str(n) for n in range(ROWS)],
        orderId=["7", "9", "7"],
        phone=[str(5550100 + 37 * n) for n in range(ROWS)],
        zip_code=["10115", "75001"],
        action=["10.0.0.1", "10.0.0.2"],
        joined=["1767225600", "1767312000"],
        constant=["1"],
        spend=["0", "2.5", "0"],
    )
    assert (plan["columns"], list(plan["metrics"])) == ({"variant": "arm"}, ["spend"])


def test_flags_and_holdouts_are_left_out_in_a_comment():
    plan = sketched(
        experiment=["pay"] * 4 + ["dark"] * 2,
        variant=["control", "b", "holdout", "off", "on", "off"],
        y=["0", "1"],
    )
    assert plan["input"]["exposure"] == {
        "experiment": {"not": ["dark"]},
        "variant": {"not": ["holdout", "off"]},
    }
    assert "on/off flags and no experiments: 'dark'" in plan["said"]
    assert "'holdout', 'off'" in plan["said"]


def test_many_small_experiments_are_not_pooled():
    plan = sketched(
        experiment=[f"e{n // 2}" for n in range(ROWS)], variant=["control", "b"], y=["0", "1", "1"]
    )
    assert plan["columns"]["experiment"] == "experiment"


def test_a_stray_spelling_does_not_choose_the_control():
    plan = sketched(
        experiment=["E"] + ["e"] * 5, variant=["b", "b", "Control", *["control"] * 3], y=["0", "1"]
    )
    assert (plan["control"], plan.get("experiments")) == ("control", None)


def test_a_value_that_is_not_all_numbers_is_a_doubt():
    plan = sketched(
        visitor=IDS, variant=["a", None, "b", None], event=["see", "buy"], value=[None, "5", None, "free"]
    )
    assert list(plan["metrics"]) == ["buy"]
    assert "Not all of 'value' is numbers" in plan["said"]


def test_a_lone_flag_is_the_experiment():
    plan = sketched(variant=["on", "off"], y=["0", "1", "1"])
    assert (plan["control"], plan.get("input")) == ("off", None)


def test_a_holdout_stays_where_it_is_the_control():
    plan = sketched(
        experiment=["a"] * 3 + ["b"] * 2, variant=["control", "x", "holdout", "holdout", "mail"], y=["0", "1"]
    )
    assert plan["experiments"] == {
        "a": {"exposure": {"variant": {"not": ["holdout"]}}},
        "b": {"control": "holdout"},
    }


@pytest.mark.parametrize(
    ("arms", "missing", "control"),
    [
        (["control", "b", "NA"], ["NA", "null"], "control"),
        (["control", "b", "None"], ["null", "None"], "control"),
        (["None", "mail"], ["null"], "None"),
        (["None", "mail", "sms"], ["null"], "None"),
    ],
)
def test_missing_is_drafted_but_takes_no_arm_away(arms, missing, control):
    plan = sketched(variant=arms, y=["1", "null", "3", "4", "5"], note=["-", "text"])
    assert (plan["input"]["missing"], plan["control"], list(plan["metrics"])) == (missing, control, ["y"])


def test_the_id_that_exposures_have_is_the_visitor_and_the_other_its_alias():
    plan = sketched(
        user_id=[None, "u1", "u1"],
        device_id=["d1", "d1", None],
        variant=["control", None, None, "b", None, None],
        event=["seen", "login", "buy"],
    )
    assert (plan["columns"]["visitor"], plan["columns"]["alias"]) == ("device_id", "user_id")


def test_a_variant_on_every_event_still_leaves_outcomes():
    columns = {"visitor": [f"v{n // 2}" for n in range(ROWS)], "variant": ["control"] * 2 + ["b"] * 2}
    plan = sketched(**columns, event=["view", "buy", "view", "error", "view", "view"])
    assert plan["metrics"] == {
        "buy": {"type": "binary", "event": "buy"},
        "error": {"type": "binary", "event": "error", "direction": "down"},
    }
    assert "Several events have a variant" in plan["said"]
    assert sketched(**columns, event=["assigned", "buy"])["input"]["exposure"] == {"event": "assigned"}


def test_several_columns_that_hold_control_are_an_experiment_each():
    plan = sketched(banner=["control", "big"], price=["low", "control", "control"], y=["0", "1"])
    assert plan["experiments"] == {"banner": {"variant": "banner"}, "price": {"variant": "price"}}


def test_the_same_arms_in_two_columns_are_one_experiment():
    plan = sketched(variant=["control", "b"], assigned=["Control", "B"], y=["0", "1", "1"])
    assert (plan["columns"], plan.get("experiments")) == ({"variant": "variant"}, None)


def test_roles_with_unknown_names_are_told_by_their_values():
    plan = sketched(
        wann=TIMES,
        wer=[f"v{n // 2}" for n in range(ROWS)],
        was=["gesehen", "gekauft"],
        arm_name=["control", None, "b", None],
        betrag=[None, "9.5"],
    )
    assert list(plan["columns"].values()) == ["wann", "wer", "arm_name", "was", "betrag"]


def test_rows_of_one_visitor_are_not_taken_for_several():
    plan = sketched(kunde=IDS[:40], variant=["control", "b"], clicks=["1", "5", "2"], hour=["9", "17"])
    assert (plan["columns"]["visitor"], list(plan["metrics"])) == (
        "kunde",
        ["clicks_total", "clicks_per_row"],
    )


def test_posthog_without_flag_calls_takes_the_stamped_arms():
    stamps = {"properties.$feature/pay": ["control", "test"], "properties.$feature/dark": ["true"]}
    plan = sketched(event=["$pageview", "buy", "$pageleave"], distinct_id=IDS, timestamp=TIMES, **stamps)
    assert plan["experiments"] == {"pay": {"variant": "properties.$feature/pay"}}
    assert (plan["columns"]["visitor"], list(plan["metrics"])) == ("distinct_id", ["buy", "$pageview"])


@pytest.mark.parametrize(("counts", "cumulative"), [(range(100, 220), True), ([90, 110, 100], None)])
def test_summaries_are_not_taken_for_visitors(counts, cumulative):
    days = [f"{2000 + n // 2}-01-01" for n in range(ROWS)]
    plan = sketched(date=days, variant=["control", "b"], visitors=list(map(str, counts)), conversions=["9"])
    assert (plan["input"]["shape"], plan["input"].get("cumulative")) == ("summaries", cumulative)
    assert plan["columns"] == {
        "timestamp": "date",
        "variant": "variant",
        "count": "visitors",
        "sum": "conversions",
    }


def test_local_forms_are_drafted_or_doubted():
    plan = sketched(variant=["a", "b"], date=["01/02/2026", "31/01/2026"], y=["1,5", "2"])
    assert plan["input"] == {"date_order": "dmy", "decimal": ","}
    assert "date_order" in sketched(variant=["a", "b"], date=["01/02/2026"], y=["1", "2"])["said"]


def test_arms_without_times_beside_events_are_assignments():
    plan = sketched(
        ("arms.csv", {"client_id": IDS, "Variation": ["Control", "Test"]}),
        ("web.csv", {"client_id": IDS, "date_time": TIMES, "process_step": ["start", "confirm"]}),
    )
    assert (plan["input"]["assignments"], list(plan["metrics"])) == ("arms.csv", ["confirm", "start"])


def test_names_stay_text_in_the_plan_and_its_comments():
    name = HOSTILE + '"\n[metrics.x]'
    text = draft(table({"variant": [name, name + "b"], name: ["0", "1", "1"]}), name)
    assert "\x1b" not in text
    assert (tomllib.loads(text)["control"], list(tomllib.loads(text)["metrics"])) == (name, [name])


def sketched_frame(frame):
    return sketched_files({"log.csv": frame})


def sketched_files(frames):
    samples = [Sampled(name, pa.table(frame.astype(str).to_dict("list"))) for name, frame in frames.items()]
    outline, _ = sketch(samples, None, "log")
    return tomllib.loads(outline.toml()) | {"said": " ".join(outline.remarks + outline.doubts)}


def stores(seed):
    """Four weeks of each store. Its size goes with its district and its sales; its `menu` is random."""
    random = np.random.default_rng(seed)
    district = random.integers(9, size=140)
    frame = pd.DataFrame(
        {
            "district": district,
            "format": np.array(["small", "medium", "large"])[district % 3],
            "outlet_id": np.arange(140),
            "menu": random.integers(1, 4, 140),
        }
    ).merge(pd.DataFrame({"period": [1, 2, 3, 4]}), how="cross")
    return frame.assign(takings=random.normal(50 + 10 * (frame.district % 3) + 2 * frame.menu, 5).round(2))


@pytest.mark.parametrize("seed", range(3))
def test_a_stores_size_is_not_taken_for_its_arm(seed):
    plan = sketched_frame(stores(seed))
    assert plan["columns"] == {"visitor": "outlet_id", "variant": "menu"}
    assert "'menu' is a guess" in plan["said"]
    assert "runners-up: 'format'" in plan["said"] or "runners-up: 'district'" in plan["said"]


@pytest.mark.parametrize("share", [0.5, 0.15])
def test_a_users_feature_is_not_taken_for_their_arm(share):
    random = np.random.default_rng(0)
    income = random.normal(size=4000)
    owner = income + random.normal(size=4000) > 0
    arm = random.random(4000) < share
    frame = pd.DataFrame({"income": income, "home": np.where(owner, "owns", "rents"), "k": arm.astype(int)})
    frame["segment"] = np.where(income + random.normal(size=4000) > 1, "gold", "basic")
    frame["gain"] = income + 0.2 * arm + random.normal(size=4000)
    assert sketched_frame(frame)["columns"] == {"variant": "k"}


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("timestamp", "day 61"),
        ("event_time", "03-02-26 10:15"),
        ("date", "20260302"),
        ("date", "46083.5"),
        ("time", "10:15:00"),
        ("seen_at", "02.03.26 10.15"),
        ("stamp", "20260302101500"),
        ("logged", "02 Mar 26, 10AM"),
        ("exposure_time", "2026-061 1015"),
        ("zeit", "02/Mar/2026:10:15:00 +0000"),
    ],
)
def test_times_that_cannot_be_read_are_refused_with_a_cell(name, cell):
    log = {"visitor": IDS, "variant": ["control", "b"], "y": ["0", "1", "1"]}
    with pytest.raises(UserError, match=re.escape(f"{name!r} seems to hold the times, but {cell!r}")):
        sketched(**log, **{name: [cell]})
    orders = {"visitor": IDS, name: [cell], "total": ["5", "7"]}
    with pytest.raises(UserError, match=r"orders\.csv: the column"):
        sketched(("arms.csv", log | {"joined": TIMES}), ("orders.csv", orders))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("day", ["Mon", "Tue"]),
        ("day", ["1", "2", "3"]),
        ("time", ["12.5", "80"]),
        ("time_on_site", ["00:03:21", "00:00:08"]),
        ("time", ["lunch", "dinner"]),
        ("time_zone", ["UTC+01:00", "UTC-05:00"]),
        ("load_time", ["41200", "48000"]),
        ("phone", ["555-123-4567", "555-987-6543"]),
        ("app", ["1.12.30", "2.1.10"]),
        ("born", ["1985-01-31", "1979-11-02"]),
    ],
)
def test_what_only_resembles_a_time_is_no_error(name, cells):
    plan = sketched(visitor=IDS, variant=["control", "b"], y=["0", "1", "1"], **{name: cells})
    assert "timestamp" not in plan["columns"]


def test_visitors_own_counts_are_not_taken_for_totals():
    plan = sketched(variant=["control", "b"], sessions=["40", "55", "31"], conversions=["1", "0", "4"])
    assert list(plan["metrics"]) == ["conversions", "sessions"]


def test_totals_without_the_number_of_visitors_are_refused():
    frame = pd.DataFrame({"arm": ["control", "b"], "converted": [40, 50], "not_converted": [900, 880]})
    with pytest.raises(UserError, match="Add a column `visitors`"):
        sketched_frame(frame)


def test_a_mean_with_its_deviation_is_not_taken_for_a_rate():
    frame = pd.DataFrame({"arm": ["control", "b"], "n": [900, 880], "mean": [0.5, 0.7], "std": [2, 2.1]})
    with pytest.raises(UserError, match="Add a column `variance`"):
        sketched_frame(frame)


@pytest.mark.parametrize(("finer", "visitor"), [("who", "who"), ("session_id", "account_id")])
def test_an_account_is_the_visitor_unless_it_has_members(finer, visitor):
    row = np.arange(400)
    frame = pd.DataFrame({"account_id": row // 8, finer: [f"x{n}" for n in row // 2]})
    frame = frame.assign(
        variant=np.where(row % 2, "", np.where(row // 8 % 2, "b", "control")), event=["seen", "buy"] * 200
    )
    assert sketched_frame(frame)["columns"]["visitor"] == visitor


def test_a_number_that_keeps_to_one_arm_is_the_visitor():
    frame = pd.DataFrame({"kunde": np.arange(300) // 3, "clicks": np.arange(300) % 7})
    plan = sketched_frame(frame.assign(arm=np.where(frame.kunde % 2, "b", "control")))
    assert (plan["columns"]["visitor"], list(plan["metrics"])) == (
        "kunde",
        ["clicks_total", "clicks_per_row"],
    )


def test_numbered_experiments_are_not_pooled_as_days_are():
    frame = pd.DataFrame({"y": np.arange(50) % 7})
    for parent, experiments in [("exp_", {"1", "2"}), ("2026-01-0", {None})]:
        files = {f"{parent}{n}/{arm}/a.csv": frame for n in (1, 2) for arm in ("control", "test")}
        assert {
            rule["set"].get("experiment") for rule in sketched_files(files)["input"]["files"]
        } == experiments


def test_files_that_each_number_their_rows_do_not_share_visitors():
    frame = pd.DataFrame({"id": np.arange(50), "y": np.arange(50) % 7})
    assert sketched_files({"control/a.csv": frame, "test/a.csv": frame})["columns"] == {"variant": "variant"}


def test_a_few_visitors_who_were_logged_twice_do_not_make_totals():
    frame = pd.DataFrame({"user_id": [*range(500), 7], "variant": ["control", "b"] * 250 + ["b"]})
    assert list(sketched_frame(frame.assign(paid=np.arange(501) % 3))["metrics"]) == ["paid"]


def test_folders_of_regions_or_months_do_not_displace_a_column():
    frame = pd.DataFrame({"colour": ["red", "blue"] * 60, "y": np.arange(120) % 7})
    for folders in (["north", "south"], ["jan", "feb"]):
        plan = sketched_files({f"{folder}/log.csv": frame for folder in folders})
        assert plan["columns"] == {"variant": "colour"}
