"""Harm, the figures so far, and what is to come, in each view."""

import json
import re

import pytest
from outputs import HOSTILE, early_look, made_up

from peekproof.pipeline.report.notebook import as_html
from peekproof.pipeline.report.table import as_text
from peekproof.pipeline.report.verdicts import as_json

BUY = {"type": "binary", "event": "buy"}
PLAN = {"metrics": {"y": BUY, "z": BUY}}
AHEAD = {"harm": False, "mean_variant": 0.4, "effect": 0.2, "lift": 1.0, "q_value": 1e-9}


def experiments(*published):
    return json.loads(as_json(*published))["experiments"]


@pytest.mark.parametrize("view", [as_text, as_html])
def test_harm_leads_however_many_verdicts_there_are(view):
    rows = [{"experiment": f"x{n:03}", "decision": "check_split"} for n in range(150)]
    rows += [{"experiment": "a", "decision": "worse"}]
    shown = view(*made_up(rows, plan=PLAN), early_look({"experiment": "a"}, {"experiment": "z"}))
    assert re.findall(r"(?m)(?:^|<h4><bdi>)(a|z|x\d+)(?::|</bdi>)", shown)[:3] == ["z", "a", "x000"]
    assert "is 0.0500 against 0.200 (-75.0%), over 2,900 and 3,000 visitors" in shown
    assert "as of 2026-01-01 06:00 UTC" in shown


def test_json_keeps_the_order_of_the_verdicts_and_gives_every_early_column():
    early = early_look({}, AHEAD | {"metric": "z"}, {"metric": "no longer in the plan"})
    other, harmed = experiments(*made_up([{"experiment": "x", "decision": "better"}], plan=PLAN), early)
    assert (other["harm"], other["early"], other["expected_end"], other["doubts"]) == (False, [], None, [])
    assert (harmed["name"], harmed["harm"], harmed["verdict"]) == ("e", True, "undecided")
    assert harmed["early"] == [row | {"as_of": "2026-01-01T06:00:00Z"} for row in early.to_pylist()[:2]]


@pytest.mark.parametrize("view", [as_text, as_html])
def test_a_variant_that_is_far_ahead_so_far_does_not_read_as_a_win(view):
    shown = view(*made_up([], plan=PLAN), early_look(AHEAD)).rpartition("</style>")[2]
    assert "lift so far" in shown.lower()
    assert "+100.0%" in shown
    assert not re.search(r"(?i)better|safe|\bwin\b|0\.0001|class=.bar|harm so far", shown)


def test_a_look_that_could_raise_no_alarm_is_not_called_free_of_one():
    def alarm(rows=(), **early):
        return re.search(r"\+100.0%  (.*)", as_text(*made_up(rows, plan=PLAN), early_look(AHEAD | early)))[1]

    assert alarm() == "none"
    assert alarm(q_value=None) == alarm(log_e_value=None) == "not tested"
    assert alarm([{"metric": "z", "decision": "check_split"}]) == "not tested"


def test_a_short_view_leaves_out_harmless_figures_that_have_a_result():
    published = made_up([{}], plan=PLAN)
    assert "so far" not in as_text(*published, early_look(AHEAD))
    shown = as_text(*published, early_look(AHEAD, AHEAD | {"metric": "z"}))
    assert re.findall(r"(\w) +0.200 +0.400", shown) == ["z"]
    assert "still pending on 'z'" in shown
    assert "no data" not in shown


def test_a_live_run_that_has_closed_no_window_dates_its_figures_and_credits_nothing():
    facts = {"live": True, "until": "2025-12-31T23:59:59Z", "outcomes": {"buy": {"seen": 0, "credited": 0}}}
    shown = as_text(*made_up([], plan=PLAN, **facts), early_look(AHEAD))
    assert "Figures so far are as of 2026-01-01 06:00 UTC." in shown
    assert "0 of 0" not in shown


def test_names_stay_text():
    def shown(view, name):
        early = early_look({"experiment": name, "metric": name, "variant": name})
        return view(*made_up([], plan={"metrics": {name: BUY}, "control": name}), early)

    assert re.findall(r"<\w+", shown(as_html, HOSTILE)) == re.findall(r"<\w+", shown(as_html, "plain"))
    assert "\x1b" not in shown(as_text, HOSTILE) + shown(as_html, HOSTILE)


@pytest.mark.parametrize(
    ("facts", "plan", "words"),
    [
        ({"first_counted": "2026-01-02T01:00:00Z"}, {}, "will be counted by 2026-01-02 01:00 UTC."),
        ({}, {"conversion_window": "7d", "window": "1d"}, "by 2026-01-09 00:00 UTC at the latest."),
        ({}, {"conversion_window": "end"}, "give the experiment an `end`, or add --complete."),
        (
            {},
            {"conversion_window": "end", "experiments": {"e": {"end": "2026-02-01T00:00:00Z"}}},
            "at its end, 2026-02-01 00:00 UTC.",
        ),
    ],
)
def test_where_nothing_is_counted_it_says_when_something_will_be(facts, plan, words):
    (found,) = experiments(*made_up([], plan=PLAN | plan, experiments={"e": facts}), early_look(AHEAD))
    assert found["sentence"].endswith(words)


def test_no_count_is_promised_where_nobody_is_pending():
    (found,) = experiments(*made_up([], plan=PLAN | {"conversion_window": "end"}, experiments={"e": {}}))
    assert found["sentence"] == "There is nothing to compare yet."


def test_the_expected_end_is_given_in_words_and_as_a_time():
    facts = {"e": {"expected_end": "2026-03-04T05:00:00Z"}}
    published = made_up([{"progress": 0.4}], plan={"planned_visitors": 1000}, experiments=facts)
    assert "At the last week's pace, it will be reached by 2026-03-04 05:00 UTC." in as_text(*published)
    assert experiments(*published)[0]["expected_end"] == "2026-03-04T05:00:00Z"
