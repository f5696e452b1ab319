import json

import pandas as pd
import pytest
from harness import run

from peekproof.pipeline import read_results
from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.commands.sample import PLAN
from peekproof.pipeline.output.stored import read_latest, read_summary
from peekproof.pipeline.report.findings import findings


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--output", str(folder)]) == 0
    return folder


def latest(folder):
    return pd.read_csv(folder / "latest.csv").set_index(["metric", "experiment"])


def test_each_experiment_gets_its_true_verdict(demo):
    found = findings(read_latest(str(demo)), read_summary(str(demo)))
    assert [(finding.name, finding.verdict) for finding in found] == [
        ("broken-redirect", "check_split"),
        ("popup", "worse"),
        ("one-page-checkout", "better"),
        ("new-font", "negligible"),
        ("a-a", "undecided"),
        ("new-payment-form", "undecided"),
    ]


def test_the_experiment_that_has_just_begun_leads_with_its_harm_and_nothing_is_in_doubt(demo, capsys):
    assert main(["show", str(demo)]) == 0
    assert capsys.readouterr().out.startswith("new-payment-form: harm so far, undecided\n")
    results = read_results(demo)
    assert results.early["experiment"].to_pylist() == ["new-payment-form"] * 2
    assert results.early["lift"].to_pylist() == pytest.approx([-0.6, -0.6], abs=0.15)
    assert "! Harm so far" in results._repr_html_()
    assert results.summary["warnings"] == []
    assert not any(facts["doubts"] for facts in results.summary["experiments"].values())


def test_it_shows_a_planned_size_and_the_segment_that_differs(demo, capsys):
    assert main(["show", str(demo), "--json"]) == 0
    found = {one["name"]: one for one in json.loads(capsys.readouterr().out)["experiments"]}
    assert found["a-a"]["progress"] == pytest.approx(10_000 / 15_000, rel=0.03)
    levels = found["one-page-checkout"]["differing_levels"]
    lifts = {row["level"]: row["lift"] for row in levels if row["metric"] == "purchased"}
    assert lifts == pytest.approx({"phone": 0.43, "desktop": 0}, abs=0.15)
    page = (demo / "report.html").read_text()
    assert "of the planned 15,000 visitors" in page
    assert "<bdi>phone</bdi> <mark>differs</mark>" in page


def test_the_guardrail_is_safe_and_the_ratio_unmoved(demo):
    rows = latest(demo).drop("broken-redirect", level="experiment")
    assert set(rows.decision["page_views"]) == {"safe"}
    assert set(rows.decision["order_value"]) == {"undecided"}


def test_cuped_narrows_the_guardrail(demo, tmp_path):
    assert run(demo / "demo-events.parquet", PLAN.replace('cuped = "7d"\n', ""), tmp_path / "out") == 0
    assert (latest(demo).std_error / latest(tmp_path / "out").std_error)["page_views"].max() < 0.85
