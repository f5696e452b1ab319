"""Doubts and the list of checks."""

import json

import pytest
from harness import summary
from outputs import HOSTILE, analysed, made_up

from peekproof.pipeline.report.checks import checks
from peekproof.pipeline.report.notebook import as_html
from peekproof.pipeline.report.page import write_report
from peekproof.pipeline.report.table import as_text
from peekproof.pipeline.report.verdicts import as_json

DOUBTS = [{"kind": "unit", "sentence": f"Accounts share an arm. {HOSTILE}"}]
CHECKS = {"passed": ["split", "copies"], "failed": ["unit"], "not_made": {"linked_arms": "it runs alone"}}


@pytest.mark.parametrize("view", [as_text, as_html, as_json])
def test_a_doubt_comes_before_the_verdicts_sentence(view):
    shown = view(*made_up([{"decision": "better"}], experiments={"e": {"doubts": DOUBTS}}))
    assert shown.index("Accounts share an arm.") < shown.index("is better than")
    assert "\x1b" not in shown


def test_a_doubt_about_an_experiment_that_does_not_fit_is_still_named():
    rows = [{"experiment": f"e{n:03}"} for n in range(150)]
    assert "Doubts about 'e149'." in as_text(*made_up(rows, experiments={"e149": {"doubts": DOUBTS}}))


def test_the_report_gives_the_doubt_first_and_lists_every_check(tmp_path):
    folder = analysed(tmp_path / "out", {"e": 0.25})
    facts = summary(folder)
    # Every check that the job makes has a title.
    assert not any("_" in title.partition(":")[0] for it in checks(facts["experiments"]["e"]) for title in it)
    facts["experiments"]["e"] |= {"doubts": DOUBTS, "checks": CHECKS}
    (folder / "summary.json").write_text(json.dumps(facts))
    write_report(str(folder))
    page = (folder / "report.html").read_text().partition("<main>")[2].partition("</main>")[0]
    assert page.index("Accounts share an arm.") < page.index("is better than")
    assert "<img" not in page
    assert "Checks: 1 failed, 2 passed, 1 could not be made" in page
    assert "Failed</dt><dd>The plan names what was randomised</dd><dt>✓ Passed" in page
    assert "made</dt><dd>Arms are independent of other experiments: it runs alone</dd>" in page
