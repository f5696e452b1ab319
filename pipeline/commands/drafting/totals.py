"""Recognises a table of totals, in which a row sums up an arm, and drafts its metrics."""

import re

import numpy as np

from ....stats.arrays import Floats
from ....transforms.errors import UserError, listing
from ....transforms.tables.columns import group
from .columns import Column, Roles, count_pairs, is_quantity
from .outline import Keys, Outline

_SPREAD = {"variance": "variance|var", "sum_squares": "sum(of)?squares|sumsq"}
_DEVIATION = "sd|std|stdev|stddev|deviation"
_COUNT = "count|n|visitors|users|samplesize"
_MEAN = "mean|avg|average"
_SUM = "sum|conversions|successes"
_PEOPLE = (
    r"participants|visitors?|users?|customers|players|people|subjects|recipients|members|patients"
    r"|assigned|enrolled|exposed|exposures|sent|trials|n|size"
)
_VIEWS = r"impressions|sessions|visits|views|pageviews|total|count"
_FAILURES = r"not?|non\w*|fail\w*|un(conver|complet|success)\w*|dropped|dropouts?|bounced|lost|abandon\w*"
_SUCCESSES = r"(conver|complet|success|purchas|order|buy|bought|paid|sign|regist|subscri|retain)\w*"
_NO_COUNTS = r"revenue|sales|spend|amount|value|cost|price|seconds|minutes|duration|age|days"
_LEAST_COUNT = 30  # in a typical row, since smaller numbers may well be one visitor's


def summary_roles(free: list[Column], roles: Roles) -> Roles:
    """The roles of a table of totals among the `free` columns; none if the rows are no totals."""
    figures = [column for column in free if column.numbers is not None and not column.is_calendar]
    named = {"count": _COUNT, "mean": _MEAN, "sum": _SUM, **_SPREAD}
    found = {role: column for role, pattern in named.items() if (column := _named(figures, pattern))}
    if not ("count" in found and found.keys() & {"mean", "sum"}):
        labels = [column for column in free if column not in figures]
        found = _by_values(figures, [*labels, *roles.values()], roles, found)
    if found and (metric := _named(free, "metric(name|id)?")):
        found["metric"] = metric
    return found


def _named(columns: list[Column], pattern: str) -> Column | None:
    return next((column for column in columns if re.fullmatch(pattern, column.key)), None)


def _by_values(figures: list[Column], labels: list[Column], roles: Roles, named: Roles) -> Roles:
    """A large count, with successes that never exceed it, in a table that has one row for each group."""
    whole = [column for column in figures if _holds_counts(column)]
    counts = [column for column in whole if _is_large(column) or column.has_word(_PEOPLE)]
    counts.sort(key=lambda one: (not one.has_word(_PEOPLE), -np.nansum(_values(one))))
    if "variant" not in roles or not counts:
        return {}
    count = counts[0]
    others = [column for column in figures if column is not count]
    if not _has_a_row_for_each_group(labels, roles):
        # Each group may have a row for those who did, and one for those who did not.
        flags = [one for one in others if one in whole and _is_share(one)]
        if len(flags) == len(others) == 1 and _has_a_row_for_each_group([*labels, *flags], roles):
            return {"count": count, "mean": flags[0]}
        return {}
    if named.keys() & _SPREAD and named.keys() & {"mean", "sum"}:
        return named | {"count": count}
    parts = [one for one in others if one in whole and not (_values(one) > _values(count)).any()]
    successes = [column for column in parts if not column.has_word(_FAILURES)] or parts
    if len(whole) == 2 and not count.has_word(f"{_PEOPLE}|{_VIEWS}|all"):
        _refuse_failures(whole)
    elif count.has_word(_FAILURES):
        _refuse_failures([count, *parts[:1]])
    if successes:
        successes.sort(key=lambda one: (not one.has_word(_SUCCESSES), np.nansum(_values(one))))
        return {"count": count, "sum": successes[0]}
    rates = [column for column in others if _is_share(column)]
    return {"count": count, "mean": rates[0]} if rates and count.has_word(_PEOPLE) else {}


def _is_large(column: Column) -> bool:
    return bool(np.nanmedian(_values(column)) >= _LEAST_COUNT)


def _values(column: Column) -> Floats:
    assert column.numbers is not None
    return column.numbers


def _holds_counts(column: Column) -> bool:
    values = _values(column)[~np.isnan(_values(column))]
    is_other = column.has_word(_NO_COUNTS) or column.has_word("id|index|unnamed") or column.holds_times
    return not is_other and bool(((values >= 0) & (values == np.floor(values))).all())


def _is_share(column: Column) -> bool:
    return bool(np.nanmin(_values(column)) >= 0 and np.nanmax(_values(column)) <= 1)


def _has_a_row_for_each_group(labels: list[Column], roles: Roles) -> bool:
    """Whether the labels tell all rows apart, though each label is met in several arms, as an id is not."""
    variant = roles["variant"]
    size = len(variant.filled)
    shared = [one for one in labels if count_pairs(one, variant) >= 1.5 * len(one.counts)]
    return len(group(*(column.texts.codes for column in [variant, *shared]))[1]) == size


def _refuse_failures(columns: list[Column]) -> None:
    if any(column.has_word(_FAILURES) for column in columns):
        raise UserError(
            f"The table has totals of {listing(column.name for column in columns)}, but none of each arm's "
            "visitors. Add a column `visitors` with their sum."
        )


def draft_totals(outline: Outline, columns: dict[str, Column], roles: Roles) -> dict[str, Keys]:
    """Writes the shape into `outline`, and gives the table's metrics."""
    outline.input["shape"] = "summaries"
    if "timestamp" in roles and _only_grow(roles):
        outline.input["cumulative"] = True
        outline.doubts.append("The counts keep growing, so each row is taken to include the earlier ones.")
    count, figure = roles["count"], roles.get("mean") or roles["sum"]
    if not count.has_word(f"{_PEOPLE}|count") and not re.fullmatch(_COUNT, count.key):
        outline.doubts.append(
            f"{count.name!r} is taken as the number of visitors. If it counts one visitor several times, "
            "the test is too sure of itself."
        )
    unused = [one.name for one in columns.values() if is_quantity(one) and one not in roles.values()]
    deviations = [name for name in unused if columns[name].has_word(_DEVIATION)]
    if deviations and not roles.keys() & _SPREAD:
        raise UserError(
            f"The table has a mean with {deviations[0]!r}, where a run needs the variance of a visitor's "
            "value. Add a column `variance`."
        )
    if unused:
        outline.remarks.append(f"Left out, as a row of totals gives one metric: {listing(unused)}.")
    kind = "mean" if roles.keys() & _SPREAD else "binary"
    names = roles["metric"].counts if "metric" in roles else [figure.name]
    return {name: {"type": kind} for name in names}


def _only_grow(roles: Roles) -> bool:
    """Whether each arm's count hardly ever falls from one time to the next."""
    keys = [roles[role].texts.codes for role in ("experiment", "metric", "variant") if role in roles]
    series, _ = group(*keys)
    order = np.lexsort((roles["timestamp"].times, series))
    steps = np.diff(_values(roles["count"])[order])[np.diff(series[order]) == 0]
    return len(steps) >= 4 and (steps < 0).mean() < 0.05 and (steps > 0).mean() > 0.5
