"""Gives a shard its part of a state that was saved with another number of shards."""

from collections.abc import Callable

import pyarrow as pa

from ..tables.columns import Tables, select
from ..tables.hashing import Hashes
from ..tables.layers import joined, stem, verified
from .layout import shard_of

# Event ids do not tell whose they are. A shard that has another's loses nothing, and they soon expire.
_UNDIVIDED = ("clock", "event_ids", "ids")


def regrouped(
    load: Callable[[int], Tables], owner: Callable[[pa.Table], Hashes], before: int, shard: int, shards: int
) -> Tables:
    """A shard is a range of hashes, so its rows were in the few earlier shards that overlap that range."""
    parts = []
    for earlier in range(shard * before // shards, -(-(shard + 1) * before // shards)):
        state = {name: verified(table) for name, table in load(earlier).items()}
        parts.append(
            {
                name: table
                if stem(name) in _UNDIVIDED
                else select(table, shard_of(owner(table), shards) == shard)
                for name, table in state.items()
            }
        )
    return joined(parts)
