"""A wrong key, or a pair that has no sound method, is refused with its place and its cure."""

import pytest

from peekproof.pipeline import UserError, load_plan
from peekproof.transforms.check.roles import check_columns
from peekproof.transforms.metrics import KINDS

SUM = {"type": "sum", "event": "buy"}
CAPPED = SUM | {"cap": "99%"}
P95 = {"type": "quantile", "quantile": 0.95, "event": "load"}
CLUSTER, CHANGING, HISTORY = (
    {"columns": {"cluster": "org"}},
    {"split": "changing"},
    {"adjust": {"history": "7d"}},
)
SUMMARIES = {"input": {"shape": "summaries"}}


@pytest.mark.parametrize(
    ("metric", "rest", "said"),
    [
        (SUM | {"otherwise": 1}, {}, '`otherwise` needs type = "max", "min", "first" or "last"'),
        ({"type": "max", "event": "buy", "at_least": 2}, {}, "`at_least` needs type"),
        ({"type": "ratio", "numerator": SUM, "denominator": SUM, "cap": 3}, {}, "put it on the ratio's"),
        (SUM | {"cap": "99"}, {}, 'a percentile such as "99%"'),
        (SUM | {"cap": "0%"}, {}, "is no cap"),
        (SUM | {"cap": "101%"}, {}, "is no cap"),
        (SUM | {"cap": 5, "at_least": 2}, {}, "needs no `cap`"),
        ({"type": "quantile", "event": "load"}, {}, "say which quantile"),
        (P95 | {"quantile": 95}, {}, "quantile: should be less than 1"),
        (P95 | {"of": SUM}, {}, "one of `event`, `column` and `of`"),
        ({"type": "quantile", "quantile": 0.5, "of": "nothing"}, {}, "no metric is named 'nothing'"),
        ({"type": "quantile", "quantile": 0.5, "of": "m"}, {}, "a part cannot be or have a quantile"),
        (
            {"type": "ratio", "numerator": CAPPED, "denominator": SUM},
            {},
            "a part cannot be or have a percentile",
        ),
        (SUM | {"conversion_window": "-1h"}, {}, "is negative"),
        (SUM | {"cuped": "-1h"}, {}, "is negative"),
        (SUM | {"after": "-2h", "cuped": "1h"}, {}, "reaches back over all of `cuped`"),
        (SUM | {"by_age": "1m"}, {}, "at most 60 periods"),
        (SUM | {"by_age": "0s"}, {}, "at most 60 periods"),
        ({"type": "mean", "column": "x", "by_age": "1h"}, {}, "need an event metric"),
        (SUM | {"by_age": "1h"}, {"segments": ["(age)"]}, "which the plan has already"),
        (SUM | {"by_age": "1h"}, {"conversion_window": "end"}, "`by_age` needs a `conversion_window` such"),
        ({"type": "time", "event": "buy"}, {"conversion_window": "end"}, 'type = "time" needs a'),
        (SUM | {"conversion_window": "end"}, CHANGING, '"end" cannot be used with a `split` that changes'),
        (CAPPED, CHANGING, "a percentile `cap` cannot be used with a `split`"),
        (P95, {"experiments": {"e": CHANGING}}, "a quantile cannot be used with a `split`"),
        (SUM, CLUSTER | CHANGING, "`cluster` cannot be used with a `split`"),
        (CAPPED, CLUSTER, "a percentile `cap` cannot be used with `cluster`"),
        (SUM | {"cuped": "7d"}, CLUSTER, "`cuped` or `covariate` cannot be used with `cluster`"),
        (SUM, CLUSTER | HISTORY, "[adjust] cannot be used with `cluster`; set adjust = false"),
        (P95, {"adjust": {"numbers": ["age"]}}, "[adjust] cannot be used with a quantile"),
        ({"type": "mean", "column": "age"}, {"adjust": {"numbers": ["age"]}}, "is also under [adjust]"),
        (SUM, {"adjust": {}}, "give `history`, `numbers` or `categories`"),
        (SUM, {"adjust": {"categories": {"c": list(range(51))}}}, "51 covariates, and 50 are the most"),
        (SUM, {"experiments": {"e": {"interactions": ["e"]}}}, "names the experiment itself"),
        ({"type": "max"}, SUMMARIES, "needs events, not summaries"),
        ({"type": "count", "at_least": 2}, SUMMARIES, "need events, not summaries"),
        ({"type": "mean"}, SUMMARIES | CLUSTER, 'columns.cluster: this needs shape = "events"'),
    ],
)
def test_a_mistake_is_named(metric, rest, said):
    with pytest.raises(UserError) as refusal:
        load_plan({"metrics": {"m": metric}} | rest)
    assert said in str(refusal.value)


def test_a_pair_is_refused_only_where_it_meets():
    ramped = {"split": "changing", "metrics": ["spend"]}
    metrics = {"spend": SUM, "p95": P95 | {"adjust": False}}
    plan = load_plan({"metrics": metrics, "experiments": {"e": ramped}} | HISTORY)
    assert [plan.measurements[name].size for name in metrics] == [3, 1]


def test_a_time_is_better_when_shorter_unless_the_plan_says_otherwise():
    time = {"type": "time", "event": "buy"}
    plan = load_plan({"metrics": {"usual": time, "own": time | {"direction": "up"}}})
    again = load_plan(plan.model_dump(mode="json", exclude_unset=True))
    assert [metric.direction for metric in again.metrics.values()] == ["down", "up"]


def test_a_key_means_the_same_in_every_kind_that_has_it():
    forms = {}
    for kind in KINDS.values():
        for key, field in kind.model_fields.items():
            assert forms.setdefault(key, field.annotation) == field.annotation, key


def test_a_copy_of_a_plan_forgets_what_was_worked_out():
    plan = load_plan({"metrics": {"m": SUM}})
    assert plan.model_copy(update={"conversion_window": "1s"}).delay("m") == 1_000_000


@pytest.mark.parametrize("metric", [{"type": "time", "event": "buy"}, SUM | {"by_age": "1h"}])
def test_a_metric_of_time_needs_a_log_with_times(metric):
    with pytest.raises(UserError, match="there is no column 'timestamp'"):
        check_columns(load_plan({"metrics": {"m": metric}}), ["visitor", "variant", "event", "value"], "log")
