"""Who is in each experiment, and each visitor's value of a metric, one visitor at a time.

A plan here is the plain dict of its TOML. A log has a `time` in microseconds, and no duplicates.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import pandas as pd

SECOND = 1_000_000


def duration(text):
    return round(float(text[:-1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[text[-1]] * SECOND)


def setting(plan, experiment, key, default=None):
    """The experiment's own setting, or else the plan's."""
    return plan.get("experiments", {}).get(experiment, {}).get(key, plan.get(key, default))


def instant(plan, experiment, key, default):
    text = setting(plan, experiment, key)
    return pd.Timestamp(text).value // 1000 if text else default


class Visitor(NamedTuple):
    experiment: str
    arm: str
    time: int
    cells: dict  # of the first exposure, without the empty ones
    outcomes: list
    levels: dict  # by segment
    cluster: str


def enrolled(plan, log):
    exposures, outcomes = defaultdict(dict), defaultdict(list)
    for number, row in enumerate(log.sort_values("time").to_dict("records")):
        row = {name: cell for name, cell in row.items() if pd.notna(cell) and cell != ""}
        visitor = row.get("visitor", number)
        if "event" in row:
            outcomes[visitor].append(row)
        if "variant" in row and row["time"] < instant(plan, row["experiment"], "end", math.inf):
            exposures[visitor].setdefault(row["experiment"], row)
    for visitor, firsts in exposures.items():
        for experiment, row in firsts.items():
            levels = {name: row.get(name, "(none)") for name in setting(plan, experiment, "segments", [])}
            for other in setting(plan, experiment, "interactions", []):
                met = other in firsts and firsts[other]["time"] <= row["time"]
                levels[f"({other})"] = firsts[other]["variant"] if met else "(none)"
            cluster = row.get(plan.get("columns", {}).get("cluster"), f"only {visitor}")
            yield Visitor(experiment, row["variant"], row["time"], row, outcomes[visitor], levels, cluster)


def parts(plan, metric):
    """The metrics whose values make up this one. Each inherits what it does not set."""
    named = [metric[key] for key in ("numerator", "denominator", "of") if key in metric]
    inherited = {key: metric[key] for key in ("conversion_window", "cuped") if key in metric}
    return [inherited | (plan["metrics"][it] if isinstance(it, str) else it) for it in named] or [metric]


def wait(plan, metric, visitor):
    """How long after exposure the visitor's conversion window closes."""
    waits = [0]
    for part in parts(plan, metric):
        window = part.get("conversion_window", plan.get("conversion_window", "24h"))
        if "event" in part and window == "end":
            waits.append(instant(plan, visitor.experiment, "end", math.inf) - 1 - visitor.time)
        elif "event" in part:
            waits.append(duration(window))
    return max(waits)


def events(part, visitor, first, last):
    """The time since exposure and the value of each event in that span, both ends included."""
    ages = ((row["time"] - visitor.time, row) for row in visitor.outcomes if row["event"] == part["event"])
    return [(age, row.get("value")) for age, row in ages if first <= age <= last]


def value_between(part, visitor, first, last):
    found = events(part, visitor, first, last)
    valued = sorted((age, value) for age, value in found if value is not None)
    values, otherwise = [value for _, value in valued], part.get("otherwise", 0)
    match part["type"]:
        case "binary":
            value = bool(found)
        case "count":
            value = len(found)
        case "sum":
            value = sum(values)
        case "distinct":
            value = len(set(values))
        case "max":
            value = max(values, default=otherwise)
        case "min":
            value = min(values, default=otherwise)
        case "first":
            value = max((value for age, value in valued if age == valued[0][0]), default=otherwise)
        case "last":
            value = values[-1] if values else otherwise
        case "time":
            value = min((age for age, _ in found), default=max(last, 0)) / SECOND
    if "at_least" in part:
        value = value >= part["at_least"]
    cap = part.get("cap", math.inf)
    return float(value if isinstance(cap, str) else min(value, cap))


def after(part):
    return duration(part.get("after", "0s"))


def values(plan, metric, visitor, first=-math.inf, last=math.inf):
    """The value of each part, from the outcomes between those ages. None leaves the visitor out."""
    if metric["type"] == "quantile" and "event" in metric:
        found = events(metric, visitor, after(metric), wait(plan, metric, visitor))
        return [value for _, value in found if value is not None]
    found = [
        visitor.cells.get(part["column"])
        if "column" in part
        else value_between(part, visitor, max(first, after(part)), min(last, wait(plan, part, visitor)))
        for part in parts(plan, metric)
    ]
    return None if None in found else found


def before(part, visitor, period, alongside):
    """The part's value from that long before exposure, until any part `alongside` begins to count."""
    return value_between(part, visitor, -duration(period), min(0, *map(after, alongside)) - 1)


def is_adjusted(plan, metric):
    """Whether `[adjust]` applies to the metric."""
    own = "cuped" in metric or "covariate" in metric
    return "adjust" in plan and metric.get("adjust", True) and not own


def covariates(plan, metric, visitor):
    if "cuped" in metric:
        return [before(part, visitor, metric["cuped"], [part]) for part in parts(plan, metric)]
    if "covariate" in metric:
        return [visitor.cells.get(metric["covariate"], 0)]
    if not is_adjusted(plan, metric):
        return []
    adjust, found = plan["adjust"], []
    every = [part for other in plan["metrics"].values() for part in parts(plan, other) if "event" in part]
    for part in every if "history" in adjust else ():
        earlier = before(part, visitor, adjust["history"], every)
        found += [earlier, earlier == 0]
    for name in adjust.get("numbers", []):
        found += [visitor.cells.get(name, 0), name not in visitor.cells]
    for name, levels in adjust.get("categories", {}).items():
        found += [visitor.cells.get(name) == level for level in levels]
    return found
