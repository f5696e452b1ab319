import pyarrow as pa

from ...transforms.attribute.duplicates import without_repeats
from ...transforms.tables.columns import concat, numbers, select
from ...transforms.tables.layers import Layers


def deduplicate(
    events: pa.Table, seen: pa.Table | None, *, keep_from: int
) -> tuple[pa.Table, pa.Table | None]:
    """`without_repeats` with the ids as one table, given back too."""
    layers = Layers({} if seen is None else {"ids": seen}, "ids", "key")
    events, _ = without_repeats(events, layers, keep_from=keep_from)
    if not layers.state():
        return events, None
    seen = concat(layers.state().values())
    return events, select(seen, numbers(seen, "time") >= keep_from)
