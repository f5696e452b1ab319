"""Lists the paths that some rows show, for drafting a plan and for saying what a log has."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ..tables.columns import whole
from ..tables.kernels import pc
from . import json_text
from .arrow_types import plain, usual
from .paths import SAMPLE, is_stamp

_DEEPEST = 6


def paths_in(value: Any, depth: int = _DEEPEST) -> Iterator[str]:
    """The paths to the single values inside a Python value, such as a parsed line of JSON."""
    if isinstance(value, str) and value.lstrip()[:1] in ("{", "[", '"'):
        yield from paths_in(json_text.load(value), depth)
        return
    if isinstance(value, dict):
        pairs = list(value.items())
    elif isinstance(value, list):
        pairs = [pair for pair in map(_pair, value) if pair]
    else:
        return
    for key, inner in pairs:
        paths = list(paths_in(inner, depth - 1)) if depth else []
        yield from [f"{key}.{path}" for path in paths] or [str(key)]


def _pair(entry: Any) -> tuple[Any, Any] | None:
    if isinstance(entry, dict) and "value" in entry:
        entry = (entry.get("key") or entry.get("name"), entry["value"])
    if not isinstance(entry, tuple) or entry[0] is None:
        return None
    if isinstance(entry[1], dict):
        filled = [value for value in entry[1].values() if value is not None]
        if len(filled) < 2 or any(map(is_stamp, entry[1])):
            return entry[0], filled[0] if filled else None
    return entry


def paths_of(table: pa.Table, rows: int = SAMPLE) -> list[str]:
    """The table's columns of single values, and the paths that about `rows` cells of each other one show."""
    found: dict[str, None] = {}
    for name, chunks in zip(table.column_names, table.columns, strict=True):
        column, inner = plain(whole(usual(chunks))), []
        if pa.types.is_struct(column.type):
            inner = paths_of(pa.table(column.flatten(), column.type.names), rows)
        elif pa.types.is_nested(column.type) or pa.types.is_string(column.type):
            if pa.types.is_string(column.type):
                column = column.filter(pc.match_substring_regex(column, r'^\s*"?[\[{]'))
            column = column.drop_null()
            values = column.take(np.arange(0, len(column), len(column) // rows + 1)).to_pylist()
            inner = [path for value in values for path in paths_in(value)]
        found |= dict.fromkeys([f"{name}.{path}" for path in inner] or [name])
    return list(found)
