"""The join and the aggregation as a plain Beam pipeline, with one element for each event."""

import json
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
from apache_beam.io.parquetio import ReadFromParquet
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from apache_beam.transforms.combiners import ToList, TupleCombineFn

_CONVERSION_WINDOW = timedelta(hours=24)


def attribute(_visitor: str, rows: Iterable[dict[str, Any]]) -> Iterator[tuple[tuple, tuple]]:
    """For each experiment of one visitor: the arm and hour, then the terms of the warehouse's sums."""
    exposures, outcomes = defaultdict(list), []
    for row in rows:
        (exposures[row["experiment"]] if row["variant"] else outcomes).append(row)
    for experiment, seen in exposures.items():
        exposed = min(row["timestamp"] for row in seen)
        arms = {row["variant"] for row in seen if row["timestamp"] == exposed}
        if len(arms) > 1:
            continue
        closed = exposed + _CONVERSION_WINDOW
        claimed = [row for row in outcomes if exposed <= row["timestamp"] <= closed]
        orders = [row["value"] or 0.0 for row in claimed if row["event"] == "purchase"]
        revenue, clicks = sum(orders), sum(row["event"] == "click" for row in claimed)
        cell = (experiment, arms.pop(), int(closed.timestamp()) // 3600)
        yield cell, (1, int(bool(orders)), revenue, clicks, revenue**2, clicks**2)


def main(folder: str) -> None:
    with beam.Pipeline(FnApiRunner()) as pipeline:
        _ = (
            pipeline
            | ReadFromParquet(f"{folder}/*.parquet")
            | beam.Map(lambda row: (row["visitor"], row))
            | beam.GroupByKey()
            | beam.FlatMapTuple(attribute)
            | "Cells" >> beam.CombinePerKey(TupleCombineFn(*[sum] * 6))
            | beam.MapTuple(lambda cell, sums: (cell[:2], sums[:4]))
            | "Arms" >> beam.CombinePerKey(TupleCombineFn(*[sum] * 4))
            | beam.MapTuple(lambda arm, sums: [*arm, *sums])
            | ToList()
            | beam.Map(lambda arms: print(json.dumps(arms)))
        )


if __name__ == "__main__":
    main(sys.argv[1])
