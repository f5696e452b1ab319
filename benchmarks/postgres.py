"""The standard log in PostgreSQL: a backfill, and one more day with saved state.

The contender is the server doing the join and the aggregation itself. The server is the tests' own.
"""

import json
import os
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from itertools import chain
from operator import add
from pathlib import Path
from typing import Any

import logs
from contenders import OURS, check_same
from measure import PEEKPROOF, Failure, Measurement, measure

SCENARIOS = ("postgresql", "postgresql-one-more-day")
_THEIRS = "PostgreSQL"
_LAST_DAY = f"to_timestamp({(logs.START + (logs.BUSY_DAYS - 1) * logs.DAY) // 10**6})"

# The table and every hash fit in memory, and each core has a worker.
_SETTINGS = f"""
shared_buffers = '2GB'
work_mem = '2GB'
maintenance_work_mem = '1GB'
max_wal_size = '8GB'
max_parallel_workers_per_gather = {os.cpu_count()}
random_page_cost = 1.1
shared_preload_libraries = 'pg_stat_statements'
timezone = 'UTC'
"""
_TABLE = """
create unlogged table events (
    timestamp timestamptz, visitor text collate "C", event text collate "C",
    experiment text collate "C", variant text collate "C", value float8
)"""
# Knowing the arms' names makes the first exposure one aggregation, as in warehouse.py.
_ARMS = """
with arms as (
    select visitor, experiment,
        min(timestamp) filter (where variant = 'control') as control,
        min(timestamp) filter (where variant = 'treatment') as treatment
    from events where variant is not null and {mine} group by 1, 2
),
firsts as (
    select visitor, experiment, least(control, treatment) as exposed,
        least(control, treatment) is distinct from control as treated
    from arms where control is distinct from treatment
),
visitors as (
    select f.experiment, f.treated, f.exposed + interval '24 hours' as closed,
        (count(*) filter (where o.event = 'purchase') > 0)::int as purchased,
        coalesce(sum(o.value) filter (where o.event = 'purchase'), 0) as revenue,
        count(*) filter (where o.event = 'click')::int as clicks
    from firsts f left join events o on o.visitor = f.visitor and o.event in ('purchase', 'click')
        and {theirs} and o.timestamp between f.exposed and f.exposed + interval '24 hours'
    group by f.visitor, f.experiment, f.treated, f.exposed
),
cells as (
    select experiment, treated, date_trunc('hour', closed), count(*) as n, sum(purchased) as purchased,
        sum(revenue) as revenue, sum(revenue * revenue) as revenue_squares,
        sum(clicks) as clicks, sum(clicks * clicks) as clicks_squares
    from visitors where {counted} group by 1, 2, 3
)
select experiment, case when treated then 'treatment' else 'control' end,
    sum(n)::int8, sum(purchased)::int8, sum(revenue), sum(clicks)::int8, sum(revenue_squares + clicks_squares)
from cells group by 1, 2
"""


def _databases() -> Any:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    return import_module("databases")


@contextmanager
def serving(log: Path) -> Iterator[str]:
    """The address of a server whose table `events` holds the log, with an index on its time."""
    databases = _databases()

    class Tuned(databases.Postgres):
        def __init__(self, folder: Path) -> None:
            super().__init__(folder)
            with open(folder / "data/postgresql.conf", "a") as file:
                file.write(_SETTINGS)

    with databases.serving(Tuned) as server:
        databases.execute(server.url, "create extension pg_stat_statements", _TABLE)
        # Elsewhere, because this process must stay small.
        measure([sys.executable, __file__, server.url.replace("+psycopg", ""), log])
        databases.execute(server.url, "create index on events (timestamp)", "vacuum freeze analyze events")
        yield server.url


def _load(url: str, log: str) -> None:
    import pyarrow.parquet as pq
    from adbc_driver_postgresql import dbapi

    with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        for file in sorted(Path(log).glob("*.parquet")):
            cursor.adbc_ingest("events", pq.read_table(file), "append")


def _aggregate(url: str, counted: str) -> Measurement:
    """Its planner would run this query on one core, so each core gets a query for a share of the visitors."""
    began, cores, arms = time.perf_counter(), os.cpu_count() or 1, defaultdict(lambda: [0, 0, 0, 0])
    shares = [f"mod(hashtext({{0}}visitor) & 1023, {cores}) = {core}" for core in range(cores)]
    queries = [_ARMS.format(counted=counted, mine=it.format(""), theirs=it.format("o.")) for it in shares]
    with ThreadPoolExecutor(cores) as pool:
        for experiment, variant, *sums, _ in chain(*pool.map(partial(_databases().execute, url), queries)):
            arms[experiment, variant] = list(map(add, arms[experiment, variant], sums))
    printed = json.dumps([[*arm, *sums] for arm, sums in arms.items()])
    return Measurement(time.perf_counter() - began, 0, printed)


def race(name: str, log: Path, folder: Path, repeats: int) -> tuple[dict[str, list[Measurement]], str]:
    """Runs one of SCENARIOS on the Parquet files in `log`. Gives each contender's runs, and a note."""
    resumes, execute = name != SCENARIOS[0], _databases().execute
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "plan.toml").write_text(f'lateness = "10m"\n{logs.PLAN}')
    run, yesterday, ours, theirs, note = folder / "run", folder / "yesterday", [], [], ""
    with serving(log) as url:
        command = [*PEEKPROOF, "run", f"{url}?table=events", "--plan", folder / "plan.toml"]
        command += ["--output", run / "output", *(["--state", run / "state"] if resumes else ["--complete"])]
        if resumes:
            execute(url, f"create table later as select * from events where timestamp >= {_LAST_DAY}")
            execute(url, f"delete from events where timestamp >= {_LAST_DAY}", "vacuum events")
            measure(command)
            run.rename(yesterday)
            last_day = f"select * from later where timestamp < {_LAST_DAY} + interval '1 day'"
            execute(url, f"insert into events {last_day}", "vacuum analyze events")
        for _ in range(repeats):
            shutil.rmtree(run, ignore_errors=True)
            if resumes:
                shutil.copytree(yesterday, run, copy_function=os.link)
            execute(url, "select pg_stat_statements_reset()")
            ours.append(measure(command))
            note = _fetched(url, yesterday / "output") if resumes else ""
            theirs.append(
                _aggregate(url, "closed <= (select max(timestamp) from events)" if resumes else "true")
            )
            check_same(run / "output", theirs[-1].output)
    return {OURS: ours, _THEIRS: theirs}, note


def _fetched(url: str, earlier: Path) -> str:
    """How many rows of the table the server sent, by its own count."""
    execute, closed = _databases().execute, json.loads((earlier / "summary.json").read_text())["closed"]
    sums = "coalesce(sum(rows) filter (where query not like '%LIMIT%'), 0), sum(rows)"
    ((fetched, everything),) = execute(
        url, f"select {sums} from pg_stat_statements where query like '%peekproof_0%'"
    )
    ((opened,),) = execute(url, f"select count(*) from events where timestamp >= '{closed}'")
    if fetched < opened:
        raise Failure(f"the server counts only {fetched} rows sent, of {opened} in the open windows")
    return (
        f"fetched {fetched:,} rows and a sample of {everything - fetched:,}; the open windows have {opened:,}"
    )


if __name__ == "__main__":
    _load(*sys.argv[1:])
