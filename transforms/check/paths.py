"""Follows dotted paths through records, maps, key/value lists and JSON text, a column at a time."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ..errors import UserError
from ..plan import Input
from ..tables.columns import view, whole
from ..tables.kernels import pc
from . import cells, json_text
from .arrow_types import plain, usual
from .json_text import Keys
from .spelling import key_pattern, loose, steps

Found = dict[str, pa.Array]  # by path; one that no row has is left out

SAMPLE = 300  # texts from which the spellings and shapes of JSON are learnt
_AS_WRITTEN = Input()


def resolve(
    table: pa.Table, wanted: Sequence[str], numeric: Collection[str] = (), decimal: str | None = None
) -> pa.Table:
    """The `wanted` columns and dotted paths that `table` has, under the plan's names.

    Names match whatever their case, spaces, hyphens and underscores. A path goes through structs, maps,
    JSON text, and lists of records with a `key` or `name` and a `value`. Where the plan's `decimal` is
    a comma, the `numeric` paths that come out of JSON are written with one too.

    The columns have the `usual` types. The result has as many rows as `table`, even without a column.
    """
    found: dict[str, pa.Array | pa.ChunkedArray] = {}
    inner: dict[str, dict[str, str]] = defaultdict(dict)
    for name in wanted:
        ways = steps(table.column_names, name, wanted)
        own = [way.key for way in ways if way.rest is None]
        if len(own) > 1 or (own and table.column_names.count(own[0]) > 1):
            raise UserError(f"two columns are named {name!r}. Rename one.")
        if own:
            found[name] = usual(table[own[0]])
        for key, rest in () if own else ways:
            inner[key][name] = rest or ""
    for key, rests in inner.items():
        inside = _inside(whole(usual(table.column(table.column_names.index(key)))), list(rests.values()))
        for name, rest in rests.items():
            if rest in inside:
                column = with_commas(inside[rest]) if decimal == "," and name in numeric else inside[rest]
                found[name] = _either(found.get(name), column)
    if not found:
        return table.select([])
    return pa.table({name: found[name] for name in wanted if name in found})


def with_commas(column: pa.Array) -> pa.Array:
    """JSON's numbers, which always have a decimal point, for a plan that expects decimal commas."""
    if not pa.types.is_string(column.type):
        return column
    return pc.replace_substring_regex(column, r"^(-?\d+)\.(\d+([eE][+-]?\d+)?)$", r"\1,\2")


def _inside(column: pa.Array, paths: Sequence[str]) -> Found:
    column = plain(column)
    if pa.types.is_struct(column.type):
        return _through(dict(zip(column.type.names, column.flatten(), strict=True)), paths)
    if entries := _entries(column):
        return entries.follow(paths)
    if pa.types.is_binary(column.type):
        try:
            column = column.cast(pa.string())
        except pa.ArrowInvalid:
            return {}
    if not pa.types.is_string(column.type):
        return {}
    column = pc.ascii_ltrim_whitespace(column)
    found: Found = {}
    for opening in '{["':
        if not pc.any(begins := pc.starts_with(column, opening)).as_py():
            continue
        texts = pc.if_else(begins, column, None)
        if opening == "{":
            try:
                _add(found, in_objects(texts, paths).columns)
            except json_text.BrokenJson:
                _add(found, in_objects(json_text.only_json(texts), paths).columns)
        else:
            _add(
                found,
                _inside(json_text.entries(texts) if opening == "[" else json_text.unquoted(texts), paths),
            )
    return found


def _through(fields: Found, paths: Sequence[str]) -> Found:
    found: Found = {}
    ways = {path: steps(fields, path) for path in paths}
    for key, column in fields.items():
        rests = {path: way.rest for path in paths for way in ways[path] if way.key == key}
        deeper = [rest for rest in rests.values() if rest is not None]
        inside = {None: column, **(_inside(column, deeper) if deeper else {})}
        _add(found, {path: inside[rest] for path, rest in rests.items() if rest in inside})
    return found


def _add(found: Found, more: Found) -> None:
    for path, column in more.items():
        found[path] = _either(found.get(path), column)


def _either(first: pa.Array | None, second: pa.Array) -> pa.Array:
    if first is None or first.null_count == len(first):
        return second
    if second.null_count == len(second):
        return first
    if first.type == second.type:
        return pc.coalesce(first, second)
    return pc.coalesce(as_text(first), as_text(second))


def as_text(column: pa.Array) -> pa.Array:
    """A column of any type as strings, with its nulls kept."""
    column = plain(column)
    if pa.types.is_string(column.type) or pa.types.is_float32(column.type):
        return column.cast(pa.string())
    return pc.if_else(column.is_valid(), cells.text(column, _AS_WRITTEN), None)


class _Entries(NamedTuple):
    """All keys and values of a column of maps or key/value lists, and the row of each."""

    keys: pa.DictionaryArray
    values: pa.Array
    rows: Ints
    length: int

    def follow(self, paths: Sequence[str]) -> Found:
        names, codes = self.keys.dictionary.to_pylist(), view(self.keys.indices.fill_null(-1))
        found: Found = {}
        # Each row has keys of its own, so every spelling counts, the exact one first.
        for path in paths:
            for key, rest in dict.fromkeys([*steps(names, path), *steps(names, path, every=True)]):
                values = self.pick(np.flatnonzero(codes == names.index(key)))
                if rest is None:
                    _add(found, {path: _filled_field(values)})
                elif inside := _inside(values, [rest]) or _inside(_filled_field(values), [rest]):
                    _add(found, {path: inside[rest]})
        return found

    def pick(self, entries: Ints) -> pa.Array:
        """For each row, the value of the first of its `entries`."""
        chosen = np.full(self.length, -1)
        chosen[self.rows[entries][::-1]] = entries[::-1]
        return self.values.take(pa.array(chosen, mask=chosen < 0))


def _entries(column: pa.Array) -> _Entries | None:
    kind = column.type
    if pa.types.is_map(kind):
        column = column.cast(pa.list_(pa.struct([("key", kind.key_type), ("value", kind.item_type)])))
    elif not (pa.types.is_nested(kind) and pa.types.is_struct(getattr(kind, "value_type", pa.null()))):
        return None
    records = column.flatten()
    fields = dict(zip(map(loose, records.type.names), records.flatten(), strict=True))
    keys = [as_text(fields[name]) for name in ("key", "name") if name in fields]
    if not keys or "value" not in fields:
        return None
    rows = np.repeat(np.arange(len(column)), view(pc.list_value_length(column).fill_null(0)))
    return _Entries(pc.coalesce(*keys).dictionary_encode(), plain(fields["value"]), rows, len(column))


def is_stamp(field: str) -> bool:
    """Whether the field of a value's record only says when it was set, as in GA4's user properties."""
    return loose(field).startswith("settimestamp")


def _filled_field(column: pa.Array) -> pa.Array:
    """In place of each record, its one filled field. A record with several stays whole, as JSON."""
    if pa.types.is_struct(column.type):
        fields = dict(zip(column.type.names, column.flatten(), strict=True))
    elif pa.types.is_string(column.type) and pc.any(pc.starts_with(column, "{")).as_py():
        entries = _entries(json_text.fields(column))
        assert entries
        names, codes = entries.keys.dictionary.to_pylist(), view(entries.keys.indices)
        fields = {name: entries.pick(np.flatnonzero(codes == code)) for code, name in enumerate(names)}
    else:
        return column
    values = [field for name, field in fields.items() if not is_stamp(name)]
    result, filled = pa.nulls(len(column), pa.string()), np.zeros(len(column), np.int64)
    for field in values:
        result, filled = _either(result, field), filled + view(field.is_valid())
    intact = filled > 1
    if pa.types.is_string(column.type):
        intact |= ~view(pc.starts_with(column, "{").fill_null(True))
        result = pc.replace_substring_regex(result, r"^(-?\d+)\.0$", r"\1")
    return pc.if_else(intact, as_text(column), as_text(result)) if intact.any() else result


class _Route(NamedTuple):
    """The `keys` through JSON objects, and the `rest` of the path in the list or text that lies there."""

    keys: Keys
    rest: str | None = None


class InObjects(NamedTuple):
    """What was found in JSON objects, and for each path the rows in which it holds a list or an object."""

    columns: Found
    nested: dict[str, Ints]


def in_objects(
    texts: pa.Array, paths: Sequence[str], numeric: Collection[str] = (), optional: Collection[str] = ()
) -> InObjects:
    """The `paths` in a column of JSON objects, as text.

    Unless a path is `numeric`, the number 7.0 reads as "7", and an empty list or object as null.
    Other spellings are learnt from a sample, and searched for if a path that is not `optional` is
    otherwise nowhere. Raises `json_text.BrokenJson` unless every text is JSON or null.
    """
    rows = _objects(json_text.sample(texts, SAMPLE))
    routes = {path: _routes(rows, path, paths) for path in paths}
    found = _by_routes(texts, routes, numeric)
    for path in paths:
        if path not in found.columns and path not in optional:
            rare = texts.filter(pc.match_substring_regex(texts, key_pattern(path)))
            others = _routes(_objects(json_text.sample(rare, SAMPLE)), path, paths)
            if len(rare) and set(others) - set(routes[path]):
                more = _by_routes(texts, {path: others}, numeric)
                found = InObjects(found.columns | more.columns, found.nested | more.nested)
    return found


def _objects(values: Iterable[Any]) -> list[dict[str, Any]]:
    return [value for value in values if type(value) is dict]


def _routes(rows: list[dict[str, Any]], path: str, taken: Collection[str]) -> list[_Route]:
    """The routes that spell `path` exactly, and then any others that lead to it in `rows`."""
    parts, seen, parents = path.split("."), [], set()

    def walk(rows: list[dict[str, Any]], path: str, keys: Keys) -> None:
        layouts = dict.fromkeys(map(tuple, rows))
        for key, rest in dict.fromkeys(
            way for own in layouts for way in steps(own, path, () if keys else taken)
        ):
            values = [] if rest is None else [row.get(key) for row in rows]
            if rest is None or {list, str} & set(map(type, values)):
                seen.append(_Route((*keys, key), rest))
            if rest is not None and (inner := _objects(values)):
                parents.add(rest)
                walk(inner, rest, (*keys, key))

    walk(rows, path, ())
    exact = [_Route((*parts[:depth], ".".join(parts[depth:]))) for depth in range(len(parts))]
    # Where the sample ends short of the path, the next key may hold anything.
    depth = len(parts) - min((rest.count(".") for rest in parents), default=len(parts) - 1)
    if not seen and depth < len(parts):
        seen.append(_Route(tuple(parts[:depth]), ".".join(parts[depth:])))
    return list(dict.fromkeys([*exact, *seen]))


def _by_routes(texts: pa.Array, routes: dict[str, list[_Route]], numeric: Collection[str]) -> InObjects:
    everywhere = [route for each in routes.values() for route in each]
    places = list(dict.fromkeys(route.keys for route in everywhere))
    found, nested = {}, {}
    for keys, column in zip(places, json_text.values_at(texts, places) if places else (), strict=True):
        if column.null_count == len(column):
            continue
        if rests := [route.rest for route in everywhere if route.keys == keys and route.rest is not None]:
            found |= {_Route(keys, rest): inside for rest, inside in _inside(column, rests).items()}
        if any(_Route(keys) in own for path, own in routes.items() if path not in numeric):
            found[_Route(keys)], nested[_Route(keys)] = _single(texts, keys, column)
        else:
            found[_Route(keys)] = column
    result = InObjects({}, {})
    for path, own in routes.items():
        for route in filter(found.__contains__, own):
            _add(result.columns, {path: found[route]})
        if rows := [nested[route] for route in own if len(nested.get(route, ()))]:
            result.nested[path] = np.concatenate(rows)
    return result


def _single(texts: pa.Array, keys: Keys, column: pa.Array) -> tuple[pa.Array, Ints]:
    """`column` with 7.0 as 7 and [] as null, unless they were strings; and its rows of lists and objects."""
    ends = np.frombuffer(column.buffers()[1], np.int32)[column.offset + 1 :][: len(column)]
    octets = np.frombuffer(column.buffers()[2] or b"\0", np.uint8)
    last = octets.take(ends - 1, mode="clip")
    doubtful = (last | 0x20 == ord("}")) | (
        (last == ord("0")) & (octets.take(ends - 2, mode="clip") == ord("."))
    )
    rows = np.flatnonzero(doubtful & view(column.is_valid()))
    if len(rows):
        rows = rows[view(pc.match_substring_regex(column.take(rows), r"^[\[{]|^-?\d+\.0$"))]
    if len(rows):
        rows = rows[~json_text.is_string_at(texts.take(rows), keys)]
    if not len(rows):
        return column, rows
    some = pc.replace_substring_regex(column.take(rows), r"\.0$", "")
    some = pc.if_else(pc.is_in(some, pa.array(["[]", "{}"])), None, some)
    changed = np.zeros(len(column), bool)
    changed[rows] = True
    holding = view(pc.match_substring_regex(some, r"^[\[{]").fill_null(False))
    return pc.replace_with_mask(column, pa.array(changed), some), rows[holding]
