"""Drafts totals and means per row, for a table in which a visitor has a row for each day or order."""

import numpy as np
from numpy.typing import NDArray

from ....stats.arrays import Bools, Ints
from ....transforms.tables.columns import group
from .columns import Column, Roles, count_pairs
from .outline import Keys

ROW = "row"  # the event that the draft gives to each row of such a table


def changing(columns: list[Column], roles: Roles, exposed: Bools) -> list[Column]:
    """Those of `columns` that differ between a visitor's rows; none if only a few stray rows do."""
    if "visitor" not in roles:
        return []
    seat = _seats(roles)
    counted = (np.bincount(seat, exposed) > 0) & (np.bincount(seat, roles["visitor"].filled) > 0)
    if "variant" in roles:  # a visitor in two arms has been logged twice, and shows nothing here
        counted &= _different(seat[exposed], roles["variant"].texts.codes[exposed], len(counted)) == 1
    if not counted.any():
        return []
    shares = {one: (_different(seat, one.texts.codes, len(counted)) > 1)[counted].mean() for one in columns}
    many_rows = np.bincount(seat)[counted].mean() > 1.1
    if not many_rows and max(shares.values(), default=0) <= 0.01:
        return []
    return [column for column in columns if shares[column] > 0]


def _seats(roles: Roles) -> Ints:
    """A number for each visitor in each experiment."""
    keys = [roles["visitor"]]
    if "experiment" in roles and roles["experiment"].filled.all():
        keys.append(roles["experiment"])
    return group(*(column.texts.codes for column in keys))[0]


def _different(seat: Ints, codes: NDArray[np.integer], seats: int) -> Ints:
    """How many different values each seat has."""
    return np.bincount(seat[group(seat, codes)[1]], minlength=seats)


def row_metrics(column: Column, event: str) -> dict[str, Keys]:
    """A visitor's total of `column` over the rows of `event`, and its mean over the rows that have it."""
    total = {"type": "sum", "event": event, "value": column.name}
    rows = {"type": "count", "event": event, "where": {column.name: {"empty": False}}}
    metrics = {
        f"{column.name}_total": total,
        f"{column.name}_per_row": {"type": "ratio", "numerator": dict(total), "denominator": rows},
    }
    if column.is_flag:
        return {column.name: {"type": "binary", "event": event, "where": {column.name: 1}}} | metrics
    return metrics


def repeats_by_experiment(roles: Roles) -> bool:
    """Whether visitors have rows of their own in each of several experiments."""
    visitor, experiment = roles["visitor"], roles.get("experiment")
    if not experiment or not experiment.filled.all():
        return False
    return count_pairs(visitor, experiment) > len(visitor.counts)


def within(metric: Keys, experiment: str) -> Keys:
    """`metric` over one experiment's rows alone. Otherwise a row would count in each of the visitor's."""
    if metric["type"] == "ratio":
        return metric | {part: within(metric[part], experiment) for part in ("numerator", "denominator")}
    if "event" not in metric:
        return metric
    return metric | {"where": metric.get("where", {}) | {"experiment": experiment}}
