"""A visitor's rows with one event id give one outcome of each name, and one exposure to each experiment."""

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ...stats.runs import Runs, sort_order
from ..check.events import EXTRA, count_logged
from ..tables.columns import Names, numbers, replaced, select, table_of
from ..tables.hashing import Hashes, hash_text, pair
from ..tables.layers import Layers


def without_repeats(
    events: pa.Table, seen: Layers, *, keep_from: int, older: Layers | None = None
) -> tuple[pa.Table, int]:
    """The events without what repeats an earlier one, and how many rows that leaves out.

    `seen` remembers the ids of events at or after `keep_from`. `older` has those of the first format,
    whose keys were of the visitor and the id alone.
    """
    if "event_id" not in events.column_names:
        seen.expire(keep_from)
        return events, 0
    ids = numbers(events, "event_id", 0)
    rows = np.flatnonzero(ids)
    event, variant = Names.of(events, "event"), Names.of(events, "variant")
    is_outcome, is_exposure = ~event.equals(""), ~variant.equals("")
    outcomes, exposures = rows[(is_outcome | ~is_exposure)[rows]], rows[is_exposure[rows]]
    rows = np.concatenate([outcomes, exposures])
    whose = pair(numbers(events, "visitor")[rows], ids[rows])
    keys = pair(
        whose,
        np.concatenate([hash_text(events["event"])[outcomes], ~hash_text(events["experiment"])[exposures]]),
    )

    order = sort_order(keys)
    repeat = repeats(events, rows, keys, order)
    repeat[order] |= seen.has(keys[order])
    if older:
        repeat |= older.has(whose)
    fresh = order[~repeat[order]]
    seen.expire(keep_from)
    seen.add(table_of({"key": keys[fresh], "time": numbers(events, "time")[rows[fresh]]}))
    if not repeat.any():
        return events, 0
    is_outcome[outcomes[repeat[: len(outcomes)]]] = False
    is_exposure[exposures[repeat[len(outcomes) :]]] = False
    keep = ids == 0
    keep[rows[~repeat]] = True
    left = replaced(events, {"event": event.where(is_outcome, ""), "variant": variant.where(is_exposure, "")})
    return select(left, keep), count_logged(events, ~keep)


def repeats(events: pa.Table, rows: Ints, keys: Hashes, order: Ints) -> Bools:
    """Which of the `rows` are not the earliest with their key. `order` sorts the `keys`."""
    runs = Runs.of(keys[order])
    twins = order[runs.spread(runs.lengths > 1)]
    # Copies that differ are ranked by their content, so that row order cannot choose among them.
    copies = events.take(rows[twins])
    content = [
        Names.of(copies, field.name).ranks()
        if pa.types.is_dictionary(field.type)
        else numbers(copies, field.name, np.nan if pa.types.is_floating(field.type) else 0)
        for field in sorted(copies.schema, key=lambda field: field.name)
        if field.name not in ("visitor", "event_id", "time", EXTRA)
    ]
    twins = twins[np.lexsort([*content, numbers(copies, "time"), keys[twins]])]
    repeat = np.zeros(len(keys), bool)
    repeat[twins[1:]] = keys[twins[1:]] == keys[twins[:-1]]
    return repeat
