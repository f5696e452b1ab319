"""Writes the invented shop that docs/guide.md analyses into the current folder.

In shop.parquet, the variant `one-page` sells a fifth more. It also draws clicks, but only on the first day.
shop.db has the same exposures and orders, loads.parquet the pages' load times, and users.csv the countries.
banner.parquet and seats.parquet hold experiments that do nothing; `seats` gives its arms to whole accounts.
"""

import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

VISITORS = 40_000
HOUR = 3600
DAY = 24 * HOUR
START = np.datetime64("2026-01-05T00:00:00")

random = np.random.default_rng(1)
everyone = np.arange(VISITORS)
exposed = random.integers(14 * DAY, size=VISITORS)
account = random.integers(200, size=VISITORS)
tenure = random.integers(1, 60, size=VISITORS)
channel = random.choice(["web", "phone"], size=VISITORS)
treated = random.random(VISITORS) < 0.5
appetite = random.gamma(1, 1, 200)[account] * random.gamma(1, 1, VISITORS) * tenure / 30
basket = random.lognormal(3, 0.7, VISITORS)


def rows(event: str, who: np.ndarray, delay: np.ndarray | int, **columns: np.ndarray) -> pa.Table:
    """Rows of one event, `delay` seconds after the exposure of each of `who`."""
    time = pa.array(START + exposed[who] + delay, pa.timestamp("s", "UTC"))
    return pa.table({"timestamp": time, "visitor": who, "event": np.full(len(who), event), **columns})


def exposures(experiment: str, variant: str, chosen: np.ndarray, delay: int = 0) -> pa.Table:
    arms = {"experiment": np.full(VISITORS, experiment), "variant": np.where(chosen, variant, "control")}
    return rows("exposure", everyone, delay, **arms, account=account, tenure=tenure, channel=channel)


def draw(rate: np.ndarray, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """Who has an event, and how long after their exposure."""
    who = np.repeat(everyone, random.poisson(rate))
    return who, random.integers(first, last, size=len(who))


def purchases(rate: np.ndarray, first: int, last: int) -> pa.Table:
    who, delay = draw(rate, first, last)
    return rows("purchase", who, delay, value=(basket[who] * random.lognormal(0, 0.8, len(who))).round(2))


def page_loads() -> pa.Table:
    who, delay = draw(np.full(VISITORS, 2), 1, HOUR)
    milliseconds = random.lognormal(6.5, np.where(treated[who], 0.5, 0.6))
    return rows("load", who, delay, value=milliseconds.round())


def write(name: str, *tables: pa.Table) -> None:
    pq.write_table(pa.concat_tables(tables, promote_options="default").sort_by("timestamp"), name)


checkout = exposures("checkout", "one-page", treated)
orders = pa.concat_tables(
    [purchases(appetite * 2, -14 * DAY, -HOUR), purchases(appetite * np.where(treated, 0.48, 0.4), 1, DAY)]
)
clicks = [
    rows("click", *draw(np.where(treated, 0.65, 0.5), 1, DAY)),
    rows("click", *draw(np.full(VISITORS, 1), DAY + 1, 3 * DAY)),
]
write("shop.parquet", checkout, orders, *clicks)
write("loads.parquet", page_loads())
write("banner.parquet", exposures("banner", "red", random.random(VISITORS) < 0.5, delay=-60))
write("seats.parquet", exposures("seats", "five", account % 2 == 1), purchases(appetite * 0.4, 1, DAY))

country = random.choice(["DE", "US"], size=VISITORS)
pyarrow.csv.write_csv(pa.table({"id": everyone, "country": country}), "users.csv")

with closing(sqlite3.connect("shop.db")) as database, database:
    for name, table, columns in [
        ("exposures", checkout, {"timestamp": "seen_at", "visitor": "user_id", "variant": "variant"}),
        ("orders", orders, {"timestamp": "paid_at", "visitor": "customer_id", "value": "total"}),
    ]:
        table = table.set_column(0, "timestamp", table["timestamp"].cast(pa.string())).select(list(columns))
        database.execute(f"drop table if exists {name}")
        database.execute(f"create table {name} ({', '.join(columns.values())})")
        database.executemany(
            f"insert into {name} values (?, ?, ?)", zip(*table.to_pydict().values(), strict=True)
        )
