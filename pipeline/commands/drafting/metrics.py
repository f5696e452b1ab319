"""Drafts the metrics: from a log's events, from its columns of numbers, or from its summaries."""

import re
from collections.abc import Iterator

import numpy as np

from ....stats.arrays import Bools
from ....transforms.check.spelling import loose
from ....transforms.errors import listing
from ....transforms.tables.columns import group
from .arms import Exposures
from .columns import Column, Roles, is_quantity
from .outline import Keys, Outline
from .roles import places
from .rows import ROW, changing, repeats_by_experiment, row_metrics, within
from .totals import draft_totals
from .vendors import Vendor

_MOST = 12
_WANTED = (
    r"purchas|order|buy|bought|paid|pay|conver|confirm|complet|subscri|signup|regist|revenue|spend|retent"
    r"|transaction"
)
_HARMFUL = (
    r"error|exception|crash|fail|refund|cancel|churn|unsubscri|uninstall|appremove|bounce|complain|latency"
    r"|loadtime"
)


def is_goal(name: str) -> bool:
    """Whether a metric is named like something that a team ships on."""
    return bool(re.search(_WANTED, loose(name)))


def draft_metrics(
    outline: Outline, columns: dict[str, Column], roles: Roles, exposures: Exposures, vendor: Vendor | None
) -> None:
    """Writes the likeliest metrics into `outline`, and a remark on the rest."""
    taken = {name for role, name in outline.columns.items() if role != "value"}
    figures = [one for one in columns.values() if one.name not in taken]
    figures = [one for one in figures if not (one.is_calendar or one.is_group)]
    if "count" in roles:
        metrics = draft_totals(outline, columns, roles)
    else:
        metrics = dict(_of_events(columns, roles, exposures, vendor)) if "event" in roles else {}
        for event in outline.table_events if "event" in roles else ():
            metrics |= _of_table(event, figures, roles)
        if not metrics and not vendor:
            metrics = _of_columns(outline, list(filter(is_quantity, figures)), roles, exposures.rows)
    names = sorted(metrics, key=lambda name: not is_goal(name))
    if "count" not in roles and names[_MOST:]:
        outline.remarks.append(f"Left out, to keep to {_MOST} metrics: {listing(names[_MOST:])}.")
        names = names[:_MOST]
    for name in names:
        is_harmful = re.search(_HARMFUL, loose(name)) and not _may_be_negative(metrics[name], columns)
        outline.metrics[name] = metrics[name] | ({"direction": "down"} if is_harmful else {})
    if outline.has_row_events and repeats_by_experiment(roles):
        _by_experiment(outline, sorted(roles["experiment"].counts))


def _may_be_negative(metric: Keys, columns: dict[str, Column]) -> bool:
    """A refund may be logged with either sign, so the direction of its sum is left to the user."""
    part = metric.get("numerator", metric)
    if part["type"] != "sum":
        return False
    amounts = columns[part["value"]].numbers if "value" in part else None
    return amounts is None or bool((amounts < 0).any())


def _by_experiment(outline: Outline, experiments: list[str]) -> None:
    shared, outline.metrics = outline.metrics, {}
    for experiment in experiments:
        own = {f"{name}_in_{experiment}": within(keys, experiment) for name, keys in shared.items()}
        outline.metrics |= own
        outline.experiments.setdefault(experiment, {})["metrics"] = list(own)


def _of_events(
    columns: dict[str, Column], roles: Roles, exposures: Exposures, vendor: Vendor | None
) -> Iterator[tuple[str, Keys]]:
    event, value = roles["event"], roles.get("value")
    counts = event.counts_in(_outcomes(roles, exposures))
    priced: dict[str, Column] = {}  # each event with the first column that holds its amounts
    for column in filter(None, [value, *(places(vendor, "value", columns) if vendor else ())]):
        if column.numbers is not None:
            priced = dict.fromkeys(event.counts_in(np.nan_to_num(column.numbers) != 0), column) | priced
    for name in sorted(counts, key=lambda name: (name not in priced, -counts[name])):
        if name not in exposures.events and not (vendor and vendor.is_housekeeping(name)):
            yield name, {"type": "binary", "event": name}
            if name in priced and f"{name}_value" not in counts and not re.search(_HARMFUL, loose(name)):
                own_value = {} if priced[name] is value else {"value": priced[name].name}
                yield f"{name}_value", {"type": "sum", "event": name, **own_value}


def _of_table(event: str, columns: list[Column], roles: Roles) -> dict[str, Keys]:
    """The metrics of a table whose rows are all one `event`, and in which visitors have several."""
    rows = roles["event"].texts.equals(event)
    if rows.sum() <= 1.1 * len(roles["visitor"].counts_in(rows)):
        return {}
    metrics: dict[str, Keys] = {}
    for column in columns:
        if len(column.counts_in(rows)) > 1 and is_quantity(column):
            own = row_metrics(column, event)
            if column is roles.get("value"):
                own = {
                    f"{event}_value_per_row": own[f"{column.name}_per_row"]
                }  # its total is drafted already
            metrics |= {name if name.startswith(event) else f"{event}_{name}": own[name] for name in own}
    return metrics


def _outcomes(roles: Roles, exposures: Exposures) -> Bools:
    """The rows of any event but those that nearly every visitor of some experiment is exposed by."""
    event, experiment, visitor = roles["event"], roles.get("experiment"), roles["visitor"].texts.codes
    if event is experiment:
        return ~roles["variant"].filled
    at = np.flatnonzero(exposures.rows)
    test = experiment.texts.codes[at] if experiment else np.zeros(len(at), np.int32)
    visitors = np.bincount(test[group(test, visitor[at])[1]])
    once = group(test, event.texts.codes[at], visitor[at])[1]
    pair, examples = group(test[once], event.texts.codes[at][once])
    exposing = once[examples][np.bincount(pair) >= 0.9 * visitors[test[once][examples]]]
    return ~exposures.rows | ~np.isin(event.texts.codes, event.texts.codes[at][exposing])


def _of_columns(outline: Outline, columns: list[Column], roles: Roles, exposed: Bools) -> dict[str, Keys]:
    """A metric for each column that a visitor has one value of, and two for each that differs by row."""
    by_row = changing(columns, roles, exposed)
    metrics: dict[str, Keys] = {}
    for column in columns:
        assert column.numbers is not None
        values = np.unique(column.numbers[exposed & ~np.isnan(column.numbers)])
        if column in by_row:
            metrics |= row_metrics(column, ROW)
        elif len(values) > 1:
            kind = "binary" if values.tolist() == [0, 1] else "mean"
            metrics[column.name] = {"type": kind, "column": column.name}
    if by_row:
        outline.has_row_events = True
        outline.remarks.append(
            f"Visitors have several rows, so each row is an event {ROW!r}. A metric is a visitor's total, "
            "or the mean per row."
        )
    return metrics
