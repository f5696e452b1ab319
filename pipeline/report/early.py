"""The early look in words. It can raise an alarm, so nothing here may read as a win."""

from collections import defaultdict
from typing import NamedTuple

import pyarrow as pa

from ...transforms.plan import Plan
from ...transforms.tables.instants import iso
from .numerals import amount, count, joined, moment, percent, probability
from .records import EarlyRow

SO_FAR = "pending visitors included: these can show harm, but give no verdict"

_MOST_VARIANTS, _MOST_METRICS = 3, 4


class Figures(NamedTuple):
    """The cells of an early row."""

    control: str
    variant: str
    lift: str
    alarm: str


TITLES = Figures("control so far", "variant so far", "lift so far", "alarm")


def early_rows(early: pa.Table | None, plan: Plan) -> list[EarlyRow]:
    """The table's rows. One that a changed plan has left behind is dropped."""
    if early is None:
        return []
    # As a number, because Arrow imports pandas to convert a time.
    times = early["as_of"].cast(pa.int64()).to_pylist()
    rows = early.select(EarlyRow._fields[1:]).to_pylist()
    return [
        EarlyRow(iso(time) or "", **row)
        for time, row in zip(times, rows, strict=True)
        if row["metric"] in plan.metrics
    ]


def harm_sentence(rows: list[EarlyRow], control: str) -> str:
    """Names each variant that does harm, with its figures so far; or nothing."""
    harmful = list(of_each_variant([row for row in rows if row.harm]).items())
    if not harmful:
        return ""
    said = [_about(variant, own, control) for variant, own in harmful[:_MOST_VARIANTS]]
    if rest := harmful[_MOST_VARIANTS:]:
        said.append(f"Harm also shows in {count(len(rest), 'more variant')}.")
    return f"{' '.join(said)} That is as of {moment(rows[0].as_of)}, with pending visitors included."


def of_each_variant(rows: list[EarlyRow]) -> dict[str, list[EarlyRow]]:
    """Each variant's rows, in order of name."""
    variants = defaultdict(list)
    for row in rows:
        variants[row.variant].append(row)
    return dict(sorted(variants.items()))


def arms(row: EarlyRow, control: str) -> str:
    """The heading of a variant's rows."""
    variant = f"{row.variant} ({count(row.n_variant, 'visitor')})"
    return f"{variant} against {control} ({count(row.n_control, 'visitor')})"


def figures(row: EarlyRow, *, split_is_sound: bool) -> Figures:
    """Only harm gets its q-value, since a small one beside a gain would read as a win."""
    if row.harm:
        alarm = f"harm (q {probability(row.q_value)})"
    elif split_is_sound and row.q_value is not None and row.log_e_value is not None:
        alarm = "none"
    else:
        alarm = "not tested"
    return Figures(amount(row.mean_control), amount(row.mean_variant), percent(row.lift), alarm)


def _about(variant: str, rows: list[EarlyRow], control: str) -> str:
    return (
        f"{variant!r} is doing harm so far, against {control!r}: "
        f"{joined(map(_comparison, rows), _MOST_METRICS)}, "
        f"over {rows[0].n_variant:,} and {count(rows[0].n_control, 'visitor')}."
    )


def _comparison(row: EarlyRow) -> str:
    lift = "" if row.lift is None else f" ({percent(row.lift)})"
    return f"{row.metric!r} is {amount(row.mean_variant)} against {amount(row.mean_control)}{lift}"
