"""PostgreSQL and MariaDB as the input, on real servers."""

import itertools
import threading
import tomllib
import uuid

import pandas as pd
import pytest
from databases import PASSWORD, MariaDB, Postgres, connect, execute, serving
from harness import START, assert_same, results, run, summary
from naive import HOUR, PLAN, expected_rows, random_log

from peekproof.pipeline import analyze
from peekproof.pipeline.sources import table_reading, tables
from peekproof.pipeline.sources.databases import alchemy, postgresql, relation
from peekproof.pipeline.sources.databases.relation import Relation

pytestmark = pytest.mark.services
NUMBERS = itertools.count()
TYPES = {
    Postgres: "{time} timestamptz, visitor uuid, event_id varchar(20), experiment char(5), variant arm, "
    "age numeric(5, 1), event text, value numeric(12, 2), extra jsonb",
    MariaDB: "{time} timestamp(6) null, visitor binary(16), event_id varchar(20), experiment char(5), "
    "variant enum('control', 'b', 'c'), age smallint, event text, value decimal(12, 2), extra json",
}


@pytest.fixture(scope="module", params=[Postgres, MariaDB])
def server(request):
    with serving(request.param) as server:
        if request.param is Postgres:
            execute(server.url, "create type arm as enum ('control', 'b', 'c')")
        else:
            execute(server.url, "set global time_zone = '+09:00'")
        yield server


@pytest.fixture
def address(server, monkeypatch):
    """With no driver and no password."""
    monkeypatch.setenv("PEEKPROOF_INPUT_PASSWORD", PASSWORD)
    monkeypatch.setenv("PEEKPROOF_SQL_PASSWORD", "that of the sink")
    return server.url.replace(f":{PASSWORD}", "").replace(server.scheme, server.scheme.partition("+")[0])


@pytest.fixture
def in_parts(monkeypatch):
    monkeypatch.setattr(relation, "PART_ROWS", 100)
    monkeypatch.setattr(tables, "threads", lambda: 4)


def stored(server, log, table=None):
    """Adds the log to a table with the server's own types, and gives its name. The server is in Tokyo."""
    is_postgres = isinstance(server, Postgres)
    if not table:
        table = f"events_{next(NUMBERS)}"
        execute(server.url, f"create table {table} ({TYPES[type(server)].format(time='timestamp')})")
    ids = log.visitor.map(lambda name: uuid.uuid5(uuid.NAMESPACE_DNS, name))
    rows = log.assign(
        timestamp=log.timestamp.dt.tz_convert("Asia/Tokyo").dt.strftime("%F %T"),
        visitor=ids if is_postgres else ids.map(lambda each: each.bytes),
        extra=log.age.map(lambda age: "{}" if pd.isna(age) else f'{{"age": {age}}}'),
    )
    with connect(server.url).begin() as connection:
        connection.exec_driver_sql(
            f"insert into {table} ({', '.join(rows)}) values ({', '.join(['%s'] * rows.shape[1])})",
            list(map(tuple, rows.astype(object).where(rows.notna(), None).to_numpy())),
        )
    return table


def test_its_own_types_in_parts(server, address, in_parts, tmp_path, monkeypatch):
    log, parts, real = random_log(0), [], Relation.parts
    monkeypatch.setattr(Relation, "parts", lambda *arguments: parts.append(real(*arguments)) or parts[-1])
    table = stored(server, log)
    never = "'infinity'" if isinstance(server, Postgres) else "'0000-00-00'"
    execute(server.url, f"insert into {table} (timestamp, event) values (null, 'buy'), ({never}, 'buy')")
    # The plan's zone has no bearing on instants, nor its decimal mark on numbers.
    plan = PLAN.replace('"age"', '"extra.age"') + '[input]\ntimezone = "America/Lima"\ndecimal = ","\n'
    assert run(f"{address}?table={table}", plan, tmp_path / "out", "--complete") == 0
    assert_same(results(tmp_path / "out"), expected_rows(log))
    assert summary(tmp_path / "out")["rows_rejected"] == 2
    assert len(parts[0]) == 4

    execute(server.url, f"create view {table}_view as select * from {table}")
    found = analyze(f"{address}?table={table}_view", tomllib.loads(PLAN), complete=True)
    assert_same(found.history.to_pandas(), expected_rows(log))
    assert len(parts[1]) == 1


def test_scheduled_runs_keep_no_password(server, address, in_parts, twelve_days, tmp_path, capsys):
    log, table = twelve_days[0], None
    for first, last, *options in [(0, 4), (4, 5), (5, 12, "--complete")]:
        new = log.timestamp.between(START + first * 24 * HOUR, START + last * 24 * HOUR, inclusive="left")
        table = stored(server, log[new], table)
        state = ["--state", str(tmp_path / "state"), "--shards", "2", *options]
        # The same database, however the login is given.
        assert run(f"{address if first else server.url}?table={table}", PLAN, tmp_path / "out", *state) == 0
        assert not any(
            PASSWORD.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()
        )
    assert_same(results(tmp_path / "out"), twelve_days[1])
    assert (summary(tmp_path / "out")["rows_read"], summary(tmp_path / "out")["rows_late"]) == (len(log), 0)
    assert PASSWORD not in "".join(capsys.readouterr())


def test_mistakes_are_told_in_the_databases_words(server, address, tmp_path, capsys, monkeypatch):
    def said(entry, place=address):
        assert run(place, f"{PLAN}[[input.tables]]\n{entry}", tmp_path / "out") == 2
        return capsys.readouterr().err

    is_postgres, table = isinstance(server, Postgres), stored(server, random_log(0, 30))
    assert "exist" in said('table = "evnets"')
    assert "nothing_here" in said(f'sql = "select nothing_here from {table}"')
    assert "syntax" in said('sql = "selct 1"')
    execute(server.url, f"create sequence {table}_count")
    writing = f"nextval('{table}_count')" if is_postgres else f"nextval({table}_count)"
    assert "read only" in said(
        f'sql = "select e.*, {writing} as n from {table} e"\ncolumns = {{ age = "n" }}'
    ).lower().replace("-", " ")
    assert "refused" in said(f'table = "{table}"', address.replace(str(server.port), "1"))
    monkeypatch.setenv("PEEKPROOF_INPUT_PASSWORD", "a wrong/one")
    wrong = said(f'table = "{table}"')
    assert ("authentication failed" if is_postgres else "Access denied") in wrong
    assert "PEEKPROOF_INPUT_PASSWORD" in wrong
    assert "wrong" not in wrong


def test_a_server_that_crashes_halfway_loses_and_repeats_no_row(server, address, tmp_path, monkeypatch):
    size = 400_000
    numbers = f"generate_series(1, {size}) seq" if isinstance(server, Postgres) else f"seq_1_to_{size}"
    execute(
        server.url,
        f"create table large as select concat(repeat('v', 100), seq) as visitor, seq as y, "
        "1770000000 + seq as timestamp, "
        f"case when mod(seq, 2) = 0 then 'control' else 'b' end as variant from {numbers}",
    )
    restart, real, attempts = threading.Timer(1, server.start), table_reading.batches, []

    def batches(task):
        attempts.append(task)
        for batch in real(task):
            yield batch
            if len(attempts) == 1 and restart.ident is None:
                server.crash()
                restart.start()

    monkeypatch.setattr(table_reading, "batches", batches)
    monkeypatch.setattr(table_reading, "_BATCH_ROWS", 1000)
    monkeypatch.setattr(alchemy, "ROWS_AT_A_TIME", 10_000)
    plan = {"window": "30d", "metrics": {"y": {"type": "mean", "column": "y"}}}
    found = analyze(f"{address}?table=large", plan, complete=True)
    restart.join()
    assert len(attempts) > 1
    assert found.summary["rows_read"] == size
    figures = found.latest.select(["n_control", "n_variant", "mean_control", "mean_variant"]).to_pylist()[0]
    assert list(figures.values()) == pytest.approx([size / 2, size / 2, size / 2 + 1, size / 2], rel=1e-12)


@pytest.mark.parametrize("server", [Postgres], indirect=True)
def test_all_parts_see_postgresql_as_it_was(server, address, in_parts, twelve_days, tmp_path, monkeypatch):
    table, real, read_parts = stored(server, twelve_days[0]), Relation.read, []

    def read(*arguments):
        read_parts.append(arguments[1])
        execute(server.url, f"update {table} set timestamp = timestamp + interval '7 hours'")
        return real(*arguments)

    monkeypatch.setattr(Relation, "read", read)
    monkeypatch.setattr(postgresql, "_SAMPLED_BYTES", 100_000)  # so that a share of it places the parts
    assert run(f"{address}?table={table}", PLAN, tmp_path / "out", "--complete") == 0
    assert_same(results(tmp_path / "out"), twelve_days[1])
    assert len(read_parts) > 2


@pytest.mark.parametrize("server", [Postgres], indirect=True)
def test_postgresql_without_adbc(server, address, tmp_path, monkeypatch):
    monkeypatch.setattr(postgresql, "find_spec", lambda name: None)
    log = random_log(0)
    plan = PLAN.replace('"age"', '"extra.age"')
    assert run(f"{address}?table={stored(server, log)}", plan, tmp_path / "out", "--until", "2026-02-01") == 0
    assert_same(results(tmp_path / "out"), expected_rows(log))
