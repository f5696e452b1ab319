"""Puts a log in a database, and watches what a run asks of one."""

import sqlite3
from collections import Counter
from contextlib import closing

import pandas as pd


def into_sqlite(folder, **tables):
    """Replaces these tables of `folder`/log.db, with times as ISO 8601, and gives the file's address."""
    with closing(sqlite3.connect(folder / "log.db")) as database:
        for name, rows in tables.items():
            if isinstance(rows.dtypes.get("timestamp"), pd.DatetimeTZDtype):
                rows = rows.assign(timestamp=rows.timestamp.dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
            rows.to_sql(name, database, index=False, if_exists="replace")
    return f"sqlite:///{folder}/log.db"


def statements(kind, monkeypatch):
    """From now on, the most rows that each statement has fetched from a database of this class."""
    asked, real = Counter(), kind.fetch

    def fetch(database, sql):
        rows = 0
        for table in real(database, sql):
            rows += len(table)
            asked[sql] = max(asked[sql], rows)
            yield table

    monkeypatch.setattr(kind, "fetch", fetch)
    return asked
