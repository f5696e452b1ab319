"""The launcher reads only the heads of files, and the workers make up for it."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from reading import SMALL, plan_of, read, values

from peekproof.pipeline.readers import lines, local_forms, parts, sampling, search
from peekproof.pipeline.readers.messages import check_messages
from peekproof.pipeline.readers.surveying import survey
from peekproof.transforms.errors import UserError

MANY = 130


@pytest.fixture(autouse=True)
def small_heads(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 1500)
    for module in (local_forms, sampling, search):
        monkeypatch.setattr(module, "HEAD_BYTES", 300)
    monkeypatch.setattr(search, "_MOST_READS", 2)


def write_json(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.mark.parametrize(
    ("header", "row"), [("timestamp;variant;y\n", "1/2/2026;a;1\n"), ("", '{"variant": "a"}\n')]
)
def test_the_launcher_cuts_only_the_head(header, row, logs, monkeypatch):
    (logs / "log.csv").write_text(header + row * 5000)
    sizes, cut = [], lines.cut
    monkeypatch.setattr(
        lines, "cut", lambda data, *rest, **keys: sizes.append(len(data)) or cut(data, *rest, **keys)
    )
    plan = plan_of(SMALL)
    found = survey(parts.list_inputs([str(logs)], plan), plan).parts
    assert len(found) > 40
    assert 0 < sum(sizes) < 2000


@pytest.mark.parametrize(("ample", "count"), [(10**9, 6), (0, 2)])
def test_parts_can_be_read_in_any_order(ample, count, logs, monkeypatch):
    monkeypatch.setattr(parts, "_AMPLE_BYTES", ample)
    (logs / "log.csv").write_text("variant,y,note\n" + 'a,1,"\nb,2,c\n"\n' * 600 + "a,x,\n")
    plan = plan_of(SMALL)
    found = survey(parts.list_inputs([str(logs)], plan), plan)
    batches = [batch for part in found.parts[::-1] for batch in parts.read_part(part, plan, found.present)]
    assert (len(found.parts), sum(len(batch.rows) for batch in batches)) == (count, 600)
    assert [row["position"] for batch in batches for row in batch.rejected.to_pylist()] == ["line 1802"]


@pytest.mark.parametrize(
    ("delimiter", "first", "last", "outcome"),
    [
        (";", "1.234", "2,5", [1234, 2.5]),
        (";", "", "2,5", [2.5]),
        (";", "1,234", "10", "can be read in two ways"),
        (";", "1,5", "2.5", r"has both '1,5' \(.*line 2\) and '2.5' \(.*line 132\)"),
        (",", "2.5", '"1,234.50"', [2.5, 1234.5]),
        (",", "2.5", '"1,234"', [2.5, 1234]),
    ],
)
def test_a_decimal_mark_beyond_the_head(delimiter, first, last, outcome, logs, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 15_000)
    cells = ["y", first, *["1"] * (MANY - 1), last]
    rows = (delimiter.join(["a" if at else "variant", cell, "-" * 600]) for at, cell in enumerate(cells))
    (logs / "log.csv").write_text("\n".join(rows))
    if isinstance(outcome, str):
        with pytest.raises(UserError, match=outcome):
            read(logs, SMALL)
    else:
        assert [value for value in values(logs) if value > 1] == outcome


@pytest.mark.parametrize(
    ("first", "last", "outcome"),
    [("1/2", "13/2", 2), ("1/2", "2/13", 1), ("1/2", "3/2", "two ways"), ("13/2", "2/13", "has both")],
)
def test_an_order_of_day_and_month_beyond_the_head(first, last, outcome, logs):
    (logs / "a.csv").write_text("timestamp,variant,y\n" + f"{first}/2026,a,1\n" * MANY)
    (logs / "b.csv").write_text("timestamp,variant,y\n" + "1/2/2026,a,1\n" * MANY + f"{last}/2026,a,1\n")
    if isinstance(outcome, str):
        with pytest.raises(UserError, match=outcome):
            read(logs, SMALL)
    else:
        assert set(pd.to_datetime(read(logs, SMALL).rows.time[:-1], unit="us").dt.month) == {outcome}


@pytest.mark.parametrize("name", ["log.jsonl", "log.csv", "log.parquet"])
def test_a_path_beyond_the_head_is_found_and_a_wrong_one_refused(name, logs):
    rows = [{"variant": "a", "p": {"page": "home"}}] * MANY + [{"variant": "a", "p": {"Net_Price": 5}}]
    if name == "log.jsonl":
        write_json(logs / name, rows)
    else:
        table = pd.DataFrame([row | {"p": json.dumps(row["p"])} for row in rows])
        (logs / name).write_bytes(table.to_csv().encode() if name == "log.csv" else table.to_parquet())
    assert read(logs, SMALL.replace('"y"', '"p.netprice"')).rows["column:p.netprice"].sum() == 5
    with pytest.raises(UserError, match=r"log\.\w+: there is no column 'p\.pag'\. Did you mean 'p\.page'"):
        read(logs, SMALL.replace('"y"', '"p.pag"'))


def test_an_experiment_column_beyond_the_head_is_not_passed_over(logs):
    write_json(logs / "log.jsonl", [{"variant": "a", "y": 1}] * MANY + [{"variant": "a", "experiment": "x"}])
    with pytest.raises(UserError, match='Add experiment = "experiment"'):
        read(logs, SMALL)


@pytest.mark.parametrize("name", ["log.jsonl", "log.parquet", "log.csv"])
def test_a_column_of_lists_is_refused_by_name(name, logs):
    table = pd.DataFrame({"variant": [["a"], ["b"]], "y": 1})
    texts = {"log.jsonl": table.to_json(orient="records", lines=True), "log.csv": table.to_csv()}
    (logs / name).write_bytes(texts[name].encode() if name in texts else table.to_parquet())
    with pytest.raises(UserError, match=r"the column 'variant' holds .* not single values"):
        read(logs, SMALL)


def test_an_object_for_an_arm_is_rejected_unless_its_row_is_filtered_out(logs):
    rows = [{"variant": {"a": 1}, "y": 0}, {"variant": [1], "y": 1}, {"variant": "[1]", "y": 2}]
    write_json(logs / "log.jsonl", rows)
    rows, (bad,), _ = read(logs, SMALL + "[input]\nwhere = { y = { above = 0 } }")
    assert (rows.variant.tolist(), bad["position"]) == (["[1]"], "line 2")
    assert bad["reason"].startswith("'variant' holds a list")


def test_damage_outside_the_wanted_keys_costs_no_row(logs):
    rows = [b'{"variant": "a", "y": 1, "title": "caf\xe9"}', b'{"variant": "\xe9", "y": 2}']
    rows += [rb'{"variant": "a", "y": 3, "title": "\ud83d"}', b' {"variant": 7.0, "y": "4"}\r']
    (logs / "log.jsonl").write_bytes(b"\n".join(rows))
    rows, (bad,), _ = read(logs, SMALL + '[input]\nencoding = "utf-8"')
    assert (rows["column:y"].tolist(), rows.variant.tolist(), bad["position"]) == (
        [1, 3, 4],
        [*"aa7"],
        "line 2",
    )


def test_paths_in_messages():
    event = {"timestamp": 1767607200, "visitor": "v", "experiment": "x", "variant": "a"}
    holders = [{"y": 2.125}, '{"y": "1,5"}', [{"name": "y", "value": 3}]]
    texts = [json.dumps(event | {"p": each}, indent=1).encode() for each in holders]
    plan = plan_of(SMALL.replace('"y"', '"p.y"') + '[input]\ndecimal = ","')
    checked = check_messages(pa.array([*texts, b"\xff", None]), np.arange(5), "topic", "offset", plan)
    assert checked.rows["column:p.y"].to_pylist() == [2.125, 1.5, 3]
    assert checked.rejected["position"].to_pylist() == ["offset 3", "offset 4"]


def test_a_filter_compares_numbers_with_decimal_commas(logs):
    (logs / "log.csv").write_text("variant;y;price\na;1;0,5\na;2;1,5\n")
    assert values(logs, SMALL + "[input]\nwhere = { price = { above = 1 } }") == [2]


def test_a_filter_on_json_of_mixed_types(logs):
    tags = [["bot", "x"], "bot", 5, {"a": 1}, [], None, True]
    write_json(logs / "log.jsonl", [{"variant": "a", "y": y, "tags": tag} for y, tag in enumerate(tags)])
    conditions = {'{ contains = "bot" }': [0, 1], "{ empty = true }": [4, 5], "{ above = 2 }": [2]}
    for condition, passing in conditions.items():
        assert values(logs, SMALL + f"[input]\nwhere = {{ tags = {condition} }}") == passing


def test_small_text_files_are_checked_together_unless_that_would_hide_one(logs):
    header = "timestamp,visitor,variant,event,value\n"
    for name, time, value in [("a", " 10:00", 5), ("b", " 11:00", 6), ("c", " 12:00", ""), ("d", "", 7)]:
        (logs / f"{name}.csv").write_text(f"{header}2026-01-05{time},{name},x,buy,{value}\n")
    plan = plan_of('[metrics.y]\ntype = "sum"\nevent = "buy"')
    found = survey(parts.list_inputs([str(logs)], plan), plan)
    (checked,) = parts.read_part(found.parts[0], plan, found.present)
    assert checked.rows["value"].to_pylist() == pytest.approx([5, 6, np.nan, 7], nan_ok=True)
    assert list(checked.tally["valueless"]) == [str(logs / "c.csv")]
    assert list(checked.tally.sample("date times")) == [str(logs / "d.csv")]
    assert f"{logs}/a.csv and 1 more" in checked.tally.sample("local times")
