"""The lift by age, and novelty."""

import json
import re

import pytest
from outputs import made_up

from peekproof.pipeline.report.notebook import as_html
from peekproof.pipeline.report.table import as_text
from peekproof.pipeline.report.verdicts import as_json

PLAN = {"metrics": {"y": {"type": "count", "event": "view", "conversion_window": "564h", "by_age": "2d"}}}


def periods(*intervals, **others):
    """In the order of their names, as they are stored."""
    rows = [
        {
            "segment": "(age)",
            "level": str(number),
            "differs_q_value": None,
            "lift_low": low,
            "lift_high": high,
        }
        for number, (low, high) in enumerate(intervals, 1)
    ]
    return sorted((row | others for row in rows), key=lambda row: row["level"])


def novelty(levels, rows=({},)):
    (found,) = json.loads(as_json(*made_up(rows, levels, PLAN)))["experiments"]
    return " ".join(found["novelty"])


@pytest.mark.parametrize(
    ("first", "last", "words"),
    [
        ((0.2, 0.4), (-0.1, 0.1), "novelty"),
        ((-0.4, -0.2), (-0.1, 0.1), "novelty"),
        ((0.2, 0.4), (-0.6, -0.5), "novelty"),
        ((-0.1, 0.1), (0.2, 0.4), "builds up"),
        ((-0.2, -0.1), (-0.4, -0.3), "builds up"),
    ],
)
def test_first_and_last_intervals_that_do_not_meet_are_named(first, last, words):
    said = novelty(periods(first, *[(-1, 1)] * 10, last))
    assert words in said
    assert re.search("from 0d to 2d after exposure, and .* from 528h to 564h", said)


def test_intervals_that_meet_a_lone_period_and_a_broken_split_say_nothing():
    fading = (0.2, 0.4), (-0.1, 0.1)
    assert novelty(periods(*fading, (0.0, 0.2))) == ""
    assert novelty(periods((0.2, 0.4), (None, None))) == ""
    assert novelty(periods(*fading), [{"decision": "check_split"}]) == ""
    assert novelty(periods(*fading, decision="check_split")) == ""


@pytest.mark.parametrize("view", [as_text, as_html])
def test_periods_are_shown_in_order_to_the_last_before_any_result_is_there(view):
    levels = periods((0.2, 0.4), *[(-0.1, 0.1)] * 10)
    shown = view(*made_up([], levels, PLAN, experiments={"e": {}}))
    starts = [int(day) for day in re.findall(r"(?:  |<bdi>)(\d+)d to \d+d", shown)]
    assert (len(starts), starts[0], starts[-1], sorted(starts)) == (8, 0, 20, starts)
    assert "how novelty shows" in shown
    assert "latest_segments.csv has 3 more rows." in shown


def test_an_interaction_is_named_after_the_other_experiment():
    plan = {"experiments": {"e": {"interactions": ["other"]}, "other": {}}}
    shown = as_text(*made_up([{}], [{"segment": "(other)", "level": "new", "differs_q_value": 0.01}], plan))
    assert "differs by the arm in 'other'" in shown
    assert "b by arm in other (exploratory" in shown
