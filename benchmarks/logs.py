"""Seeded logs to measure on."""

from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DAY = 86_400_000_000  # microseconds
START = 20_458 * DAY  # 2026-01-05
DAYS = 28
BUSY_DAYS = DAYS - 2  # visitors arrive on these, and stay for two days

METRICS = """
[metrics.purchased]
type = "binary"
event = "purchase"

[metrics.revenue]
type = "sum"
event = "purchase"

[metrics.clicks]
type = "count"
event = "click"
"""
PLAN = 'window = "1h"\nconversion_window = "24h"\n' + METRICS

CAPPED_PLAN = PLAN.replace('type = "sum"', 'type = "sum"\ncap = "99%"')
QUANTILE_PLAN = PLAN + '\n[metrics.large_orders]\ntype = "quantile"\nquantile = 0.95\nevent = "purchase"\n'
CLUSTERED_PLAN = PLAN + '\n[columns]\ncluster = "account"\n'
# Two covariates for each metric's history, two for the number, and one for each level.
ADJUSTED_PLAN = (
    PLAN
    + """
[adjust]
history = "14d"
numbers = ["tenure"]
categories = { channel = ["web", "phone"] }
"""
)

NESTED_PLAN = (
    PLAN
    + """
[input]
where = { context.agent = { not = "crawler" } }

[columns]
visitor = "anonymousId"
alias = "userId"
experiment = "properties.experiment"
variant = "properties.variant"
value = "properties.revenue"
"""
)
# A third of the visitors have an account, which is all that their purchases know; 2% of rows are a crawler's.
_NESTED = """(
    select timestamp, event,
        if(member and event = 'purchase', null, visitor) as anonymousId,
        if(member, 'u' || visitor, null) as userId,
        {experiment: experiment, variant: variant, revenue: value} as properties,
        {agent: if(hash(timestamp) % 50 = 0, 'crawler', 'browser')} as context
    from (select *, hash(visitor) % 3 = 0 as member from log)
)"""

ARCHIVE_METRICS = ("m1", "m2", "m3", "m4")
ARCHIVE_PLAN = 'window = "1d"\n\n[input]\nshape = "summaries"\ncumulative = true\n' + "".join(
    f'\n[metrics.{name}]\ntype = "mean"\n' for name in ARCHIVE_METRICS
)

EXPOSURE, CLICK, PURCHASE = range(3)
_ARMS = ["control", "treatment"]
_BATCH = 10_000_000  # events made at a time


def _names(codes: np.ndarray, names: list[str], absent: np.ndarray | None = None) -> pa.Array:
    return pa.array(names).take(pa.array(codes, mask=absent))


def _instants(time: np.ndarray) -> pa.Array:
    return pa.array(time, pa.timestamp("us", "UTC"))


def table_of(
    time: np.ndarray, who: np.ndarray, kind: np.ndarray, experiments: int, random: np.random.Generator
) -> pa.Table:
    """Events in order of time. A visitor meets up to three experiments, and 1% of exposures cross over."""
    order = np.argsort(time)
    time, who, kind = time[order], who[order], kind[order]
    scrambled = who.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    traits = (scrambled >> np.uint64(24)).astype(np.int64)
    turn = random.integers(3, size=len(who))
    experiment = ((traits >> 3) + turn) % experiments
    arm = ((traits >> turn) & 1) ^ (random.random(len(who)) < 0.01)
    hexadecimal = np.frombuffer(scrambled.tobytes().hex().encode(), "S16")
    return pa.table(
        {
            "timestamp": _instants(time),
            "visitor": pa.array(hexadecimal).cast(pa.string()),
            "event": _names(kind, ["exposure", "click", "purchase"]),
            "experiment": _names(experiment, [f"test-{n}" for n in range(experiments)], kind != EXPOSURE),
            "variant": _names(arm, _ARMS, kind != EXPOSURE),
            "value": pa.array(random.lognormal(3.5, 0.8, len(who)).round(2), mask=kind != PURCHASE),
        }
    )


def events(count: int, *, experiments: int = 20, bot_share: float = 0, seed: int = 0) -> pa.Table:
    """Five events a visitor over two days: 40% exposures, 52% clicks and 8% purchases.

    Each seed has visitors of its own, but for the bot.
    """
    random = np.random.default_rng(seed)
    visitors = count // 5
    who = np.concatenate([np.arange(visitors), random.integers(visitors, size=count - visitors)])
    time = START + random.integers(BUSY_DAYS * DAY, size=visitors)[who]
    time[visitors:] += random.integers((DAYS - BUSY_DAYS) * DAY, size=count - visitors)
    kind = random.choice(3, count, p=[0.25, 0.65, 0.10])
    kind[:visitors] = EXPOSURE
    who += 1 + seed * _BATCH
    who[random.random(count) < bot_share] = 0
    return table_of(time, who, kind, experiments, random)


def with_segments(table: pa.Table) -> pa.Table:
    random = np.random.default_rng(0)
    for name, levels in (("device", 5), ("country", 20)):
        codes = random.integers(levels, size=len(table))
        table = table.append_column(name, _names(codes, [f"{name}-{n}" for n in range(levels)]))
    return table


def with_traits(table: pa.Table) -> pa.Table:
    """Gives each exposure a tenure, a channel, and an account of a few visitors who mostly share arms."""
    random = np.random.default_rng(0)
    absent = table["variant"].is_null().to_numpy()
    ids = table["visitor"].cast(pa.binary(16)).combine_chunks()
    scrambled = np.frombuffer(bytes.fromhex(ids.buffers()[1].to_pybytes().decode()), np.uint64)
    # A visitor's traits, modulo 160, decide their arms in the 20 experiments.
    accounts = (scrambled >> np.uint64(24)).astype(np.int64) % (160 * max(len(table) // 4000, 1))
    columns = {
        "account": pa.array(accounts, mask=absent).cast(pa.string()),
        "tenure": pa.array(random.integers(1000, size=len(table)), mask=absent),
        "channel": _names(random.integers(3, size=len(table)), ["web", "phone", "shop"], absent),
    }
    return pa.table({**dict(zip(table.column_names, table.columns, strict=True)), **columns})


def save(table: pa.Table, path: Path) -> None:
    """Parquet, CSV, JSON Lines or `nested` JSON Lines, by the name's ending."""
    if path.suffix == ".parquet":
        pq.write_table(table, path)
        return
    with duckdb.connect() as connection:
        connection.register("log", table)
        connection.execute("set TimeZone = 'UTC'; set enable_progress_bar = false")
        rows, form = (
            _NESTED if path.suffix == ".nested" else "log",
            "csv" if path.suffix == ".csv" else "json",
        )
        connection.execute(f"copy {rows} to $path (format {form})", {"path": str(path)})


def write_events(
    folder: Path,
    count: int,
    *,
    experiments: int = 20,
    bot_share: float = 0,
    files: int = DAYS,
    form: str,
    segments: bool = False,
    traits: bool = False,
) -> None:
    """Each ten million events go into `files` files of equal spans of time, whose names sort by time."""
    for seed, done in enumerate(range(0, count, _BATCH)):
        table = events(min(_BATCH, count - done), experiments=experiments, bot_share=bot_share, seed=seed)
        table = with_segments(table) if segments else table
        table = with_traits(table) if traits else table
        spans = START + np.arange(files + 1) * (DAYS * DAY) // files
        edges = np.searchsorted(table["timestamp"].cast(pa.int64()).to_numpy(), spans)
        for at in range(files):
            save(table[edges[at] : edges[at + 1]], folder / f"{at:04}-{seed}.{form}")


def write_table(kind: str, files: Path, folder: Path) -> None:
    """The rows of the Parquet `files` as a "delta" or an "iceberg" table, with a commit for each file."""
    tables = (pq.read_table(file) for file in sorted(files.iterdir()))
    if kind == "delta":
        from deltalake import write_deltalake

        for table in tables:
            write_deltalake(folder, table, mode="append")
        return
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("bench", uri=f"sqlite:///{folder.parent}/catalog.db")
    catalog.create_namespace("web")
    schema = pq.read_schema(next(files.iterdir()))
    events = catalog.create_table("web.events", schema, location=folder.as_uri())
    for table in tables:
        events.append(table)


def write_first(count: int, source: Path, target: Path) -> None:
    pq.write_table(pq.read_table(source).slice(0, count), target)


def write_archive(folder: Path, experiments: int) -> None:
    """Cumulative daily summaries of two-week experiments that start through a year."""
    random = np.random.default_rng(0)
    shape = (experiments, len(ARCHIVE_METRICS), len(_ARMS), 14)
    experiment, metric, arm, day = np.indices(shape).reshape(4, -1)
    daily = random.integers(500, 20_000, experiments)[experiment]
    effect = random.normal(0, 0.02, shape[:2])[experiment, metric]
    noise = random.normal(size=shape).cumsum(axis=-1).ravel() / (day + 1) / np.sqrt(daily)
    first_day = random.integers(365, size=experiments)[experiment]
    table = pa.table(
        {
            "timestamp": _instants(START + (first_day + day - 400) * DAY),
            "experiment": _names(experiment, [f"test-{n}" for n in range(experiments)]),
            "metric": _names(metric, list(ARCHIVE_METRICS)),
            "variant": _names(arm, _ARMS),
            "count": daily * (day + 1),
            "mean": 1 + effect * arm + noise,
            "variance": np.ones(len(day)),
        }
    )
    save(table, folder / "archive.parquet")
