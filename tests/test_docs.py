"""The manual's examples run as they are written."""

import doctest
import re
import tomllib
from pathlib import Path
from textwrap import dedent

import pandas as pd
import pytest
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from harness import assert_same, results, run

from peekproof import pipeline, transforms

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


def test_the_examples_from_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in fenced("docs/python.md", "python"):
        exec(example, {})
    assert results(".")[["n_control", "n_variant", "effect"]].to_numpy().tolist() == [[300, 300, 0]]


@pytest.mark.parametrize("package", [pipeline, transforms])
def test_all_that_is_public_is_listed_and_documented(package):
    page = (ROOT / "docs/python.md").read_text()
    for name in package.__all__:
        assert f"`{name}" in page
        assert getattr(package, name).__doc__


@pytest.mark.parametrize("function", [pipeline.analyze, pipeline.load_plan])
def test_a_docstrings_example(function):
    (example,) = doctest.DocTestFinder().find(function, globs=dict(function.__globals__))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_plans_example_of_filters():
    assert (
        pipeline.load_plan(tomllib.loads(fenced("docs/plan.md", "toml")[1])).input.exposure["is_holdback"]
        is False
    )


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, file, anchor)
