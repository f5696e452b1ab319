"""Reads a batch's columns as names, ids, numbers and times, and notes the faults that it meets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Floats, Ints
from ..errors import UserError
from ..plan import Input, Plan
from ..tables.columns import Names, whole
from ..tables.hashing import Hashes, hash_text
from ..tables.instants import TIMELESS
from ..tables.kernels import pc
from ..tables.tally import Tally
from . import cells, nulls
from .events import MAX_ARMS, too_many_arms
from .roles import Present, roles

T = TypeVar("T")


@dataclass(frozen=True)
class Origin:
    """Where a table's rows stand in their source. `text` gives rows as they were written.

    Without a visitor column, `serial` and the position stand for the visitor. The source's name does
    not, since then moving a log would change the order of sums, and so the last digit of results.
    """

    source: str
    positions: Ints
    unit: str = "row"
    text: Callable[[Ints], list[str]] | None = None
    serial: int = 0


class Fault(NamedTuple):
    reason: str
    rows: Bools
    column: str | None = None  # whose cell shows the fault


class EmptyAmounts(NamedTuple):
    """The rows whose amount a metric reads from one column, and those of them that have none."""

    wanted: Bools
    empty: Bools


class Reader:
    """`ignored` rows are of no use to the plan, so their `faults` do not matter."""

    def __init__(self, table: pa.Table, plan: Plan, present: Present, origin: Origin) -> None:
        self.table, self.plan, self.present, self.origin = table, plan, present, origin
        self.size, self.roles = len(table), roles(plan)
        certain, self.likely_nulls = nulls.unused_by(plan)
        self.settings = plan.input.model_copy(update={"missing": (*plan.input.missing, *certain)})
        self.faults: list[Fault] = []
        self.ignored = np.zeros(self.size, bool)
        self.tally = Tally()
        self.empty_amounts: list[EmptyAmounts] = []

    def has(self, role: str) -> bool:
        return self.roles[role] in self.table.column_names

    def any_column(self, name: str) -> pa.Array:
        return whole(self.table[name]) if name in self.table.column_names else pa.nulls(self.size)

    def column(self, name: str) -> pa.Array:
        column = self.any_column(name)
        if pa.types.is_nested(column.type):
            raise UserError(
                f"{self.origin.source}: the column {name!r} holds {column.type}, not single values. "
                f'Name a field inside it, such as "{name}.id".'
            )
        return column

    def names(self, name: str) -> Names:
        return self._decoded(cells.names, name, self.settings)

    def hashes(self, name: str, also_empty: tuple[str, ...] = ()) -> Hashes:
        column = self.column(name)
        # Empty words are found among the hashes, which is much quicker than among the texts.
        ids = self._decoded(cells.text, name, self.settings.model_copy(update={"missing": ()}))
        if column.type == pa.float32() and (pc.max(pc.abs(column)).as_py() or 0) > 2**24:
            raise UserError(
                f"{self.origin.source}: the column {name!r} holds ids as 32-bit floats, "
                "which have lost their last digits. Export them as text."
            )
        hashes = hash_text(ids)
        empty = [normalize("NFD", word) for word in (*self.settings.missing, *also_empty)]
        for word in hash_text(pa.array(empty, pa.string())):
            hashes[hashes == word] = 0
        return hashes

    def cells(self, name: str, rows: Ints) -> list[str]:
        """A few cells, to quote."""
        column = self.any_column(name).take(rows)
        try:
            return [cell[:80] for cell in cells.text(column, Input()).to_pylist()]
        except pa.ArrowException:
            return []

    def number(self, name: str, used: Bools) -> Floats:
        column = self.column(name)
        values, bad = cells.number(column, self.plan.input)
        reason = (
            f"{name!r} is not a finite number (for 1,5 set `decimal` under [input], and for NA `missing`)"
        )
        self.faults.append(Fault(reason, bad & used, name))
        if not pa.types.is_primitive(column.type):
            counted = column.filter(pa.array(used & ~self.ignored))
            self.tally[f"currencies:{name}"].update(cells.currencies(counted))
        return np.where(bad, np.nan, values) if bad.any() else values

    def amounts(self, name: str, wanted: Bools) -> Floats:
        """Reads the numbers of outcomes, and notes those that are empty."""
        values = self.number(name, wanted)
        if (empty := wanted & np.isnan(values)).any():
            self.empty_amounts.append(EmptyAmounts(wanted, empty))
        return values

    def time(self) -> Ints:
        if not self.present.timestamp:
            return np.full(self.size, TIMELESS)
        name = self.roles["timestamp"]
        time, bad = cells.time(self.column(name), self.plan.input)
        reason = (
            "no readable timestamp (for other forms set `date_order` or `timestamp_format` under [input])"
        )
        self.faults.append(Fault(reason, bad, name))
        return time

    def experiment(self, *, optional: bool = False) -> Names:
        if self.present.experiment is False or (optional and not self.has("experiment")):
            return Names.repeat(self.plan.name, self.size)
        experiment = self.names(self.roles["experiment"])
        if self.present.experiment is None and "name" in self.plan.model_fields_set:
            return experiment.rename(lambda name: name or self.plan.name)
        return experiment

    def _decoded(self, read: Callable[[pa.Array, Input], T], name: str, settings: Input) -> T:
        try:
            return read(self.column(name), settings)
        except pa.ArrowInvalid:
            raise UserError(
                f"{self.origin.source}: the column {name!r} holds bytes that are not UTF-8. "
                "Export it as text."
            ) from None


def limit_arms(experiment: Names, variant: Names) -> None:
    if len(variant.vocabulary) <= MAX_ARMS:
        return
    exposed = ~variant.equals("")
    arms = np.unique(experiment.codes[exposed].astype(np.int64) << 32 | variant.codes[exposed])
    counts = np.bincount(arms >> 32, minlength=1)
    if counts.max() > MAX_ARMS:
        raise too_many_arms(experiment.vocabulary[counts.argmax()])
