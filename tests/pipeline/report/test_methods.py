"""Each kind of metric is called what it is."""

import pytest
from outputs import made_up

from peekproof.pipeline.report import rows
from peekproof.pipeline.report.notebook import as_html
from peekproof.pipeline.report.overview import Overview, Room
from peekproof.pipeline.report.records import Published
from peekproof.pipeline.report.table import as_text

LOAD = {"event": "load"}
TIME = LOAD | {"type": "time"}


def in_report(published):
    return rows.comparisons(Overview(Published(*published, None), Room(9, 9, 9, 9)).shown[0])


@pytest.mark.parametrize(
    ("metric", "remark", "words"),
    [
        (LOAD | {"type": "quantile", "quantile": 0.95}, "95th percentile", "95th percentile 12.0 over"),
        (LOAD | {"type": "quantile", "quantile": 0.999}, "99.9th percentile", "is over events"),
        (LOAD | {"type": "quantile", "quantile": 0.01}, "1st percentile", "1st percentile 12.0 over"),
        ({"type": "quantile", "quantile": 0.5, "of": TIME}, "median, seconds", "median 12.0 s over"),
        (TIME, "seconds", "counts as the whole conversion window. Less is better."),
        (LOAD | {"type": "sum", "cap": "99%"}, "capped at 1,200", "99% of the positive values"),
    ],
)
def test_the_name_has_a_remark_and_the_report_explains_it(metric, remark, words):
    row = {"mean_control": 12.0, "cap": 1200.0 if "cap" in metric else None}
    published = made_up([row], plan={"metrics": {"y": metric}})
    assert f"y ({remark})" in as_text(*published)
    assert f">{remark}</i>" in as_html(*published)
    assert words in in_report(published)
    assert ("mean" in in_report(published)) == ("quantile" not in metric)


@pytest.mark.parametrize("view", [as_text, as_html])
def test_a_clustered_experiment_says_so(view):
    assert "Randomised by" in view(*made_up([{}], plan={"columns": {"cluster": "account"}}))
    assert "Randomised by" not in view(*made_up([{}]))


@pytest.mark.parametrize(
    ("removed", "words"),
    [(0.75, "removed 75% of the variance, which saves about 3,000 visitors."), (-0.002, "removed under 1%")],
)
def test_variance_removed_is_also_given_in_visitors(removed, words):
    """A quarter of the variance is what four times the 1,000 visitors would give."""
    published = made_up([{}], experiments={"e": {"variance_removed": {"y": {"b": removed}}}})
    assert words in in_report(published)
    assert words[:11] in as_text(*published)
