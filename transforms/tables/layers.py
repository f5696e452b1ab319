"""A table of state that grows by sorted layers, so that adding to it costs only what is added.

A layer never changes, and so is saved once. `compacted` merges layers of like size, which keeps
their number logarithmic and rewrites each row only that often.
"""

import json
import weakref
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ...stats.runs import Runs, ranges, sort_order
from .columns import Tables, compact, concat, numbers, select
from .hashing import Hashes
from .instants import BEGINNING, FOREVER

_RULES = b"peekproof.layer"


# Raises an error if these rows are damaged, in one column or in all. None stands for all.
Guard = Callable[[Ints | None, str | None], None]
_GUARDS: dict[int, Guard] = {}  # by the id of a layer, since a table cannot carry one


class _Rules(NamedTuple):
    key: str
    replaces: bool  # a row takes the place of older ones with its key
    keep_from: int  # rows whose `time` is earlier may go
    newest: int


class Found(NamedTuple):
    at: Ints  # among the keys that were asked for
    rows: pa.Table


class Layers:
    """The layers that `state` has under `name`, oldest first, each sorted by `key`."""

    def __init__(self, state: Tables, name: str, key: str, *, replaces: bool = False) -> None:
        self._name, self._rules = name, _Rules(key, replaces, BEGINNING, FOREVER)
        # The first format kept one plain table.
        self._tables = [it if is_layer(it) else _layer(it, self._rules) for it in _under(state, name)]

    def find(self, keys: Hashes) -> Iterator[Found]:
        """For each layer, its row for each of `keys` that it has."""
        for table in self._tables:
            known = numbers(table, self._rules.key)
            at = np.minimum(self._search(table, keys, "left"), len(known) - 1)
            if len(hits := np.flatnonzero(known[at] == keys)):
                yield Found(hits, _take(table, at[hits]))

    def has(self, keys: Hashes) -> Bools:
        found = np.zeros(len(keys), bool)
        for hits in self.find(keys):
            found[hits.at] = True
        return found

    def all_of(self, keys: Hashes) -> Iterator[pa.Table]:
        """Every row that has one of the distinct `keys`."""
        for table in self._tables:
            low = self._search(table, keys, "left")
            yield _take(table, ranges(low, self._search(table, keys, "right") - low))

    def expire(self, keep_from: int) -> None:
        """Rows with an earlier `time` are not needed. They go with their whole layer, or at a merge."""
        self._rules = self._rules._replace(keep_from=keep_from)
        self._tables = [table for table in self._tables if _rules(table).newest >= keep_from]

    def add(self, rows: pa.Table) -> None:
        if len(layer := _layer(rows, self._rules)):
            self._tables.append(layer)

    def prune(self, pruned: Callable[[pa.Table], pa.Table]) -> None:
        """`pruned` gives a layer itself if all its rows stay."""
        self._tables = [kept for table in self._tables if len(kept := _pruned(table, pruned))]

    def state(self) -> Tables:
        return _named(self._name, self._tables)

    def _search(self, layer: pa.Table, keys: Hashes, side: Literal["left", "right"]) -> Ints:
        """If the two keys between which a search ends are intact, then damage elsewhere has not misled it."""
        places = np.searchsorted(numbers(layer, self._rules.key), keys, side)
        if check := _GUARDS.get(id(layer)):
            check(np.concatenate([places - 1, places]).clip(0, len(layer) - 1), self._rules.key)
        return places


def guard(layer: pa.Table, check: Guard) -> None:
    """Has the rows of a saved layer checked as they are read, so that a small step need not read them all."""
    _GUARDS[id(layer)] = check
    weakref.finalize(layer, _GUARDS.pop, id(layer))


def verified(table: pa.Table) -> pa.Table:
    """`table`, checked for damage if it is a saved layer. Call it before reading a layer directly."""
    if check := _GUARDS.get(id(table)):
        check(None, None)
    return table


def _take(layer: pa.Table, rows: Ints) -> pa.Table:
    if check := _GUARDS.get(id(layer)):
        check(rows, None)
    return layer.take(rows)


def _pruned(layer: pa.Table, pruned: Callable[[pa.Table], pa.Table]) -> pa.Table:
    kept = None
    try:
        kept = pruned(layer)
        return kept
    finally:
        if kept is not layer:  # its rows were read, and damage may be why that failed
            verified(layer)


def is_layer(table: pa.Table) -> bool:
    return _RULES in (table.schema.metadata or {})


def stem(name: str) -> str:
    """The name that a table of state shares with the other layers of its kind."""
    return name.partition(".")[0]


def compacted(state: Tables) -> Tables:
    """`state` with each layer over twice as large as the next. The others are the very same objects."""
    tidy = {name: table for name, table in state.items() if not is_layer(table)}
    for name in dict.fromkeys(stem(name) for name in state if name not in tidy):
        tables = _under(state, name)
        merged = tables[-1:]
        while len(merged) < len(tables) and len(tables[-len(merged) - 1]) <= 2 * sum(map(len, merged)):
            merged = tables[-len(merged) - 1 :]
        if len(merged) > 1:
            tables = [*tables[: -len(merged)], _layer(concat(map(verified, merged)), _rules(merged[-1]))]
        tidy |= _named(name, tables)
    return tidy


def joined(states: list[Tables]) -> Tables:
    """One state from parts that hold different visitors or experiments."""
    whole: Tables = {}
    for name in dict.fromkeys(stem(name) for state in states for name in state):
        tables = [table for state in states for table in _under(state, name, empty=True)]
        whole[name] = _layer(concat(tables), _rules(tables[-1])) if is_layer(tables[-1]) else concat(tables)
    return whole


def _under(state: Tables, name: str, *, empty: bool = False) -> list[pa.Table]:
    return [table for own, table in state.items() if stem(own) == name and (empty or len(table))]


def _named(name: str, tables: list[pa.Table]) -> Tables:
    return {f"{name}.{at}" if at else name: table for at, table in enumerate(tables)}


def _rules(layer: pa.Table) -> _Rules:
    return _Rules(*json.loads(layer.schema.metadata[_RULES]))


def _layer(rows: pa.Table, rules: _Rules) -> pa.Table:
    if rules.keep_from > BEGINNING:
        rows = select(rows, numbers(rows, "time") >= rules.keep_from)
    keys = numbers(rows, rules.key)
    if (keys[1:] < keys[:-1]).any():
        rows = rows.take(sort_order(keys))
    if rules.replaces:
        rows = rows.take(Runs.of(numbers(rows, rules.key)).lasts)
    newest = int(numbers(rows, "time").max(initial=BEGINNING)) if "time" in rows.column_names else FOREVER
    return compact(rows).replace_schema_metadata({_RULES: json.dumps(rules._replace(newest=newest))})
