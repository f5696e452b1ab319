"""Snowflake against fakesnow, ClickHouse embedded as chDB, and BigQuery's queries against DuckDB."""

import re
import tomllib

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from harness import START, assert_same, results, run, summary
from naive import HOUR, PLAN, expected_rows
from warehouses import statements
from webhook import answering

from peekproof.pipeline import UserError, analyze, doubts
from peekproof.pipeline.sources import open_source, schedule
from peekproof.pipeline.sources.databases.database import Database

pytestmark = pytest.mark.runners

_BIGQUERY_TYPES = {pa.string(): "STRING", pa.float64(): "FLOAT", pa.int32(): "INTEGER", pa.int64(): "INTEGER"}


@pytest.fixture
def snowflake(tmp_path):
    """Each of these gives an address, and a function that stores a log there as the table `events`."""
    import fakesnow
    import snowflake.connector

    def store(log):
        log.to_parquet(tmp_path / "log.parquet")
        columns = ", ".join(f'"{name}" as {name}' for name in log.columns.drop("timestamp"))
        with snowflake.connector.connect(database="shop", schema="web") as connection:
            connection.cursor().execute(
                'create or replace table events as select "timestamp"::timestamp_tz as "TIMESTAMP", '
                f"{columns} from read_parquet('{tmp_path}/log.parquet')"
            )

    with fakesnow.patch():
        yield "snowflake://me@account/shop/web?table=events", store


@pytest.fixture
def clickhouse(tmp_path):
    import clickhouse_connect

    columns = (
        "timestamp DateTime('Asia/Tokyo'), visitor String, event_id FixedString(8), "
        "experiment LowCardinality(Nullable(String)), variant Nullable(Enum8('control', 'b', 'c')), "
        "age Nullable(UInt8), event Nullable(String), value Nullable(Float64)"
    )
    address = f"chdb://{tmp_path}/clickhouse"
    client = clickhouse_connect.get_client(dsn=address)

    def store(log):
        log.to_parquet(tmp_path / "log.parquet")
        client.command(f"create or replace table events ({columns}) order by timestamp")
        names = ", ".join(log.columns)
        client.command(f"insert into events ({names}) select {names} from file('{tmp_path}/log.parquet')")

    yield f"{address}?table=events", store
    client.close()


@pytest.fixture
def bigquery(monkeypatch):
    """Google's own client asks a stand-in, which parses BigQuery's SQL and has DuckDB run it."""
    import google.auth.credentials
    import sqlglot

    database = duckdb.connect()
    database.execute("set timezone = 'Asia/Tokyo'")

    def queried(sql):
        table = pa.table(database.sql(sqlglot.transpile(sql, "bigquery", "duckdb")[0]))
        kinds = [_BIGQUERY_TYPES.get(field.type, "TIMESTAMP") for field in table.schema]
        columns = [
            (column.cast(pa.int64()) if kind == "TIMESTAMP" else column).cast(pa.string()).to_pylist()
            for column, kind in zip(table.columns, kinds, strict=True)
        ]
        fields = [{"name": name, "type": kind} for name, kind in zip(table.column_names, kinds, strict=True)]
        rows = [{"f": [{"v": cell} for cell in row]} for row in zip(*columns, strict=True)]
        return {"schema": {"fields": fields}, "rows": rows, "totalRows": str(len(rows))}

    def answer(request):
        try:
            if "/queries" in request.path:
                return 200, {}, queried(request.body["query"]) | {"jobComplete": True}
            if "/jobs" in request.path:
                schema = queried(request.body["configuration"]["query"]["query"])["schema"]
                return (
                    200,
                    {},
                    request.body | {"status": {"state": "DONE"}, "statistics": {"query": {"schema": schema}}},
                )
            name = re.search(r"/tables/(\w+)", request.path)[1]
            reference = {"projectId": "web-shop", "datasetId": "web", "tableId": name}
            return (
                200,
                {},
                queried(f"select * from {name} limit 50") | {"tableReference": reference, "type": "TABLE"},
            )
        except duckdb.Error as error:
            return 400, {}, {"error": {"message": str(error)}}

    def store(log):
        database.from_df(log).create_view("events")

    anonymous = google.auth.credentials.AnonymousCredentials()
    monkeypatch.setattr(google.auth, "default", lambda **_: (anonymous, None))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with answering(answer) as address:
        monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", address)
        yield "bigquery://web-shop/web/events", store


@pytest.fixture(params=["snowflake", "clickhouse", "bigquery"])
def warehouse(request):
    return request.getfixturevalue(request.param)


def test_scheduled_runs_fetch_only_the_open_windows(warehouse, twelve_days, tmp_path, monkeypatch):
    (address, store), log = warehouse, twelve_days[0]
    options = ["--state", str(tmp_path / "state"), "--shards", "2"]
    store(log[log.timestamp < START + 10 * 24 * HOUR])
    assert run(address, PLAN, tmp_path / "out", *options) == 0
    closed = summary(tmp_path / "out")["closed"]

    store(log)
    asked = statements(Database, monkeypatch)
    monkeypatch.setattr(doubts, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(schedule, "_NEWEST_ROWS", 200)
    assert run(address, PLAN, tmp_path / "out", *options, "--complete") == 0
    assert_same(results(tmp_path / "out"), twelve_days[1])
    assert max(asked.values()) == (log.timestamp >= closed).sum()
    assert summary(tmp_path / "out")["rows_late"] == 0


def test_a_query_a_sample_and_a_mistake(warehouse, twelve_days):
    (address, store), log = warehouse, twelve_days[0].head(1000)
    store(pd.concat([log, log.assign(visitor="bot")]))
    (sample,) = open_source([address]).sample(50)
    assert (len(sample.table), sorted(map(str.lower, sample.table.column_names))) == (50, sorted(log.columns))

    def analysed(sql):
        plan = tomllib.loads(PLAN) | {"input": {"tables": [{"sql": sql}]}}
        return analyze(re.sub(r"(\?table=|/)events$", "", address), plan, complete=True)

    assert_same(
        analysed("select * from events where visitor <> 'bot'").history.to_pandas(), expected_rows(log)
    )
    with pytest.raises(UserError, match=r"(?i)nothing_here"):
        analysed("select nothing_here from events")


def test_the_condition_in_bigquerys_address_holds_with_saved_state(bigquery, twelve_days, tmp_path):
    (address, store), log = bigquery, twelve_days[0].head(1000)
    store(pd.concat([log, log.assign(visitor="bot")]))
    options = ["--state", str(tmp_path / "state"), "--shards", "2", "--complete"]
    assert run(f"{address}?where=visitor <> 'bot'", PLAN, tmp_path / "out", *options) == 0
    assert_same(results(tmp_path / "out"), expected_rows(log))
