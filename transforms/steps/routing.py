"""Which shard gets which rows, and the messages that take them there."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..attribute.enrolment import seated
from ..attribute.logins import device_of
from ..check import flaws
from ..check.events import AHEAD, Checked
from ..check.span import AHEAD_REASON
from ..folding import families
from ..plan import Plan
from ..tables.columns import Tables, numbers, select
from ..tables.hashing import Hashes, hash_text, pair
from ..tables.kernels import pc
from .layout import Layout, shard_of
from .marks import Mark, span_of
from .messages import Addressed, Keyed, Message
from .parcels import wrap

Route = Callable[[Plan, pa.Table], Hashes]

_RANGES = 4096  # of hashes, by which events are grouped


def by_device(plan: Plan, table: pa.Table) -> Hashes:
    return device_of(table)


def by_alias(plan: Plan, table: pa.Table) -> Hashes:
    alias = numbers(table, "alias", 0)
    return np.where(alias != 0, alias, numbers(table, "visitor"))


def by_visitor(plan: Plan, table: pa.Table) -> Hashes:
    if plan.summaries:
        return by_arm(plan, table)
    return seated(table) if "seat" in table.column_names else numbers(table, "visitor")


def by_arm(plan: Plan, table: pa.Table) -> Hashes:
    return pair(hash_text(table["experiment"]), hash_text(table["variant"]))


def by_cluster(plan: Plan, table: pa.Table) -> Hashes:
    """The checks' tables only pass through, and have no cluster."""
    return numbers(table, "cluster") if "cluster" in table.column_names else by_experiment(plan, table)


def by_experiment(plan: Plan, table: pa.Table) -> Hashes:
    return hash_text(table["experiment"])


def by_family(plan: Plan, table: pa.Table) -> Hashes:
    return hash_text(families(plan, table).arrow())


def routed(plan: Plan, tables: Tables, route: Route | None, shards: int) -> Iterator[tuple[int, Tables]]:
    if route is None or shards == 1:
        yield 0, tables
        return
    divided = {
        name: _parts(table, route(plan, table), shards, max(_RANGES // shards, 1) if name == "rows" else 1)
        for name, table in tables.items()
    }
    for shard in range(shards):
        if any(len(parts[shard]) for parts in divided.values()):
            yield shard, {name: parts[shard] for name, parts in divided.items()}


def _parts(table: pa.Table, hashes: Hashes, shards: int, each: int) -> list[pa.Table]:
    """Each shard's rows. Those with one hash keep their order.

    One gather for all is twice as quick as one for each. A shard's rows are grouped into `each` narrower
    ranges of hashes, so that a stage which sorts them finds neighbours in the processor's cache.
    """
    ranges = shard_of(hashes, shards * each)
    order = np.argsort(ranges, kind="stable")
    edges = np.searchsorted(ranges, (np.arange(1, shards) * each).astype(ranges.dtype), sorter=order).tolist()
    table = pc.take(table, order, boundscheck=False)
    return [table.slice(start, end - start) for start, end in pairwise([0, *edges, len(table)])]


def message_of(checked: Checked, plan: Plan, layout: Layout, step: int) -> Message:
    """A checked batch as the first stateful stage takes it."""
    signs = flaws.observe_rejected(plan, checked)
    message, rejected = Message(step, tally=checked.tally, span=span_of(checked, plan)), checked.rejected
    if AHEAD in checked.rows.column_names:
        ahead = pc.equal(rejected["reason"], AHEAD_REASON).to_numpy()
        message.ahead.append(wrap({"rejected": select(rejected, ahead)}, layout.spill))
        rejected = select(rejected, ~ahead)
    if len(rejected):
        message.rejected.append(wrap({"rejected": rejected}, layout.spill))
    route = by_device if plan.input.merge_logins else by_alias if plan.columns.alias else by_visitor
    for shard, tables in routed(plan, {"rows": checked.rows, **signs}, route, layout.shards):
        message.parcels.append(Addressed(shard, False, wrap(tables, layout.spill)))
    return message


def scatter(checked: Checked, plan: Plan, layout: Layout, step: int, mark: Mark | None = None) -> list[Keyed]:
    message = message_of(checked, plan, layout, step)
    message.mark = mark
    return address(message, layout.keys(layout.shards))


def address(message: Message, keys: int) -> list[Keyed]:
    """Every key gets the mark and its own parcels, if any. All else goes by way of key 0."""
    parts = [Message(message.step, message.mark) for _ in range(keys)]
    parts[0] = replace(message, parcels=[])
    if message.mark and message.mark.cutoff:
        for part in parts:  # each must settle the mark for itself
            part.span = message.span
    for parcel in message.parcels:
        parts[parcel.shard % keys].parcels.append(parcel)
    return [(key, element) for key, part in enumerate(parts) if part for element in part.elements()]
