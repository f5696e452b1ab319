"""The manual's examples run as they are written."""

import re
from pathlib import Path
from textwrap import dedent

import pandas as pd
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from harness import assert_same, results, run

ROOT = Path(__file__).parents[1]


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme_and_the_transform_example_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text(
        dedent(re.search(r"    timestamp,.*?\n\n", (ROOT / "README.md").read_text(), re.DOTALL)[0])
    )
    Path("plan.toml").write_text(fenced("README.md", "toml")[0])
    assert run("log.csv", Path("plan.toml"), "out", "--complete") == 0
    assert results("out").effect.tolist() == [1, 42.5]

    pd.read_csv("log.csv").to_parquet("events.parquet")
    # The default runner would try to download Prism.
    exec(
        (ROOT / "examples/own_pipeline.py").read_text().replace("Pipeline()", "Pipeline(runner)"),
        {"runner": FnApiRunner()},
    )
    assert_same(results("."), results("out"))


def test_the_example_on_plain_arrays():
    scope = {}
    exec(fenced("docs/statistics.md", "python")[0], scope)
    assert 1 < scope["stopped"].n < 5000
