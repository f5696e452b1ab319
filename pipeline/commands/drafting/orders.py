"""Drafts `once_per`, so that an order that is sent again counts once."""

import re

import numpy as np

from ....stats.arrays import Bools, Ints
from ....transforms.tables.columns import group
from .columns import Column, Roles, is_quantity
from .outline import Outline
from .vendors import Vendor, spelled

_ORDER_ID = (
    r"(tr)?(order|transaction|txn|purchase|invoice|booking|payment|receipt|charge)"
    r"(id|uuid|no|nr|num|number|ref|reference|key|code)"
)
_ITEM = r"(sku|item|product|line|article)\w*"
_REFUND = r"(?i).*(refund|cancel|return).*"


def order_ids(columns: dict[str, Column], vendor: Vendor | None) -> list[Column]:
    """The columns that are named like an order's id."""
    if known := vendor and vendor.order_id and spelled([vendor.order_id], columns):
        return [columns[known]]
    return [column for column in columns.values() if re.fullmatch(_ORDER_ID, column.key)]


def draft_orders(outline: Outline, columns: dict[str, Column], roles: Roles, vendor: Vendor | None) -> None:
    """Names the order's id for each event whose amounts are added up, or which recurs under one id."""
    if not roles.keys() >= {"visitor", "event"}:
        return
    free = [column for column in columns.values() if column not in roles.values()]
    named = [column for column in order_ids(columns, vendor) if column in free]
    once_per = {}
    for event in dict.fromkeys(keys["event"] for keys in outline.metrics.values() if "event" in keys):
        orders = _Orders(event, _amounts(outline, columns, event), free, roles)
        if ids := orders.filled_among(named):
            column = ids[0]
            if orders.are_lines(column):
                outline.remarks.append(
                    f"Rows of {event!r} that share their {column.name!r} differ, so each of them counts."
                )
            elif orders.repeats(column) or (orders.amounts and not re.fullmatch(_REFUND, event)):
                once_per[event] = column.name
        elif unnamed := next(filter(orders.is_shown_by_values, orders.filled_among(free)), None):
            once_per[event] = unnamed.name
            outline.doubts.append(
                f"Rows of {event!r} recur with the same {unnamed.name!r} and amount, so that is taken as the "
                "order's id. If they are separate orders, delete `once_per`."
            )
    if once_per:
        outline.input["once_per"] = once_per


def _amounts(outline: Outline, columns: dict[str, Column], event: str) -> list[Column]:
    sums = [keys for keys in outline.metrics.values() if keys["type"] == "sum" and keys["event"] == event]
    return [columns[keys.get("value") or outline.columns["value"]] for keys in sums]


class _Orders:
    """The sampled rows of one event, less those that a message id already shows to be duplicates."""

    def __init__(self, event: str, amounts: list[Column], free: list[Column], roles: Roles) -> None:
        self.amounts = amounts
        self._items = [column for column in free if column.has_word(_ITEM)]
        self._visitor = roles["visitor"]
        self._others: Bools = ~roles["event"].texts.equals(event)
        self._rows = np.flatnonzero(~self._others)
        if message := roles.get("event_id"):
            identified = self._rows[message.filled[self._rows]]
            self._rows = np.union1d(self._rows[~message.filled[self._rows]], _firsts(identified, [message]))

    def filled_among(self, columns: list[Column]) -> list[Column]:
        """The `columns` that many of these rows have, the fullest first."""
        shares = {column: column.filled[self._rows].mean() for column in columns if len(self._rows)}
        return sorted((column for column in shares if shares[column] > 0.2), key=lambda one: -shares[one])

    def repeats(self, order: Column, same: list[Column] | None = None) -> int:
        """How many rows repeat an earlier one's visitor and `order`, and its cells in `same`."""
        rows = self._rows[order.filled[self._rows]]
        return len(rows) - len(_firsts(rows, [self._visitor, order, *(same or [])]))

    def are_lines(self, order: Column) -> bool:
        """Whether the rows of one order often differ, as those of its items or instalments do."""
        return self.repeats(order, [*self.amounts, *self._items]) < 0.8 * self.repeats(order)

    def is_shown_by_values(self, column: Column) -> bool:
        """Whether only this event has it, no two visitors share a value, and a value fixes the amount."""
        if column.filled[self._others].any() or column.holds_times or is_quantity(column):
            return False
        repeats, rows = self.repeats(column), self._rows[column.filled[self._rows]]
        varied = any(len(_firsts(rows, [amount])) >= 20 for amount in self.amounts)
        own = len(_firsts(rows, [column])) == len(rows) - repeats
        return varied and own and repeats >= 3 and self.repeats(column, self.amounts) == repeats


def _firsts(rows: Ints, columns: list[Column]) -> Ints:
    """One of the `rows` for each different set of cells."""
    return rows[group(*(column.texts.codes[rows] for column in columns))[1]]
