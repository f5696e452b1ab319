"""The second yardstick: Polars doing only the join and the aggregation, on Parquet."""

import json
import sys

import polars as pl

_DAY, _HOUR = 86_400_000_000, 3_600_000_000


def cells(folder: str) -> pl.DataFrame:
    """Sums for each arm and hour, as in warehouse.py.

    Ids are hashed and names are categories, so that all keys are numbers. Only visitors who have outcomes
    are joined, and the engine streams.
    """
    time = pl.col("timestamp")
    exposed = pl.col("exposed")
    log = pl.scan_parquet(f"{folder}/*.parquet").with_columns(time.dt.epoch("us"), pl.col("visitor").hash())

    # With the arm in the time's lowest bit, a minimum finds the first exposure and its arm.
    treated = (pl.col("variant") == "treatment").cast(pl.Int64)
    firsts = (
        log.filter(pl.col("variant").is_not_null())
        .group_by("visitor", pl.col("experiment").cast(pl.Categorical))
        .agg(first=(2 * time + treated).min(), mirrored=(2 * time + 1 - treated).min())
        .filter(pl.col("first") != pl.col("mirrored"))  # equal if both arms came at the same instant
        .select("visitor", "experiment", treated=pl.col("first") % 2, exposed=pl.col("first") // 2)
    )
    outcomes = log.filter(pl.col("variant").is_null()).select(
        "visitor", time, "value", bought=pl.col("event") == "purchase"
    )
    cell = ["experiment", "treated", ((exposed + _DAY) // _HOUR).alias("hour")]
    amounts = pl.col("revenue", "clicks")
    sums = (
        firsts.join(outcomes, "visitor")
        .filter(time.is_between(exposed, exposed + _DAY))
        .group_by("visitor", "experiment", "treated", "exposed")
        .agg(purchased=pl.any("bought"), revenue=pl.sum("value"), clicks=pl.col("bought").not_().sum())
        .group_by(cell)
        .agg(pl.sum("purchased"), amounts.sum(), (amounts**2).sum().name.suffix("_squares"))
    )
    visitors = firsts.group_by(cell).len()
    variant = pl.when(pl.col("treated") == 1).then(pl.lit("treatment")).otherwise(pl.lit("control"))
    joined = visitors.join(sums, ["experiment", "treated", "hour"], "left").with_columns(variant=variant)
    return joined.collect(engine="streaming")


def main(folder: str) -> None:
    arms = (
        cells(folder).group_by("experiment", "variant").agg(pl.sum("len", "purchased", "revenue", "clicks"))
    )
    print(json.dumps(arms.rows()))


if __name__ == "__main__":
    main(*sys.argv[1:])
