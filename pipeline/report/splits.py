"""What is wrong with an experiment's split, in plain words.

`rows` are the experiment's latest result rows, and `facts` is its entry in summary.json.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...stats.thresholds import SPLIT_THRESHOLD
from ...transforms.plan import Plan
from ..terminal import quoted
from .numerals import joined, moment, probability

Rows = Sequence[Mapping[str, Any]]
Facts = Mapping[str, Any]


def split_sentence(rows: Rows) -> str:
    """The verdict of an experiment whose decision is `check_split`."""
    if _changed(rows):
        return "Do not trust these results: the arms' shares of visitors changed during the experiment."
    return "Do not trust these results: visitors are not split as the plan declares."


def split_warnings(plan: Plan, experiment: str, rows: Rows, facts: Facts) -> Iterator[str]:
    """What was seen of a split that changed, is off or is uneven, and what to do about it."""
    split, changed = plan.split_of(experiment), _changed(rows)
    p = min((row["srm_p_value"] for row in rows if row["srm_p_value"] is not None), default=1)
    over = " over clusters" if plan.columns.cluster else ""
    test = f"(split test{over}: p {probability(p)})"
    visitors, worst = facts.get("visitors", {}), facts.get("worst_level")
    seen = f" Visitors: {_shares(visitors)}." if any(visitors.values()) else ""
    where = f" It is worst {_in_level(worst)}." if worst and worst["p_value"] < 1 else ""
    if changed:
        yield f"{_moves(facts.get('moved', []), unit(plan))} {_cure(plan, experiment)}"
    if p >= SPLIT_THRESHOLD:
        # Each level is one more chance of a false alarm.
        if worst and not changed and worst["p_value"] * worst["levels"] < SPLIT_THRESHOLD:
            yield (
                f"The split passes as a whole, but not {_in_level(worst)}. "
                "Check the assignment there, and that the arm cannot affect that column."
            )
    elif isinstance(split, dict):
        yield f"The split is off {test}.{seen} Declared: {_shares(split)}.{where} Check the assignment."
    elif split:
        yield (
            f"The split is off {test}.{_worst_phase(facts.get('worst_phase'))}{where} "
            "Check the assignment, and each phase's `from` and `shares`."
        )
    elif not changed:
        yield f"The arms are uneven {test}.{seen}{where} If that is meant, declare `split` in the plan."


def unit(plan: Plan) -> str:
    """What the shares over time are shares of."""
    return "clusters" if plan.columns.cluster else "visitors"


def _changed(rows: Rows) -> bool:
    return any(row.get("split_changed") for row in rows)


def _moves(moved: Sequence[Facts], unit: str) -> str:
    if not moved:
        return f"The arms' shares of {unit} moved."
    first, *later = moved
    shares = "shares" if unit == "visitors" else f"shares of {unit}"
    said = (
        f"The {shares} moved around {moment(first['at'])}, "
        f"from {_shares(first['before'])} to {_shares(first['after'])}."
    )
    if later:
        said += f" They moved again around {joined(moment(move['at']) for move in later)}."
    return said


def _cure(plan: Plan, experiment: str) -> str:
    harm = "The arms hold different mixes of days, which can fake an effect or hide one."
    if plan.input.cumulative:
        return f"{harm} Cumulative summaries cannot be corrected for that; give each window's own rows."
    key = experiment if re.fullmatch(r"[A-Za-z0-9_-]+", experiment) else quoted(experiment)
    instead = ", in place of its present `split`" if plan.split_of(experiment) else ""
    return (
        f"{harm} If the change was not meant, check the assignment. "
        f'If it was, put split = "changing" under [experiments.{key}]{instead}.'
    )


def _worst_phase(phase: Facts | None) -> str:
    if not phase:
        return ""
    return (
        f" Visitors in the phase from {moment(phase['from'])}: {_shares(phase['visitors'])}. "
        f"Declared: {_shares(phase['shares'])}."
    )


def _in_level(level: Facts) -> str:
    return f"where {level['segment']!r} is {level['level']!r}: {_shares(level['visitors'])}"


def _shares(weights: Mapping[str, float]) -> str:
    total = sum(weights.values()) or 1
    return joined(f"{weight / total:.1%} {arm!r}" for arm, weight in sorted(weights.items()))
