"""What the database selects and counts by time, against stage 1's own reading of every cell."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from peekproof.pipeline import load_plan
from peekproof.pipeline.sources import open_source
from peekproof.pipeline.sources.databases import relation
from peekproof.pipeline.sources.databases.duckdb import DuckDB
from peekproof.pipeline.sources.databases.sqlite import SQLite
from peekproof.pipeline.sources.table import Period, Selection, counted

# Every 20 minutes of the days on which Paris changes its clocks, and of some days around them.
TIMES = pd.DatetimeIndex(
    np.concatenate([pd.date_range(day, periods=700, freq="20min") for day in ("2026-03-24", "2026-10-20")])
).as_unit("us")
MICROS = TIMES.asi8
EDGES = [
    pd.Timestamp(each).value // 1000
    for each in ("2026-03-28", "2026-03-29T01:00", "2026-10-25T00:30", "2026-10-25T01:20", "2026-10-28")
]
ODD = [None, "soon", "", 0, "2026-10-5 9:30", "2026-02-30 00:00:00", int(MICROS[-200] // 1000), "25 Oct 2026"]
FORMS = {
    "zoned": ("duckdb", pa.array(MICROS, pa.timestamp("us", "UTC")), {}),
    "local": ("duckdb", TIMES, {"timezone": "Europe/Paris"}),
    "nanoseconds": ("duckdb", TIMES.as_unit("ns"), {"timezone": "America/New_York"}),
    "dates": ("duckdb", TIMES.date, {"timezone": "Asia/Tokyo"}),
    "milliseconds": ("duckdb", [*(MICROS // 1000), *(MICROS[::9] // 10**6), 0, None], {}),
    "nanosecond counts": ("sqlite", [*(MICROS * 1000).tolist(), *ODD], {}),
    "fractions": ("sqlite", [*(MICROS / 1e6 - 0.25).tolist(), *ODD], {}),
    "offsets": ("sqlite", [*TIMES.strftime("%FT%T+14:00"), *TIMES.strftime("%F %T-12:00"), *ODD], {}),
    "local text": ("sqlite", [*TIMES.strftime("%F %T"), *ODD], {"timezone": "Europe/Paris"}),
    "day first": ("sqlite", TIMES.strftime("%d/%m/%Y %T"), {"date_order": "dmy"}),
    "day before month": ("sqlite", TIMES.strftime("%Y-%d-%m"), {"timestamp_format": "%Y-%d-%m"}),
    "compact": ("sqlite", list(map(int, TIMES.strftime("%Y%m%d%H"))), {"timestamp_format": "%Y%m%d%H"}),
}
UNORDERED = ("day first", "day before month", "compact")


@pytest.fixture(params=FORMS)
def stored(request, tmp_path):
    """A table with numbered rows, its selection, all its rows, and whether the database can order them."""
    kind, cells, settings = FORMS[request.param]
    if kind == "duckdb":
        rows = pa.table({"visitor": range(len(cells)), "timestamp": pa.array(cells)})
        with duckdb.connect(tmp_path / "log") as database:
            database.from_arrow(rows).create("events")
    else:
        with closing(sqlite3.connect(tmp_path / "log")) as database, database:
            database.execute("create table events (visitor, timestamp)")
            database.executemany("insert into events values (?, ?)", enumerate(cells))
    plan = load_plan({"metrics": {"n": {"type": "count", "event": "e"}}, "input": settings})
    (table,) = open_source([f"{kind}:///{tmp_path}/log?table=events"], plan).tables
    selection = Selection(plan, table.columns())
    (everything,) = filter(len, table.scan(selection, Period()))
    return table, selection, everything, request.param not in UNORDERED


def test_counts_are_those_of_stage_1(stored):
    table, selection, everything, _ = stored
    found, expected = table.count(selection, EDGES), counted([everything], selection, EDGES)
    assert found.stretches == expected.stretches
    assert len(found.stretches) > 1
    # Text that looks like a date before the first edge is not fetched, though it is 30 February.
    assert expected.untimed - found.untimed in ((0, 1) if isinstance(table.database, SQLite) else (0,))


def test_parts_hold_each_row_of_a_period_once(stored, monkeypatch):
    table, selection, everything, is_ordered = stored
    monkeypatch.setattr(relation, "PART_ROWS", 50)
    for kind in (DuckDB, SQLite):
        monkeypatch.setattr(kind, "is_divisible", lambda *_: True)
    times, untimed = selection.times(everything)
    for period in (Period(), Period(EDGES[1]), Period(EDGES[3]), Period(EDGES[1], EDGES[2])):
        parts = table.parts(selection, period, 3)
        fetched = [
            row for part in parts for batch in table.read(part, ["visitor"]) for row in batch[0].to_pylist()
        ]
        within = ~untimed & (times >= period.start) & (times < period.end)
        assert len(fetched) == len(set(fetched))
        assert set(np.flatnonzero(within | everything["timestamp"].is_null().to_numpy())) <= set(fetched)
        if period == Period():
            assert (len(fetched), len(parts) > 1) == (len(everything), is_ordered)
        elif is_ordered and period.start == EDGES[3]:
            assert len(fetched) < 0.45 * len(everything)
