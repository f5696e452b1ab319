import subprocess
import sys
import tomllib
from textwrap import dedent

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from harness import START, assert_same, drop, read_expected
from naive import HOUR, PLAN, expected_rows, random_log

from peekproof.pipeline import UserError, analyze, load_plan, read_results

KEYS = tomllib.loads(PLAN)
FRAMES = {
    "pandas": lambda log: log.astype({"variant": "category"}).set_index("visitor"),
    "mixed types": lambda log: log.assign(age=log.age.astype(object).mask(log.age > 50, log.age.astype(str))),
    "polars": lambda log: pl.from_pandas(log).with_columns(pl.col("event").cast(pl.Categorical)),
    "lazy": lambda log: pl.from_pandas(log).lazy(),
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_each_kind_of_table(kind):
    log = random_log(0)
    assert_same(
        analyze(FRAMES[kind](log), KEYS, complete=True, shards=1).history.to_pandas(), expected_rows(log)
    )


def test_the_shop_case_as_a_data_frame(cases):
    found = analyze(pd.read_csv(cases / "shop/input.csv.gz"), cases / "shop/plan.toml", complete=True)
    assert_same(found.history.to_pandas(), read_expected(cases / "shop/expected.csv"), rtol=1e-6)


def test_files_until_a_time_and_reading_them_back(logs, tmp_path):
    log, until = random_log(1).replace({"x": "<b>x"}), START + 15 * HOUR
    drop(log, logs / "0.csv")
    found = analyze([logs], load_plan(KEYS), until=until, output=tmp_path / "out")
    assert_same(found.history.to_pandas(), expected_rows(log, until))
    again = read_results(tmp_path / "out")
    assert (again.latest, again.history, again.summary) == (found.latest, found.history, found.summary)
    assert "<b>x" in repr(again)
    assert "&lt;b&gt;x" in again._repr_html_()
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize(
    ("log", "plan", "options", "message"),
    [
        ({"variant": []}, KEYS, {}, "The log is a dict"),
        ("absent.csv", KEYS, {}, "no such file"),
        ("kafka://127.0.0.1:1/events", KEYS, {}, "A stream has no end"),
        (pa.table({"arm": ["a"]}), KEYS, {}, "^the table: there is no column"),
        ("log.csv", {"metric": {}}, {}, "Did you mean 'metrics'"),
        ("log.csv", KEYS, {"until": "soon"}, "write a time"),
        ("log.csv", KEYS, {"until": START, "complete": True}, "not both"),
        ("log.csv", KEYS, {"state": "state"}, "needs an `output`"),
    ],
)
def test_mistakes(log, plan, options, message):
    with pytest.raises(UserError, match=message):
        analyze(log, plan, **options)


def test_overlapping_calls_patch_nothing(tmp_path):
    script = """
        import gc, logging, os, signal, sys, threading, warnings, pyarrow as pa
        from peekproof.pipeline import analyze

        def traces():
            root, numbers = logging.getLogger(), (signal.SIGINT, signal.SIGTERM)
            hooks = [sys.excepthook, threading.excepthook, gc.get_threshold(), sys.getswitchinterval()]
            levels = [root.level, logging.getLogger("apache_beam").level]
            return [*levels, list(root.handlers), *map(signal.getsignal, numbers), *hooks, os.listdir()]

        def call(_=None):
            log = pa.table({"variant": ["control", "b"], "y": [1, 2]})
            analyze(log, {"metrics": {"y": {"type": "mean", "column": "y"}}})

        before = traces()
        call()
        assert traces() == before, (before, traces())

        from apache_beam.runners.portability.fn_api_runner import FnApiRunner
        from peekproof.pipeline.job import tuning
        real, both, first_is_over = FnApiRunner.run_pipeline, threading.Barrier(3), threading.Event()

        def run_pipeline(*arguments):
            both.wait(120)
            both.wait(120)
            if threading.current_thread() is second:
                first_is_over.wait(120)
            return real(*arguments)

        FnApiRunner.run_pipeline = run_pipeline
        first, second = (threading.Thread(target=call, daemon=True) for _ in range(2))
        first.start(), second.start()
        both.wait(120)
        assert all(getattr(*tuning.find(each)) != each.value for each in tuning.SETTINGS)
        logging.getLogger("theirs").warning("still heard")
        warnings.simplefilter("ignore", BytesWarning, lineno=7)
        both.wait(120)
        first.join(), first_is_over.set(), second.join()
        assert traces() == before, (before, traces())
        assert ("ignore", None, BytesWarning, None, 7) in warnings.filters
    """
    done = subprocess.run(
        ["env", f"TMPDIR={tmp_path}", sys.executable, "-c", dedent(script)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "still heard\n")
