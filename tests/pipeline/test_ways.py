"""The features give the naive loop's rows in a backfill, with `--state`, live and through `Analyze`."""

import json
import math
import uuid
from functools import cache

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from folds import HOUR, START, assert_rows
from harness import CLOSING, drop, finished, results, run, running, wait_for
from naive_rows import expected_early, expected_rows
from random_plans import ADJUST, FEATURES, assert_naive, random_log

from peekproof.pipeline import read_results
from peekproof.transforms import Analyze, Plan

UNTIL = START + 11 * HOUR
COMMON = {"window": "3h", "conversion_window": "5h", "lateness": "1h", "min_visitors": 20, "segments": ["os"]}


def metrics_of(*features):
    return {name: metric for feature in features for name, metric in FEATURES[feature].metrics.items()}


ENDS = FEATURES["end"].settings["experiments"]
PLANS = {
    "values": {
        "metrics": metrics_of("picks", "at_least", "negative after", "by_age", "cuped ratio", "end"),
        "experiments": ENDS | {"x": ENDS["x"] | {"interactions": ["y"]}},
    },
    "adjust": {"metrics": metrics_of("adjust", "adjusted cap"), "adjust": ADJUST, "planned_visitors": 60},
    "quantiles": {"metrics": metrics_of("quantile", "interactions")},
    "cluster": {"metrics": metrics_of("cluster"), "columns": {"cluster": "account"}},
}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(it)}" for key, it in value.items()) + "}"
    return json.dumps(value)


def written(plan, folder):
    (folder / "plan.toml").write_text("\n".join(f"{key} = {toml(value)}" for key, value in plan.items()))
    return folder / "plan.toml"


@cache
def log():
    """It ends at UNTIL, with several visitors."""
    rows = random_log(7, 300)
    return rows[rows.time <= UNTIL]


def stamped(rows):
    return rows.assign(timestamp=pd.to_datetime(rows.time, unit="us", utc=True)).drop(columns="time")


@cache
def naive(name, until):
    plan = COMMON | PLANS[name]
    levels = expected_rows(plan, log(), until, segments=True)
    return expected_rows(plan, log(), until), levels, expected_early(plan, log(), min(until, UNTIL))


def assert_output(name, output, until, early=None):
    plan, (rows, levels, looks) = COMMON | PLANS[name], naive(name, until)
    assert_naive(plan, results(output), rows)
    assert_naive(plan, pd.read_parquet(output / "segments"), levels)
    early = read_results(output).early.to_pandas() if early is None else early
    assert len(early) == len(looks)
    if len(looks):
        assert_rows(early, looks)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANS)
def test_a_backfill_and_scheduled_runs(name, logs, tmp_path):
    plan = written(COMMON | PLANS[name], tmp_path)
    for number, (_, rows) in enumerate(log().groupby((log().time - START + HOUR) // (7 * HOUR))):
        drop(stamped(rows), logs / f"{number}.csv")
        assert (
            run(logs, plan, tmp_path / "out", "--state", str(tmp_path / "state"), f"--shards={2 + number}")
            == 0
        )
    assert run(logs, plan, tmp_path / "whole") == 0
    assert_output(name, tmp_path / "whole", UNTIL)
    assert_output(name, tmp_path / "out", UNTIL)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANS)
def test_a_live_run(name, logs, tmp_path):
    out, front = tmp_path / "out", pd.Timestamp(UNTIL + HOUR, unit="us", tz="UTC")
    drop(pd.concat([stamped(log()), CLOSING.assign(timestamp=front)]), logs / "0.csv")
    with running(logs, written(COMMON | PLANS[name], tmp_path), out, "--follow") as process:
        wait_for(out, process, lambda tallies: tallies["experiments"])
        early = read_results(out).early.to_pandas()
        drop(CLOSING, logs / "1.csv")
        wait_for(out, process, finished)
    assert_output(name, out, math.inf, early)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANS)
def test_the_transform(name, tmp_path):
    def save(table, folder):
        pq.write_table(table, folder / f"{uuid.uuid4().hex}.parquet")

    with beam.Pipeline(FnApiRunner()) as pipeline:
        files = pipeline | beam.Create([stamped(log()[part::3]).to_parquet() for part in range(3)])
        batches = files | beam.Map(lambda data: pq.read_table(pa.BufferReader(data)))
        analysis = batches | Analyze(Plan.model_validate(COMMON | PLANS[name]), shards=3)
        for kind in ("results", "segments", "early"):
            (tmp_path / kind).mkdir()
            _ = getattr(analysis, kind) | kind >> beam.Map(save, tmp_path / kind)
    assert_output(name, tmp_path, UNTIL, pd.read_parquet(tmp_path / "early"))
