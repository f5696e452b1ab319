"""`once_per`: of a visitor's outcomes with one name and one order id, only the earliest counts."""

import numpy as np
import pyarrow as pa

from ...stats.runs import sort_order
from ..check.events import ORDER_ID, count_logged
from ..tables.columns import Names, numbers, replaced, select, table_of
from ..tables.hashing import hash_text, pair
from ..tables.layers import Layers
from .duplicates import repeats


def without_resent_orders(events: pa.Table, seen: Layers) -> tuple[pa.Table, int]:
    """The events without the orders that were sent before, and how many rows that leaves out.

    `seen` keeps every order for good, since a receipt may be opened again weeks later.
    """
    event = Names.of(events, "event")
    ids = numbers(events, ORDER_ID, 0)
    rows = np.flatnonzero((ids != 0) & ~event.equals(""))
    visitor = numbers(events, "visitor")[rows]
    keys = pair(pair(visitor, ids[rows]), hash_text(event[rows].arrow()))
    repeated = repeats(events, rows, keys, sort_order(keys)) | seen.has(keys)
    seen.add(table_of({"key": keys[~repeated], "visitor": visitor[~repeated]}))
    if not repeated.any():
        return events, 0
    resent = np.zeros(len(events), bool)
    resent[rows[repeated]] = True
    dropped = resent & Names.of(events, "variant").equals("")  # an exposure stays one
    left = replaced(events, {"event": event.where(~resent, "")})
    return select(left, ~dropped), count_logged(events, dropped)
