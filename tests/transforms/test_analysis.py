"""The public transform, in a pipeline of one's own."""

import json
import tomllib
import uuid

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.utils.timestamp import Timestamp
from harness import START, assert_same, results, run
from naive import HOUR, PLAN, RICH, expected_rows, random_log

from peekproof.pipeline.output import stored
from peekproof.pipeline.plan import parse_plan
from peekproof.transforms import Analyze
from peekproof.transforms.steps import messages


def analyse(pipeline, batches, plan, folder, **options):
    def save(table, name):
        pq.write_table(table, folder / name / f"{uuid.uuid4().hex}.parquet")

    with pipeline:
        analysis = batches | Analyze(parse_plan(tomllib.loads(plan)), shards=8, **options)
        for name, tables in (analysis._asdict() | {"early": analysis.early}).items():
            (folder / name).mkdir()
            _ = tables | name >> beam.Map(save, name)
    return results(folder), pd.read_parquet(folder / "rejected")


def stream(log, late=None):
    """Two hours of events at a time, with the watermark behind them."""
    events = Stream()
    for time, rows in log.groupby(log.timestamp.dt.floor("2h")):
        events.advance_watermark_to(time.timestamp()).add_elements([rows.to_parquet()])
    if late is not None:
        events.add_elements([late.to_parquet()])
    pipeline = beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(["--streaming"]))
    read = beam.Map(lambda data: pq.read_table(pa.BufferReader(data)))
    return pipeline, pipeline | events.advance_watermark_to_infinity() | read


@pytest.mark.parametrize(("seed", "complete"), [pytest.param(0, True, marks=pytest.mark.slow), (1, False)])
def test_a_stream_gives_the_rows_of_a_backfill(seed, complete, tmp_path):
    log = random_log(seed)
    log.to_parquet(tmp_path / "log.parquet")
    assert run(tmp_path / "log.parquet", RICH, tmp_path / "out", *["--complete"] * complete) == 0
    found, _ = analyse(*stream(log), RICH, tmp_path, complete=complete)
    assert_same(found, results(tmp_path / "out"))
    assert len(list((tmp_path / "results").iterdir())) > 5  # window by window, not all at the end


@pytest.mark.slow
def test_a_stream_looks_early_within_a_window_and_gives_the_rows_of_a_backfill(tmp_path):
    plan, log = PLAN.replace('window = "3h"', 'window = "30d"'), random_log(6)
    assert tomllib.loads(plan)["window"] == "30d"
    log.to_parquet(tmp_path / "log.parquet")
    analyse(*stream(log), plan, tmp_path)
    looks = dict(list(pd.read_parquet(tmp_path / "early").groupby("as_of")))
    assert len(looks) > 5
    for as_of in (sorted(looks)[len(looks) // 2], max(looks)):
        assert run(tmp_path / "log.parquet", plan, tmp_path / "out", "--until", as_of.isoformat()) == 0
        expected = stored.read_early(str(tmp_path / "out")).to_pandas()
        found = looks[as_of].sort_values(["experiment", "metric", "variant"]).reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_an_event_for_a_published_window_is_rejected_as_late(tmp_path):
    log = random_log(2)
    late = log[log.variant.notna()].head(1).assign(visitor="newcomer", timestamp=START + HOUR)
    found, rejected = analyse(*stream(log, late), PLAN, tmp_path, complete=True)
    assert_same(found, expected_rows(log))
    assert rejected.reason.str.startswith("late").tolist() == [True]


def test_bounded_input_from_two_sources(tmp_path):
    log = random_log(3)
    broken = log.head(1).assign(visitor=None)
    pipeline = beam.Pipeline(FnApiRunner())
    halves = [
        pipeline | "One" >> beam.Create([pa.Table.from_pandas(log[::2])], reshuffle=False),
        pipeline | "Two" >> beam.Create([pa.RecordBatch.from_pandas(rows) for rows in (log[1::2], broken)]),
    ]
    found, rejected = analyse(pipeline, halves | beam.Flatten(), PLAN, tmp_path, complete=True)
    assert_same(found, expected_rows(log))
    assert rejected.reason.tolist() == ["no visitor"]
    assert json.loads(rejected.text[0])["event_id"] == broken.event_id[0]


def records(log):
    """Each has only the keys that it needs, and an age is now a number and now text."""
    rows = [{key: value for key, value in row.items() if pd.notna(value)} for row in log.to_dict("records")]
    return [row | {"age": str(row["age"])} if row.get("age", 0) > 50 else row for row in rows]


@pytest.mark.parametrize("form", ["dicts", "rows"])
def test_single_rows_are_batched(form, tmp_path):
    log = random_log(4)
    rows = records(log)
    if form == "rows":
        blank = dict.fromkeys(log.columns)
        rows = [
            beam.Row(**blank | row | {"timestamp": Timestamp(row["timestamp"].timestamp())}) for row in rows
        ]
    pipeline = beam.Pipeline(FnApiRunner())
    elements = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: rows)
    found, _ = analyse(pipeline, elements, PLAN, tmp_path, complete=True)
    assert_same(found, expected_rows(log))


@pytest.mark.slow
def test_a_stream_of_dicts_whose_state_and_messages_are_cut_into_fragments(tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "LARGEST", 3000)
    log, events = random_log(5), Stream()
    for time, rows in log.groupby(log.timestamp.dt.floor("9h")):
        events.advance_watermark_to(time.timestamp()).add_elements(records(rows))
    pipeline = beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(["--streaming"]))
    found, _ = analyse(
        pipeline, pipeline | events.advance_watermark_to_infinity(), PLAN, tmp_path, complete=True
    )
    assert_same(found, expected_rows(log))


def test_a_column_that_no_row_has_fails_the_job(tmp_path):
    pipeline = beam.Pipeline(FnApiRunner())
    rows = pipeline | beam.Create(records(random_log(0).rename(columns={"event": "action"})))
    with pytest.raises(Exception, match="there is no column 'event'"):
        analyse(pipeline, rows, PLAN, tmp_path)
