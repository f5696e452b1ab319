"""Reads rows of `shape = "events"`: exposures and outcomes."""

from typing import Any

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools
from ..metrics.variables import segment_column, value_column
from ..tables.columns import Names, concat, replaced, table_of
from ..tables.hashing import Hashes, pair
from ..tables.instants import TIMELESS
from .events import EXTRA, ORDER_ID
from .exposures import Arms, read_arms
from .filters import passing
from .reader import Fault, Reader
from .roles import own_variants


class EventRows:
    """`table` has each row of the batch. `links` are ignored rows that tie an alias to a visitor."""

    def __init__(self, reader: Reader, *, assignments: bool) -> None:
        self._reader, plan = reader, reader.plan
        wanted = ~reader.ignored
        time = np.full(reader.size, TIMELESS) if assignments else reader.time()
        columns: dict[str, Any] = self._ids()
        first, *self._further = read_arms(reader, assignments=assignments)
        event, exposed = reader.names(reader.roles["event"]), first.exposed
        columns |= {"time": time, **first._asdict(), "event": event}
        if assignments:
            reader.ignored |= ~exposed
        elif not plan.input.assignments:
            reader.ignored |= ~exposed & event.equals("")
        self.links = np.zeros(reader.size, bool)
        if "alias" in columns and not assignments:
            self.links = wanted & reader.ignored & (columns["alias"] != 0) & (columns["visitor"] != 0)
        columns |= self._outcome_columns(event) | self._exposure_columns(exposed)
        if plan.input.once_per:
            columns[ORDER_ID] = self._order_ids(event)
        if own_variants(plan):
            columns[EXTRA] = np.zeros(reader.size, bool)
        self.table = table_of(columns)

    def further_exposures(self, rows: pa.Table, kept: Bools) -> pa.Table:
        """The `kept` of `rows`, once more for each further experiment that they are an exposure to."""
        return concat([rows.slice(0, 0), *(self._copies(rows, arms, kept) for arms in self._further)])

    @staticmethod
    def _copies(rows: pa.Table, arms: Arms, kept: Bools) -> pa.Table:
        chosen = np.flatnonzero(kept & arms.exposed)
        own = {"experiment": arms.experiment[chosen], "variant": arms.variant[chosen]}
        own |= {"event": Names.repeat("", len(chosen)), EXTRA: np.ones(len(chosen), bool)}
        return replaced(rows.take(chosen), own)

    def _ids(self) -> dict[str, Hashes]:
        reader, origin = self._reader, self._reader.origin
        ids = {
            role: reader.hashes(reader.roles[role], reader.likely_nulls)
            for role in ("event_id", "alias", "cluster")
            if role in reader.roles and (role != "event_id" or reader.has(role))
        }
        if not reader.present.visitor:
            serial = np.array([origin.serial], np.uint64)
            return {"visitor": pair(serial, origin.positions.astype(np.uint64)), **ids}
        visitor = reader.hashes(reader.roles["visitor"])
        unidentified = (visitor | ids.get("alias", np.uint64(0))) == 0
        if reader.plan.input.ignore_unidentified:
            reader.ignored |= unidentified
        reader.faults.append(Fault("no visitor", unidentified))
        return {"visitor": visitor, **ids}

    def _order_ids(self, event: Names) -> Hashes:
        reader = self._reader
        ids = np.zeros(reader.size, np.uint64)
        for name, column in reader.plan.input.once_per.items():
            if name in event.vocabulary:
                ids = np.where(event.equals(name), reader.hashes(column, reader.likely_nulls), ids)
        return ids

    def _outcome_columns(self, event: Names) -> dict[str, Any]:
        reader, plan = self._reader, self._reader.plan
        columns: dict[str, Any] = {}
        summed: dict[tuple[str, str], Bools] = {}
        for measure in {(it.events, it.flag, it.source): it for it in plan.measures}.values():
            if not (measure.source or measure.flag):
                continue
            rows = event.map(measure.events.__contains__, bool) & ~reader.ignored
            if measure.flag and measure.kind.where:
                columns[measure.flag] = passed = passing(reader, measure.kind.where, rows)
                rows = rows & passed
            if measure.source and measure.logged and measure.kind.reads == "ids":
                columns[measure.source] = reader.hashes(measure.logged)
            elif measure.source and measure.logged:
                key = measure.source, measure.logged
                summed[key] = rows | summed.get(key, False)
        for (name, source), priced in summed.items():
            columns[name] = reader.amounts(source, priced)
        return columns

    def _exposure_columns(self, exposed: Bools) -> dict[str, Any]:
        reader, plan = self._reader, self._reader.plan
        columns: dict[str, Any] = {segment_column(name): reader.names(name) for name in plan.text_columns}
        binary = {part.column for part in plan.measured if part.kind.is_rate}
        for name in plan.value_columns:
            columns[value_column(name)] = values = reader.number(name, exposed)
            if name in binary:
                other = exposed & ~np.isnan(values) & (values != 0) & (values != 1)
                reader.faults.append(Fault(f"{name!r} is not true or false, yes or no, 1 or 0", other, name))
        return columns
