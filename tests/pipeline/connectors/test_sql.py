"""The SQL sink, on SQLite and on a real PostgreSQL and MariaDB."""

import hashlib
import sqlite3
import threading
import time
import uuid
from contextlib import ExitStack

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlalchemy
from databases import PASSWORD, MariaDB, Postgres, connect, execute, read_table, serving
from harness import IDENTITY, START, assert_same, drop, results, run, running
from naive import PLAN, expected_rows, random_log

from peekproof.pipeline.connectors import sql_migration
from peekproof.pipeline.connectors.sql import Database
from peekproof.transforms.errors import UserError
from peekproof.transforms.tables.results import RESULTS, SEGMENT_IDENTITY, SEGMENTS

services = pytest.mark.services
SERVERS = [pytest.param(Postgres, marks=services), pytest.param(MariaDB, marks=services)]
# It does not compress, so it cannot slip into an index.
LONG = "".join(hashlib.sha256(bytes([at])).hexdigest() for at in range(47))[:3000]


@pytest.fixture(scope="module")
def server_of():
    """Starts each kind of server once."""
    with ExitStack() as stack:
        started = {}

        def get(kind):
            if kind not in started:
                started[kind] = stack.enter_context(serving(kind))
            return started[kind]

        yield get


def empty_database(server):
    name = f"d{uuid.uuid4().hex[:8]}"
    latin = " CHARACTER SET latin1" if isinstance(server, MariaDB) else ""
    execute(server.url, f"CREATE DATABASE {name}{latin}")
    return f"{server.url.rpartition('/')[0]}/{name}"


def publish(url):
    if url.startswith("postgresql"):
        execute(url, "CREATE PUBLICATION everything FOR ALL TABLES")


@pytest.fixture(params=["sqlite", *SERVERS])
def url(request, server_of, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/results.db"
    return empty_database(server_of(request.param))


def rows_named(*variants, schema=RESULTS, **cells):
    row = {"window_end": START, "experiment": "x", "metric": "m", "effect": 0.1 + 0.2} | cells
    return pa.Table.from_pylist([row | {"variant": variant} for variant in variants], schema)


def test_partial_windows_are_replaced_and_reruns_double_nothing(url, logs, tmp_path):
    publish(url)
    log = random_log(0)
    early = log.timestamp < START + pd.Timedelta("13h30min")
    options = ["--state", str(tmp_path / "state"), "--sink", url]
    drop(log[early], logs / "0.csv")
    assert run(logs, PLAN, tmp_path / "out", *options) == 0
    assert read_table(url).partial.any()
    drop(log[~early], logs / "1.csv")
    assert run(logs, PLAN, tmp_path / "out", *options, "--complete") == 0
    assert_same(read_table(url), results(tmp_path / "out"))
    assert run(logs, PLAN, tmp_path / "again", "--sink", url, "--complete") == 0
    assert_same(read_table(url), expected_rows(log))


def test_names_stay_text_and_a_null_window_is_one_row(url):
    publish(url)
    names = ["x'); DROP TABLE a; --%s\0", "a", "A", "a ", "á", "試験 🧪", LONG, LONG + "."]
    sink = Database.parse(f"{url}?table=a b%25")
    for effect in (2.0, 3.0):
        sink.check()
        sink.write(rows_named(*names, window_end=None, effect=effect).to_batches())
    rows = read_table(url, "a b%")
    assert sorted(rows.variant) == sorted(name.replace("\0", "\ufffd") for name in names)
    assert (set(rows.effect), set(rows.format_version)) == ({3}, {3})


def test_rows_are_removed_and_segments_have_their_own_table(url):
    publish(url)
    sink = Database.parse(url)
    sink.check()
    sink.write(rows_named("a", "A", "b").to_batches())
    sink.remove(rows_named("A", "absent").select(IDENTITY).to_batches())
    assert sorted(read_table(url).variant) == ["a", "b"]

    second = sink.for_segments()
    second.check()
    phone, desk = (
        rows_named("a", schema=SEGMENTS, segment="device", level=level) for level in ("phone", "desk")
    )
    second.write([*phone.to_batches(), *desk.to_batches()])
    second.remove(phone.select(SEGMENT_IDENTITY).to_batches())
    (row,) = read_table(url, "peekproof_results_segments").itertuples()
    assert (row.level, row.window_end, row.effect) == ("desk", START, 0.1 + 0.2)


@pytest.mark.parametrize("url", [pytest.param("sqlite", marks=pytest.mark.slow), *SERVERS], indirect=True)
def test_the_releases_table_is_migrated_in_place_though_interrupted_at_each_statement(
    url, release_at, logs, tmp_path, monkeypatch
):
    drop(random_log(0), logs / "0.csv")
    (tmp_path / "timeless.csv").write_text("variant,y\ncontrol,1\nb,2\n")
    (tmp_path / "out.toml").write_text(PLAN)
    (tmp_path / "one.toml").write_text('[metrics.y]\ntype = "mean"\ncolumn = "y"\n')
    release_at("8eefd4b").run(
        *(
            ["run", log, "--plan", f"{out}.toml", "--output", out, "--complete", "--sink", url]
            for log, out in [(logs, tmp_path / "out"), (tmp_path / "timeless.csv", tmp_path / "one")]
        )
    )
    execute(
        url,
        "ALTER TABLE peekproof_results ADD note TEXT",
        "UPDATE peekproof_results SET note = metric",
        "CREATE VIEW theirs AS SELECT window_end, note FROM peekproof_results",
    )
    publish(url)
    before, sink = read_table(url), Database.parse(url)
    assert before.window_end.isna().any()
    monkeypatch.setattr(sql_migration, "_ROWS_IN_A_TRANSACTION", 60)
    changes = []

    def interrupt(_connection, _cursor, statement, *_):
        """Every third try gets one change further."""
        if statement.split()[0] in ("ALTER", "UPDATE", "CREATE", "DROP"):
            changes[-1] += 1
            if changes[-1] == 1 + len(changes) // 3:
                raise InterruptedError

    sqlalchemy.event.listen(sqlalchemy.Engine, "after_cursor_execute", interrupt)
    try:
        while True:
            changes.append(0)
            try:
                sink.check()
                break
            except InterruptedError:
                assert_same(read_table(url), before.drop(columns="format_version"), rtol=0)
    finally:
        sqlalchemy.event.remove(sqlalchemy.Engine, "after_cursor_execute", interrupt)
    assert len(changes) > 5

    after = read_table(url)
    assert_same(
        after, before.assign(format_version=3, cap=None, provisional=False, split_changed=False), rtol=0
    )
    assert len(read_table(url, "theirs")) == len(before)
    sink.write(pq.read_table(tmp_path / "one/results").to_batches())
    assert run(logs, PLAN, tmp_path / "out", "--complete", "--sink", url) == 0
    assert_same(read_table(url), before.drop(columns=["format_version", "note"]))
    sink.write(rows_named(LONG, "a", "A", "🧪").to_batches())
    assert len(read_table(url)) == len(before) + 4
    if not url.startswith("sqlite"):
        key = sqlalchemy.inspect(connect(url)).get_pk_constraint("peekproof_results")
        assert key["constrained_columns"] == ["row_key"]


OWN_COLUMNS = {
    "postgresql": [
        "id bigserial PRIMARY KEY, ADD tags jsonb DEFAULT '{\"a\": [1]}'",
        "id integer GENERATED ALWAYS AS IDENTITY, ADD tags json DEFAULT '[]'",
        "id uuid DEFAULT gen_random_uuid() UNIQUE, ADD tags float8 GENERATED ALWAYS AS (2 * effect) STORED",
    ],
    "mysql": [
        "id bigint AUTO_INCREMENT PRIMARY KEY, ADD tags varchar(9) CHARACTER SET latin1 DEFAULT 'é'",
        "id serial, ADD tags timestamp DEFAULT '2020-01-01' ON UPDATE current_timestamp",
    ],
}


@pytest.mark.parametrize("url", SERVERS, indirect=True)
def test_a_migration_keeps_the_users_own_columns(url, release, logs, tmp_path):
    drop(random_log(0), logs / "0.csv")
    (tmp_path / "out.toml").write_text(PLAN)
    changes = dict(enumerate(OWN_COLUMNS[url.partition("+")[0]]))
    sinks = [word for at in changes for word in ("--sink", f"{url}?table=t{at}")]
    release.run(["run", logs, "--plan", tmp_path / "out.toml", "--output", tmp_path / "out", *sinks])
    publish(url)
    for at, columns in changes.items():
        if release.format > 1:  # such a table has its primary key
            columns = columns.replace("PRIMARY KEY", "UNIQUE")
        execute(url, f"ALTER TABLE t{at} ADD {columns}")
        if "bigserial" in columns:
            execute(url, f"CREATE TABLE notes AS SELECT id FROM t{at}")
            foreign = f"ADD FOREIGN KEY (id) REFERENCES t{at} (id) ON DELETE CASCADE"
            execute(url, f"ALTER TABLE notes ADD PRIMARY KEY (id), {foreign}")
        before, sink = read_table(url, f"t{at}"), Database.parse(f"{url}?table=t{at}")
        types = {
            it["name"]: repr(it["type"]) for it in sqlalchemy.inspect(connect(url)).get_columns(f"t{at}")
        }
        sink.check()
        assert_same(read_table(url, f"t{at}"), before.drop(columns="format_version").assign(cap=None), rtol=0)
        for column in sqlalchemy.inspect(connect(url)).get_columns(f"t{at}"):
            assert column["name"] not in ("id", "tags") or repr(column["type"]) == types[column["name"]]
        if "bigserial" in columns:
            assert execute(url, "SELECT count(*) FROM notes") == [(len(before),)]
        sink.check()
        sink.write(pq.read_table(tmp_path / "out/results").to_batches())
        sink.write(rows_named(LONG, "a", "A").to_batches())
        assert len(read_table(url, f"t{at}")) == len(before) + 3


def test_a_column_that_no_row_can_fill_is_refused_before_any_work(url):
    Database.parse(url).check()
    execute(url, "ALTER TABLE peekproof_results ADD owner varchar(9) NOT NULL")
    with pytest.raises(UserError, match="'owner' needs a value"):
        Database.parse(url).check()


def test_a_lasting_fault_is_not_retried_and_a_later_format_is_refused(url, monkeypatch):
    sink = Database.parse(url)
    sink.check()
    sink.write(rows_named("a").to_batches())
    execute(url, "UPDATE peekproof_results SET format_version = 99")
    with pytest.raises(UserError, match="has format 99"):
        sink.check()
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it was retried"))
    for change in ("ALTER TABLE peekproof_results DROP COLUMN lift", "DROP TABLE peekproof_results"):
        execute(url, change)
        with pytest.raises(RuntimeError, match="mend that"):
            sink.write(rows_named("a").to_batches())
    if PASSWORD in url:
        with pytest.raises(RuntimeError, match="mend that"):
            Database.parse(url.replace(PASSWORD, "expired")).write(rows_named("a").to_batches())


def test_a_locked_sqlite_file_is_waited_for(tmp_path):
    sink = Database.parse((url := f"sqlite:///{tmp_path}/results.db") + "?timeout=0")
    sink.check()
    blocker = sqlite3.connect(tmp_path / "results.db", check_same_thread=False)
    blocker.execute("BEGIN EXCLUSIVE")
    threading.Timer(0.3, blocker.close).start()
    sink.write(rows_named("a").to_batches())
    assert len(read_table(url)) == 1


@pytest.mark.parametrize(
    ("url", "cure"),
    [
        (f"postgres://me:{PASSWORD}@127.0.0.1/a", "postgresql://USER@HOST"),
        ("sqlite://", "name the SQLite file"),
        ("sqlite:///absent/results.db", "Check the address"),
        ("sqlite:///theirs.db?table=theirs", "lacks the column 'window_end'"),
        ("bigquery://shop/rows", "bigquery://PROJECT/DATASET/TABLE"),
    ],
)
def test_a_wrong_sink_is_refused_before_any_work(url, cure, logs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"a": [1]}).to_sql("theirs", sqlalchemy.create_engine("sqlite:///theirs.db"))
    drop(random_log(0), logs / "0.csv")
    assert run(logs, PLAN, tmp_path / "out", "--sink", url) == 2
    said = capsys.readouterr().err
    assert cure in said
    assert PASSWORD not in said
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", SERVERS)
def test_a_missing_permission_is_found_before_any_work(kind, server_of):
    url = empty_database(server_of(kind))
    Database.parse(url).check()
    password = "PASSWORD" if kind is Postgres else "IDENTIFIED BY"
    execute(
        url,
        f"CREATE USER guest {password} '{PASSWORD}'",
        "GRANT SELECT, DELETE ON peekproof_results TO guest",
    )
    guest = Database.parse(url.replace("//me:", "//guest:"))
    with pytest.raises(UserError, match="grant SELECT, INSERT and DELETE"):
        guest.check()
    execute(url, "GRANT INSERT ON peekproof_results TO guest")
    guest.check()
    guest.write(rows_named("a").to_batches())
    assert len(read_table(url)) == 1


@pytest.mark.parametrize("kind", SERVERS)
def test_a_server_that_crashes_in_the_middle_of_a_write(kind, server_of, case, logs, tmp_path, monkeypatch):
    (plan, days, expected), server = case, server_of(kind)
    drop(pd.concat(days), logs / "0.csv")
    url = empty_database(server)
    monkeypatch.setenv("PEEKPROOF_SQL_PASSWORD", PASSWORD)
    plain = url.replace(f":{PASSWORD}", "").replace(kind.scheme, kind.scheme.partition("+")[0])
    arguments = [logs, plan, tmp_path / "out", "--complete", "--sink", plain]
    assert run(*arguments) == 0

    execute(url, "DELETE FROM peekproof_results WHERE p_value < 0.05")
    blocker = connect(url).connect()
    blocker.exec_driver_sql("UPDATE peekproof_results SET effect = 0")
    with running(*arguments) as process:
        while not execute(url, kind.waiting)[0][0]:
            assert process.poll() is None
            time.sleep(0.2)
        server.crash()
        blocker.invalidate()
        time.sleep(2)
        assert process.poll() is None
        server.start()
        assert process.wait(180) == 0
    assert (expected.p_value < 0.05).any()
    assert_same(read_table(url), expected, rtol=1e-6)
