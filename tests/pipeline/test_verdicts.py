"""An experiment's verdict as a script reads it, held against the table in docs/report.md."""

import json
from itertools import product

import pytest
from outputs import early_look, made_up

from peekproof.pipeline.report.findings import findings, outcome, verdict_counts, within
from peekproof.pipeline.report.verdicts import as_json

Y = {"type": "mean", "column": "y"}
METRICS = {
    "views": Y | {"role": "monitor"},
    "errors": Y | {"role": "guardrail", "margin": 0.02},
    "speed": Y | {"role": "guardrail", "margin": 0.02},
    "sales": Y | {"margin": 0.05},
    "orders": Y | {"margin": 0.05},
}
ABSENT = None
COMMON = [ABSENT, "undecided", "better", "worse", "check_drift"]
POSSIBLE = {"goal": [*COMMON, "negligible"], "guardrail": [*COMMON, "safe"], "monitor": COMMON}


def role(metric):
    return METRICS[metric].get("role", "goal")


def document(rows, levels=(), metrics=tuple(METRICS), plan=None, **facts):
    plan = {"metrics": {name: METRICS[name] for name in metrics}} | (plan or {})
    return json.loads(as_json(*made_up(rows, levels, plan, **facts)))


def by_the_table(decisions):
    """`decisions` is by variant and metric, with ABSENT where there is no row."""
    goals, guardrails = (
        [decision for (_, metric), decision in decisions.items() if role(metric) == wanted]
        for wanted in ("goal", "guardrail")
    )
    applies = {
        "check_split": "check_split" in decisions.values(),
        "check_drift": "check_drift" in goals + guardrails,
        "worse": "worse" in goals + guardrails and "better" not in goals,
        "mixed": "better" in goals and "worse" in goals + guardrails,
        "better": "better" in goals,
        "negligible": set(goals) == {"negligible"},
        "safe": not goals and bool(guardrails) and set(guardrails) <= {"safe", "better"},
        "undecided": True,
    }
    return next(verdict for verdict, holds in applies.items() if holds), list(applies)


@pytest.mark.parametrize(
    "comparisons",
    [
        "b:views",
        "b:sales b:errors b:views",
        "b:sales b:orders b:errors",
        "b:errors b:speed b:views",
        "b:sales c:sales",
        "b:errors c:errors",
        "b:errors b:speed c:errors c:speed",
    ],
)
def test_every_mix_of_decisions_gives_the_first_verdict_that_applies(comparisons):
    keys = [tuple(each.split(":")) for each in comparisons.split()]
    choices = [POSSIBLE[role(metric)] for _, metric in keys]
    choices[-1] = [*choices[-1], "check_split"]
    if len(keys) > 3:
        choices = [[ABSENT, "undecided", "safe"]] * len(keys)
    rows, expected = [], {}
    for number, mix in enumerate(product(*choices)):
        decisions, name = dict(zip(keys, mix, strict=True)), f"e{number:03}"
        seen = {variant for (variant, _), decision in decisions.items() if decision}
        if seen:
            expected[name], order = by_the_table({key: it for key, it in decisions.items() if key[0] in seen})
        rows += [
            {"experiment": name, "variant": variant, "metric": metric, "decision": decision}
            for (variant, metric), decision in decisions.items()
            if decision
        ]
    found = document(rows, metrics={metric for _, metric in keys})["experiments"]
    assert {each["name"]: each["verdict"] for each in found} == expected
    assert [each["name"] for each in found] == sorted(expected, key=lambda it: order.index(expected[it]))


def test_an_experiment_is_judged_on_its_own_metrics_and_control():
    plan = {"experiments": {"e": {"metrics": ["errors"], "control": "old"}}}
    (found,) = document([{"metric": "errors", "decision": "safe"}], plan=plan)["experiments"]
    assert (found["verdict"], found["control"], found["progress"]) == ("safe", "old", None)


def test_an_experiment_that_has_counted_nobody_is_listed_as_undecided():
    facts = {"experiments": {"e": {"crossovers": 3}}, "pending": 40, "live": True}
    found = document([], metrics=["errors"], plan={"planned_visitors": 100}, **facts)
    (experiment,) = found["experiments"]
    assert (experiment["verdict"], experiment["comparisons"], experiment["progress"]) == ("undecided", [], 0)
    assert experiment["warnings"][0].startswith("3 crossovers")
    assert (found["pending"], found["live"], found["outcomes"]) == (40, True, {})


def test_comparisons_are_listed_by_role_then_as_in_the_plan_and_one_provisional_row_marks_all():
    rows = [{"metric": metric, "variant": variant} for variant in "cb" for metric in METRICS]
    assert not document(rows)["provisional"]
    rows[3]["provisional"] = True
    found = document(rows)
    listed = [(row["metric"], row["role"], row["variant"]) for row in found["experiments"][0]["comparisons"]]
    metrics = ["sales", "orders", "errors", "speed", "views"]
    assert listed == [(metric, role(metric), variant) for metric in metrics for variant in "bc"]
    assert found["provisional"]


def test_a_level_differs_only_on_a_goal_with_a_sound_split_and_never_sets_the_verdict():
    usual = {"metric": "sales", "decision": "worse", "differs_q_value": 0.05}
    levels = [
        usual | {"level": "differs"},
        usual | {"level": "alike", "differs_q_value": 0.051},
        usual | {"level": "broken", "decision": "check_split"},
        usual | {"level": "guarded", "metric": "errors"},
    ]
    rows = [{"metric": "sales", "experiment": name} for name in ("e", "plain")]
    found = document(rows, levels)["experiments"]
    assert [[row["level"] for row in each["differing_levels"]] for each in found] == [["differs"], []]
    assert found[0]["verdict"] == "undecided"


def test_progress_goes_by_the_guardrails_where_there_is_no_goal():
    rows = [{"metric": "errors", "progress": 0.5}, {"metric": "speed", "progress": 0.25}]
    assert document(rows, plan={"planned_visitors": 100})["experiments"][0]["progress"] == 0.25


@pytest.mark.parametrize(("progress", "words"), [(None, "At 0% of"), (1.0, "Size reached: 100% of")])
def test_the_planned_size_is_reached_at_exactly_1(progress, words):
    summary, latest, _ = made_up([{"progress": progress}], plan={"planned_visitors": 100})
    assert findings(latest, summary)[0].about_progress().startswith(words)


def test_the_sentence_names_the_variant_and_each_metric_under_its_own_decision():
    decisions = {"sales": "negligible", "orders": "undecided", "errors": "safe", "speed": "undecided"}
    rows = [{"metric": metric, "decision": it} for metric, it in (decisions | {"views": "worse"}).items()]
    sentence = document(rows)["experiments"][0]["sentence"]
    assert sentence.startswith("'b' differs negligibly from 'control' on 'sales' (within 5%).")
    for words in ["undecided on 'orders'.", "not yet shown to be safe on 'speed'.", "is safe on 'errors'."]:
        assert words in sentence
    assert "views" not in sentence


def test_drift_in_a_guardrail_is_named_and_its_variant_comes_first():
    rows = [{"metric": "errors", "variant": "b", "decision": "safe"}]
    rows += [{"metric": "errors", "variant": "c", "decision": "check_drift"}]
    rows += [{"metric": "views", "variant": "b", "decision": "worse"}]
    sentence = document(rows, metrics=["errors", "views"])["experiments"][0]["sentence"]
    assert sentence.startswith("For 'c', the latest look does not bear out the verdict on 'errors'.")


@pytest.mark.parametrize(
    ("decision", "status", "shown"),
    [
        ("undecided", "ok", "undecided"),
        ("undecided", "collecting", "collecting"),
        ("worse", "no_variance", "worse"),
    ],
)
def test_a_skipped_look_hides_no_decision(decision, status, shown):
    assert outcome({"decision": decision, "status": status}) == shown


def test_room_for_two_rows_shows_two_experiments_of_one_row():
    summary, latest, _ = made_up([{"experiment": name} for name in "abc"])
    assert [finding.name for finding, _ in within(findings(latest, summary), 2)] == ["a", "b"]


def test_a_number_that_json_lacks_is_never_printed():
    with pytest.raises(ValueError, match="JSON"):
        document([{"metric": "sales", "effect": float("nan")}])


def test_verdicts_are_counted_with_those_that_need_attention_first():
    decisions = ["better", "undecided", "worse", "better"]
    summary, latest, _ = made_up([{"experiment": f"e{n}", "decision": it} for n, it in enumerate(decisions)])
    assert list(verdict_counts(findings(latest, summary)).items()) == [
        ("worse", 1),
        ("better", 2),
        ("undecided", 1),
    ]


@pytest.mark.parametrize(("removed", "savings"), [(0.5, [("y", "b", 0.5, 700)]), (1.0, [])])
def test_a_saving_counts_both_arms_and_needs_some_variance_to_be_left(removed, savings):
    facts = {"e": {"variance_removed": {"y": {"b": removed}}}}
    summary, latest, _ = made_up([{"n_control": 600, "n_variant": 100}], experiments=facts)
    assert findings(latest, summary)[0].savings == savings


def test_early_rows_are_listed_as_the_comparisons_are_and_give_no_verdict():
    summary, latest, _ = made_up([], plan={"metrics": METRICS})
    early = early_look(
        *({"metric": metric, "variant": arm} for metric in ("errors", "sales") for arm in "cb")
    )
    (found,) = findings(latest, summary, early)
    listed = [(row.metric, row.variant) for row in found.early]
    assert listed == [("sales", "b"), ("sales", "c"), ("errors", "b"), ("errors", "c")]
    assert found.sentence().startswith("There is no verdict yet.")


@pytest.mark.parametrize(
    ("facts", "words"),
    [
        ({"first_counted": "2026-01-02T01:00:00Z"}, "The first visitors will be counted by 2026-01-02 01:00"),
        ({"pending": 5}, "Visitors will be counted at its end"),
    ],
)
def test_without_an_early_look_the_first_count_is_still_promised(facts, words):
    plan = {"metrics": {"y": {"type": "binary", "event": "buy"}}, "conversion_window": "end"}
    summary, latest, _ = made_up([], plan=plan, experiments={"e": facts})
    assert findings(latest, summary)[0].sentence().startswith(f"There is nothing to compare yet. {words}")


def test_a_list_of_metrics_is_cut_after_five():
    metrics = {f"{kind}{n}": Y for kind in ("drifted", "waiting", "absent") for n in range(6)}
    rows = [{"metric": f"drifted{n}", "decision": "check_drift"} for n in range(6)]
    summary, latest, _ = made_up(rows, plan={"metrics": metrics})
    (found,) = findings(latest, summary, early_look(*({"metric": f"waiting{n}"} for n in range(6))))
    assert [name for name in metrics if name not in found.sentence()] == ["drifted5", "waiting5", "absent5"]


def test_rows_that_just_fit_keep_their_order():
    summary, latest, _ = made_up([{"variant": "b"}, {"variant": "c", "decision": "worse"}])
    ((_, rows),) = within(findings(latest, summary), 2)
    assert [row["variant"] for row in rows] == ["b", "c"]
