"""A database as the input of a backfill, on SQLite and DuckDB. test_servers.py has the others."""

import hashlib
import sqlite3
import tomllib
from contextlib import closing

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from harness import START, assert_same, drop, rejected, results, run, summary
from naive import HOUR, PLAN, expected_rows, random_log
from warehouses import into_sqlite, statements

from peekproof.pipeline import UserError, analyze, doubts
from peekproof.pipeline.sources import open_source, table_reading
from peekproof.pipeline.sources.databases.sqlite import SQLite

TWO_TABLES = (
    PLAN
    + """
[[input.tables]]
table = '"ex.po`sures"'
columns = { visitor = "User Id" }

[[input.tables]]
sql = "select * from outcomes where event = 'click' -- 100% of :them"

[[input.tables]]
sql = "select timestamp, visitor, event_id, value as total from outcomes where event = 'buy';"
columns = { value = "total" }
set = { event = "buy" }
"""
)


@pytest.fixture(scope="module")
def log():
    return random_log(0)


@pytest.fixture(scope="module")
def expected(log):
    return expected_rows(log)


def test_tables_and_queries_of_sqlite_are_read_and_left_as_they_were(log, expected, tmp_path):
    exposures = (
        log[log.variant.notna()].drop(columns=["event", "value"]).rename(columns={"visitor": "User Id"})
    )
    address = into_sqlite(tmp_path, **{"ex.po`sures": exposures, "outcomes": log[log.variant.isna()]})
    before = hashlib.sha256((tmp_path / "log.db").read_bytes()).digest()
    assert run(address, TWO_TABLES, tmp_path / "out", "--complete") == 0
    assert_same(results(tmp_path / "out"), expected)
    assert hashlib.sha256((tmp_path / "log.db").read_bytes()).digest() == before


def test_a_file_of_duckdb_through_analyze(log, expected, tmp_path):
    with duckdb.connect(tmp_path / "log.duckdb") as database:
        database.register("log", pa.table(log))
        database.execute("create schema web; create type arm as enum ('control', 'b', 'c')")
        database.execute(
            "create table web.events as select * exclude (age) replace (variant::arm as variant, "
            "value::decimal(9, 2) as value), {'age': age} as person from log"
        )
    plan = tomllib.loads(PLAN.replace('column = "age"', 'column = "person.age"'))
    found = analyze(f"duckdb:///{tmp_path}/log.duckdb?table=web.events", plan, complete=True)
    assert_same(found.history.to_pandas(), expected)


def test_duckdb_joins_a_table_of_users_to_a_log(log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    users = pd.DataFrame({"visitor": log.visitor.unique()}).assign(age=lambda rows: 20 + rows.index % 50)
    drop(users, tmp_path / "users.csv")
    log.drop(columns="age").to_parquet("log.parquet")
    plan = PLAN + """[[input.tables]]\nsql = "from 'log.parquet' left join 'users.csv' using (visitor)"\n"""
    assert run("duckdb:///:memory:", plan, tmp_path / "out", "--complete") == 0
    assert_same(results(tmp_path / "out"), expected_rows(log.drop(columns="age").merge(users)))


def test_only_the_columns_and_times_that_the_plan_needs_are_fetched(twelve_days, tmp_path, monkeypatch):
    log = twelve_days[0].query("experiment != 'y'").drop(columns="experiment").assign(secret="x")
    plan = PLAN + '[metrics.adjusted]\ntype = "count"\nevent = "click"\ncuped = "2d"\n'
    plan += "[experiments.experiment]\nstart = 2026-01-07\nend = 2026-01-09\n"
    drop(log, tmp_path / "log.csv")
    assert run(tmp_path / "log.csv", plan, tmp_path / "whole", "--complete") == 0
    seconds = log.assign(timestamp=(log.timestamp - pd.Timestamp(0, tz="UTC")).dt.total_seconds().astype(int))
    asked = statements(SQLite, monkeypatch)
    monkeypatch.setattr(doubts, "SAMPLE_ROWS", 100)
    assert (
        run(into_sqlite(tmp_path, events=seconds) + "?table=events", plan, tmp_path / "out", "--complete")
        == 0
    )
    assert_same(results(tmp_path / "out"), results(tmp_path / "whole"))
    needed = log.timestamp.between(START + 3 * 24 * HOUR, START + (8 * 24 + 5) * HOUR).sum()
    assert summary(tmp_path / "out")["rows_read"] == needed <= max(asked.values()) < needed + 30
    assert not any("secret" in statement for statement in asked if "LIMIT" not in statement)


def test_rows_without_a_time_or_with_a_cell_of_another_type_are_rejected(log, expected, tmp_path):
    address = into_sqlite(tmp_path, events=log)
    with closing(sqlite3.connect(tmp_path / "log.db")) as database, database:
        database.execute(
            "insert into events (timestamp, visitor, event, value) "
            "values (null, 'v1', 'buy', 1), ('2026-01-01T05:00:00Z', 'v1', 'buy', 'lots')"
        )
    assert run(f"{address}?table=events", PLAN, tmp_path / "out", "--until", "2026-02-01") == 0
    assert_same(results(tmp_path / "out"), expected)
    assert sorted(row["reason"][:11] for row in rejected(tmp_path / "out")) == ["'value' is ", "no readable"]


@pytest.mark.parametrize(
    ("address", "entry", "message"),
    [
        ("{sqlite}?table=evnets", "", "no such table: evnets"),
        (
            "{sqlite}",
            "",
            "name the log, with ?table=NAME or under [[input.tables]] in the plan. The tables are 'events'",
        ),
        ("{sqlite}", 'sql = "select nothing_here from events"', "no such column: nothing_here"),
        ("{sqlite}", 'sql = "delete from events returning *"', "syntax error"),
        ("{sqlite}", 'sql = "select visitor from events"', "there is no column 'event'"),
        ("{sqlite}", 'table = "events"\ncolumns = { visitor = "vistor" }', "Did you mean 'visitor'?"),
        ("{sqlite}", 'table = "events"\nset = { evnt = "buy" }', "'evnt' is neither a role"),
        ("{sqlite}", 'table = "events"\n[[input.tables]]\ntable = "events"', "is there twice"),
        ("{sqlite}", 'table = "events"\nsql = "select 1"', "give either table"),
        ("{sqlite}?table=events", 'table = "others"', "the address names another table"),
        ("{sqlite}?table=events {sqlite}?table=events", "", "is named twice"),
        ("{sqlite}?table=events {folder}/log.csv", "", "inputs of another kind"),
        ("{folder}/log.db", 'table = "events"', "Files cannot be read with [[input.tables]]"),
        ("sqlite:///{folder}/absent.db?table=events", "", "no such file"),
        ("duckdb:///:memory:", "sql = \"from 'absent.csv'\"", "absent.csv"),
        ("nosuchdb://me:hunter2@host/db?table=events", "", "no such file system or database"),
        ("postgresql://me:hun@ter2@host/db?table=events", "", "Write the address as"),
    ],
)
def test_mistakes(address, entry, message, log, tmp_path, capsys):
    inputs = address.format(sqlite=into_sqlite(tmp_path, events=log.head(5)), folder=tmp_path).split()
    assert run(inputs, PLAN + (entry and f"[[input.tables]]\n{entry}"), tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert message in said
    assert "ter2" not in said
    assert not (tmp_path / "out").exists()
    assert not (tmp_path / "absent.db").exists()


def test_a_path_is_sought_in_all_rows(tmp_path):
    rows = pd.DataFrame({"variant": ["control", "b"] * 40_000, "extra": "{}"})
    rows.loc[len(rows) - 1, "extra"] = '{"price": 40000}'
    address = into_sqlite(tmp_path, events=rows) + "?table=events"
    found = analyze(address, {"metrics": {"y": {"type": "mean", "column": "extra.price"}}})
    assert found.latest["mean_variant"].to_pylist() == [40000]
    with pytest.raises(UserError, match=r"no row has 'extra\.cost'"):
        analyze(address, {"metrics": {"y": {"type": "mean", "column": "extra.cost"}}})


def test_workers_that_share_no_memory_with_the_launcher(log, expected, tmp_path):
    address = into_sqlite(tmp_path, events=log) + "?table=events"
    options = ["--direct_num_workers=2", "--direct_running_mode=multi_threading", "--shards=2"]
    assert run(address, PLAN, tmp_path / "out", "--complete", *options) == 0
    assert_same(results(tmp_path / "out"), expected)


def test_a_query_that_fails_halfway_gives_no_results(tmp_path):
    sql = (
        "select i as visitor, if(i % 2 = 0, 'control', 'b') as variant, "
        "if(i < 300000, 1, error('no such price')) as y from range(310000) numbers(i)"
    )
    plan = {"metrics": {"y": {"type": "mean", "column": "y"}}, "input": {"tables": [{"sql": sql}]}}
    with pytest.raises(UserError, match="no such price"):
        analyze("duckdb:///:memory:", plan)


def test_a_part_that_is_cut_off_is_read_again_and_repeats_no_row(log, tmp_path, monkeypatch):
    log = log.drop_duplicates("event_id")
    address, real, cuts = into_sqlite(tmp_path, events=log.drop(columns="event_id")), SQLite.fetch, [1, 2]

    def fetch(database, sql):
        for table in real(database, sql):
            yield from (table.slice(start, 100) for start in range(0, max(len(table), 1), 100))
            if len(table) == len(log) and "LIMIT" not in sql and cuts and cuts.pop():
                raise ConnectionError("the line is down")

    monkeypatch.setattr(SQLite, "fetch", fetch)
    monkeypatch.setattr(table_reading, "_BATCH_ROWS", 200)
    assert run(f"{address}?table=events", PLAN, tmp_path / "out", "--complete") == 0
    assert not cuts
    assert summary(tmp_path / "out")["rows_read"] == len(log)
    assert_same(results(tmp_path / "out"), expected_rows(log))


def test_a_database_cannot_be_followed(log, tmp_path, capsys):
    assert run(into_sqlite(tmp_path, events=log) + "?table=events", PLAN, tmp_path / "out", "--follow") == 2
    assert "schedule a run with --state" in capsys.readouterr().err


def test_a_sample_has_every_column_and_path_as_text(tmp_path):
    users = pd.DataFrame({"id": [1, 2, 3], "traits": ['{"plan": "pro"}', None, '{"age": 7}']})
    address = into_sqlite(tmp_path, users=users, orders=pd.DataFrame({"total": [1.5]}))
    (named,) = open_source([f"{address}?table=users"]).sample(2)
    assert (named.table.to_pydict(), named.unlisted) == (
        {"id": ["1", "2"], "traits.plan": ["pro", None]},
        False,
    )
    found = open_source([address]).sample(100)
    assert [(each.name, len(each.table), each.unlisted) for each in found] == [
        ("orders", 1, True),
        ("users", 3, True),
    ]
