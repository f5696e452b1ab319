"""Finds a table's columns in a data file that was written before they were renamed, added or dropped."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from ....transforms.check.arrow_types import rebuilt

# An "instant" is a time with a zone, and a "clock" is one without. An "opaque" type cannot be read.
Kind = Literal["struct", "list", "map", "instant", "clock", "opaque", "other"]


class Column(NamedTuple):
    """A column as the table has it today, or a field inside one.

    A file knows it by its `id` if both have ids, and otherwise by one of its `stored_names`. The
    `children` are a struct's fields, a list's element or a map's value.
    """

    name: str
    kind: Kind
    id: int | None = None
    stored_names: tuple[str, ...] = ()
    children: tuple["Column", ...] = ()
    default: Any = None  # an Arrow scalar, for the files that lack it

    def field_among(self, fields: Iterable[pa.Field]) -> pa.Field | None:
        """The one of a file's `fields` that holds this column."""
        names = [name.casefold() for name in self.stored_names]
        for field in fields:
            stored_id = id_of(field)
            by_id = self.id is not None and stored_id is not None
            if stored_id == self.id if by_id else field.name.casefold() in names:
                return field
        return None

    def missing(self, rows: int) -> pa.Array:
        """The column of a file that lacks it."""
        return pa.nulls(rows) if self.default is None else pa.repeat(self.default, rows)

    def as_today(self, values: pa.Array) -> pa.Array:
        """A file's `values`, with today's fields inside them, and with a zone only if the table has one."""
        if pa.types.is_timestamp(values.type) and self.kind in ("instant", "clock"):
            return values.view(pa.timestamp(values.type.unit, "UTC" if self.kind == "instant" else None))
        if self.kind == "struct" and pa.types.is_struct(values.type) and self.children:
            inside = []
            for child in self.children:
                field = child.field_among(values.type)
                if field:
                    inside.append(child.as_today(values.field(field.name)))
                else:
                    inside.append(child.missing(len(values)))
            names = [child.name for child in self.children]
            return pa.StructArray.from_arrays(inside, names, mask=values.is_null())
        if self.kind in ("list", "map") and self.children[0].kind != "other":
            return rebuilt(values, self.children[0].as_today, keys=False)
        return values

    @property
    def is_opaque(self) -> bool:
        return self.kind == "opaque" or any(child.is_opaque for child in self.children)


def id_of(field: pa.Field) -> int | None:
    """The id that the writer of a Parquet or an ORC file gave the field."""
    metadata = field.metadata or {}
    stored = metadata.get(b"PARQUET:field_id") or metadata.get(b"iceberg.id")
    return int(stored) if stored else None
