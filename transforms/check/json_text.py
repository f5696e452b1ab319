"""Columns of JSON text, parsed by DuckDB, which takes mixed types and releases the GIL."""

import json
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools
from ..tables.columns import view, whole
from ..tables.kernels import pc

Keys = tuple[str, ...]  # from an object, through the objects inside it

_SURROGATE = re.compile("[\ud800-\udfff]")


class BrokenJson(ValueError):
    """Some cell is not JSON."""


def values_at(texts: pa.Array, places: Sequence[Keys]) -> list[pa.Array]:
    """For each place, what each text has there: a string as it is, null as null, and the rest as JSON.

    Raises BrokenJson unless every text is JSON or null.
    """
    # Pointers alone would do, but they read flat lines, the commonest kind, about an eighth more slowly.
    # A struct alone would not do, since some sets of places fit in none.
    if shape := _shape(places):
        (records,) = _select(texts, f"from_json(cell, {_literal(json.dumps(shape))})")
        return [pc.struct_field(records, list(keys)) for keys in places]
    pointers = ", ".join(map(_pointer, places))
    each = ", ".join(f"found[{at + 1}]" for at in range(len(places)))
    return _select(texts, f"json_extract_string(cell, [{pointers}]) as found", each)


def _shape(places: Sequence[Keys]) -> dict[str, Any] | None:
    """The places as one struct, or None if no struct has them.

    A struct's fields differ by more than case, hold text or fields but not both, and index no list.
    """
    fields: dict[str, list[Keys]] = {}
    for key, *rest in places:
        fields.setdefault(key, []).append(tuple(rest))
    if len({key.lower() for key in fields}) < len(fields):
        return None
    shape = {}
    for key, rests in fields.items():
        if not key or not key.isprintable() or key.isdigit():
            return None
        if rests == [()]:
            shape[key] = "VARCHAR"
        elif all(rests) and (inner := _shape(rests)):
            shape[key] = inner
        else:
            return None
    return shape


def is_string_at(texts: pa.Array, place: Keys) -> Bools:
    """Which texts have a string at `place`."""
    (kinds,) = _select(texts, f"json_type(cell, {_pointer(place)})")
    return view(pc.equal(kinds, "VARCHAR").fill_null(False))


def entries(texts: pa.Array) -> pa.Array:
    """JSON lists as lists of records with a `key`, a `name` and a `value`; other texts as null."""
    shape = '[{"key": "VARCHAR", "name": "VARCHAR", "value": "VARCHAR"}]'
    return _select(only_json(texts, "["), f"from_json(cell, '{shape}')")[0]


def fields(texts: pa.Array) -> pa.Array:
    """JSON objects as maps; other texts as null."""
    lists = "json_keys(cell) as keys, json_extract_string(cell, '$.*') as items"
    keys, items = _select(only_json(texts, "{").fill_null("{}"), lists)
    return pa.MapArray.from_arrays(keys.offsets, keys.values, items.values)


def unquoted(texts: pa.Array) -> pa.Array:
    """JSON strings without their quotes, as where an export has encoded its JSON twice."""
    return _select(only_json(texts, '"'), "json_extract_string(cell, '$')")[0]


def dumped(column: pa.Array) -> pa.Array:
    """Lists, records or maps as JSON text; null where they are empty."""
    return _select(column, "nullif(nullif(to_json(cell)::varchar, '[]'), '{}')")[0]


def only_json(texts: pa.Array, opening: str = "") -> pa.Array:
    """`texts`, with null for those that are not JSON, or do not begin with `opening`.

    What only Python's parser takes, such as half of an emoji, is written again as DuckDB takes it.
    """
    if opening:
        texts = pc.if_else(pc.starts_with(pc.ascii_ltrim_whitespace(texts), opening), texts, None)
    if texts.null_count == len(texts):
        return texts
    broken = pc.invert(_select(texts, "json_valid(cell)")[0]).fill_null(False)
    doubtful = pc.and_(broken, pc.match_substring_regex(texts, r"\\u[dD]").fill_null(False))
    rewritten = pa.array(map(_rewritten, texts.filter(doubtful).to_pylist()), pa.string())
    return pc.replace_with_mask(pc.if_else(broken, None, texts), doubtful, rewritten)


def sample(texts: pa.Array, count: int) -> list[Any]:
    """About `count` of the texts that are JSON, evenly spread, and parsed."""
    rows = np.flatnonzero(view(texts.is_valid()))
    values = map(load, texts.take(rows[:: len(rows) // count + 1]).to_pylist())
    return [value for value in values if value is not None]


def load(text: str | bytes) -> Any:
    """The text's value, or None if it is not JSON."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _rewritten(text: str) -> str | None:
    if (value := load(text)) is None:
        return None
    return _SURROGATE.sub(lambda half: f"\\\\u{ord(half[0]):x}", json.dumps(value, ensure_ascii=False))


def _pointer(keys: Keys) -> str:
    return _literal("".join("/" + key.replace("~", "~0").replace("/", "~1") for key in keys))


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''").replace("\0", "") + "'"


def _select(column: pa.Array, *projections: str) -> list[pa.Array]:
    import duckdb

    with _database().cursor() as cursor:
        try:
            rows = cursor.from_arrow(pa.table({"cell": column}))
            for expressions in projections:
                rows = rows.project(expressions)
            table = rows.to_arrow_table()
        except (duckdb.InvalidInputException, OSError) as error:
            if "JSON" not in str(error):
                raise
            raise BrokenJson(str(error)) from None
    return list(map(whole, table.columns))


@cache
def _database() -> Any:
    import duckdb

    # Each caller's own thread does the work. Nothing is read from a disk or a network.
    settings = {"threads": 1, "enable_external_access": False, "autoinstall_known_extensions": False}
    return duckdb.connect(config=settings)  # pyright: ignore[reportArgumentType]
