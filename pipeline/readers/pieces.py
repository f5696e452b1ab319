"""A file's format and columns, its pieces for the workers, and the raw tables of a piece."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...transforms.check import paths, roles
from ...transforms.check.rows import Origin
from ...transforms.check.spelling import match_names, steps
from ...transforms.keys.filters import COMPARISONS
from ...transforms.plan import Plan
from . import decoding, lines, orc, parquet, rules, text
from .files import File
from .header import Header, find_header, has_header, is_table, numbered
from .rules import Overrides

HEAD_BYTES = 1 << 20  # bytes of a file that the launcher reads at a time
_WHOLE_BLOCKS = 4  # a smaller text file is not worth dividing
_ROW_BYTES = 200  # roughly, to turn a size into a number of Parquet's rows
_WIDE_ROWS = 1 << 15  # of Parquet at a time, where a cell may hold all of an event's properties
_SINGLE_ROLES = ("timestamp", "visitor", "alias", "experiment", "variant", "event", "event_id", "metric")


@dataclass(frozen=True)
class Wanted:
    """The columns to read; none means all.

    Of them, `names` repeat a lot, `numeric` hold numbers, `single` must not hold lists, and `optional`
    are roles' defaults, which the log need not have.
    """

    columns: Sequence[str] = ()
    names: Sequence[str] = ()
    numeric: Sequence[str] = ()
    single: Sequence[str] = ()
    optional: Sequence[str] = ()


def wanted_by(plan: Plan) -> Wanted:
    """The columns that stage 1 reads under `plan`."""
    columns, needed = roles.wanted(plan), roles.required(plan)
    single = [name for role, name in roles.roles(plan).items() if role in _SINGLE_ROLES]
    single += roles.own_variants(plan).values()
    optional = [name for name in columns if name not in needed]
    return Wanted(columns, roles.repeating(plan), roles.numeric(plan), single, optional)


def amounts_of(plan: Plan) -> list[str]:
    """The columns to which a decimal mark matters: those of numbers, and those that a filter so compares."""
    compared = [
        roles.filter_column(plan, name, placed.experiment)
        for placed in roles.filters(plan)
        for name, condition in placed.conditions.items()
        if isinstance(condition, float) or (isinstance(condition, dict) and condition.keys() & COMPARISONS)
    ]
    return list(dict.fromkeys([*roles.numeric(plan), *compared]))


@dataclass(frozen=True)
class Piece:
    """A file, one `block` of a text file, or a `span` as its format's reader defines it.

    `columns` has the plan's spelling of each of the file's own `spellings`. JSON's are not known in
    advance, since any line may bring more.
    """

    file: File
    format: str
    spellings: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    encoding: str | None = None
    header: Header | None = None
    span: tuple[int, int, int] | None = None
    slashes: bool = False  # its start suggests slashed dates
    commas: bool = False  # its start suggests commas in numbers
    serial: int = 0  # how many files were read before this one
    block: int | None = None
    overrides: Overrides = field(default_factory=Overrides)
    new_commas: bool = False  # it shows `commas` only since it has grown beyond its file's `start`

    @property
    def is_json(self) -> bool:
        """Whether its rows reach the parser as lines of JSON, as Avro's do too."""
        return self.format in ("json", "array", "avro")

    @property
    def is_columnar(self) -> bool:
        """Whether the file has a schema, and is read by its `span`."""
        return self.format in ("parquet", "orc")

    @property
    def plain(self) -> bool:
        """Whether it is text that can be read from the middle."""
        return self.format in ("csv", "json") and not (self.file.compressed or self.encoding)

    def blocks(self, size: int | None = None) -> Iterator[lines.Records]:
        """Its records, a block or about `size` bytes at a time."""
        delimiter = self.header and self.header.delimiter
        if self.span or size or not self.plain:
            return lines.blocks(self.file, self.format, self.encoding, delimiter, self.span, size)
        numbers = range(lines.block_count(self.file)) if self.block is None else [self.block]
        return filter(len, (lines.block(self.file, delimiter, number) for number in numbers))

    def partition(self, wanted: Wanted) -> dict[str, str]:
        """The columns that Hive-style folders, such as experiment=checkout, give and the file lacks."""
        given = rules.partition(self.file, list(self.overrides.own_names(wanted.columns).values()))
        own = match_names(self.spellings, list(given))
        return {name: value for name, value in given.items() if name not in own}


def identify(file: File, wanted: Wanted, encoding: str | None, overrides: Overrides) -> tuple[Piece, str]:
    """The whole file as a piece, with its format and any header, and the start of its text."""
    rule = overrides.rule
    form = rule.format if rule and rule.format and file.kind != "xlsx" else file.format
    if form == "xlsx" and file.kind != "xlsx":
        raise file.unreadable(f"is no workbook, but seems to be {file.kind}. Leave out its `format`.")
    if form in ("parquet", "orc", "avro"):
        return Piece(file, form, overrides=overrides), ""
    encoding, head = decoding.detect(file, None if form == "xlsx" else encoding)
    header = None
    if form == "json":
        form = "array" if head.lstrip().startswith("[") else form
    elif not rule or rule.header is True:
        header = find_header(head, list(overrides.own_names(wanted.columns).values()))
    else:
        header = numbered(head, rule.header or ())
        if rule.header and header.names != rule.header:
            raise file.unreadable(
                f"has {len(header.names)} columns, but `header` under [[input.files]] names "
                f"{len(rule.header)}. Give a name for each."
            )
    sample = head[: 1 << 16]
    commas = had_commas = False
    if form == "csv" and header:
        commas = _has_commas(sample, header.delimiter)
        had_commas = not file.start or _has_commas(sample[: file.start], header.delimiter)
    piece = Piece(
        file,
        form,
        spellings=header.names if header else (),
        encoding=encoding,
        header=header,
        slashes=bool(re.search(r"[/.]\d\d?[/.](19|20)\d\d\b", sample)),
        commas=commas,
        overrides=overrides,
        new_commas=commas and not had_commas,
    )
    return piece, head


def _has_commas(sample: str, delimiter: str) -> bool:
    sign = r'[^"\d,\[\]{}\n]{0,5}'
    pattern = rf'"{sign}[\d.\s]+,[\d,.]+{sign}"' if delimiter == "," else r"\d,\d"
    return delimiter == ";" or bool(re.search(pattern, sample))


def divide(
    file: File,
    wanted: Wanted,
    encoding: str | None,
    needed: Sequence[str] = (),
    overrides: Overrides | None = None,
) -> list[Piece]:
    """The file's pieces, from a look at its head or its footer.

    JSON is read only if some columns are `needed`, or all are wanted, and then until it has shown them.
    """
    piece, head = identify(file, wanted, encoding, overrides or Overrides())
    own, found = piece.overrides.own_names(wanted.columns), piece.spellings
    places: list[dict[str, object]] = [{}]
    if piece.is_columnar:
        found, spans = (orc if piece.format == "orc" else parquet).describe(file)
        places = [{"span": span} for span in spans or [(0, 0, 1)]]
    elif piece.plain and lines.block_count(file) > _WHOLE_BLOCKS:
        places = [{"block": number} for number in range(lines.block_count(file))]
    if piece.is_json and (needed or not wanted.columns):
        found = text.json_keys(piece.blocks(HEAD_BYTES), list(own.values()), needed)
    columns = match_names(found, list(own.values()))
    if not piece.is_json and (twice := [name for name in own.values() if columns.count(name) > 1]):
        raise file.unreadable(f"two columns are named {twice[0]!r}. Rename one.")
    if own and not any(steps(found, name) for name in own.values()):
        _refuse_other_text(piece, head)
    return [replace(piece, spellings=tuple(found), columns=tuple(columns), **place) for place in places]


def _refuse_other_text(piece: Piece, head: str) -> None:
    """Says what a file seems to be that shows none of the plan's columns, unless it is rows even so."""
    if (
        piece.format == "json"
        and re.match(r'\s*\{[ \t]*\n\s*"', head)
        and not re.search(r"\n\{.*\}\s*\n", head)
    ):
        raise piece.file.unreadable(
            "seems to be a JSON document, such as a manifest. Give one object to a line, as `jq -c` "
            "writes them, or one array of them."
        )
    if not piece.header or not piece.header.line or not piece.header.names:
        return
    if not is_table(head) and re.search(r"^#+ |(\b[^\W\d]+ ){4}", head[:2000]):
        raise piece.file.unreadable("seems to be prose, such as a note. Give a table with a header.")
    if not has_header(head):
        raise piece.file.unreadable(
            "seems to have no header. Add one, or give it an entry under [[input.files]] with "
            '`header = false`, which names its columns "1", "2" and so on.'
        )


@dataclass(frozen=True)
class Raw:
    """Rows under the plan's column names. `parsed` also has the text records that could not be parsed.

    The columns `from_json` have a decimal point, whatever the rest of their file has.
    """

    table: pa.Table
    origin: Origin
    parsed: text.Parsed | None = None
    from_json: Sequence[str] = ()

    @classmethod
    def of(cls, parsed: text.Parsed, source: str, unit: str) -> "Raw":
        """The rows of `parsed`, whose positions in `source` count in `unit`s, such as lines."""
        return cls(parsed.table, Origin(source, parsed.good.lines, unit, parsed.good.strings), parsed)


def read_raw(piece: Piece, wanted: Wanted, size: int | None = None) -> Iterator[Raw]:
    """The `wanted` columns and paths that the piece has, a block or about `size` bytes at a time."""
    own = piece.overrides.own_names(wanted.columns or piece.columns)

    def spelled(names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(own[name] for name in names if name in own))

    single = spelled(wanted.single)
    numeric = [name for name in spelled(wanted.numeric) if name not in single]
    sought = Wanted(spelled(list(own)), spelled(wanted.names), numeric, single, spelled(wanted.optional))
    folders = piece.partition(wanted)
    for raw in read_stored(piece, sought, size):
        table = raw.table if piece.is_json else paths.resolve(raw.table, sought.columns)
        found = dict(zip(table.column_names, table.columns, strict=True))
        from_json = [name for name in own if own[name] in found and own[name] not in piece.columns]
        for name, value in folders.items():
            found[name] = (
                paths.as_text(found[name].combine_chunks()).fill_null(value)
                if name in found
                else pa.repeat(value, len(table))
            )
        columns = {name: found[own[name]] for name in own if own[name] in found}
        columns |= {name: pa.repeat(value, len(table)) for name, value in piece.overrides.constants.items()}
        table = pa.table(columns or {"": pa.nulls(len(table))})
        yield Raw(table, replace(raw.origin, serial=piece.serial), raw.parsed, from_json)


def read_stored(piece: Piece, wanted: Wanted, size: int | None = None) -> Iterator[Raw]:
    """As `read_raw`, by the file's own names. Of a table, it gives the columns in which paths begin."""
    source = piece.file.name

    def holders(names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(key for name in names for key, _ in steps(piece.spellings, name)))

    columns = holders(wanted.columns) or piece.spellings[:1]
    if piece.is_columnar and piece.span:
        *_, row = piece.span
        repeating = [key for name in wanted.names for key, rest in steps(columns, name) if rest is None]
        wide = any(rest is not None for name in wanted.columns for _, rest in steps(columns, name))
        rows = size // _ROW_BYTES if size else _WIDE_ROWS if wide else None
        if piece.format == "orc":
            tables = orc.read(piece.file, piece.span, columns, rows)
        else:
            tables = parquet.read(piece.file, piece.span, columns, repeating, rows)
        for table in tables:
            yield Raw(table, Origin(source, np.arange(row, row + len(table))))
            row += len(table)
        return
    for records in piece.blocks(size):
        if piece.header:
            yield Raw.of(text.parse_csv(records, piece.header, columns), source, "line")
        else:
            parsed = text.parse_json(records, wanted.columns, wanted.numeric, wanted.single, wanted.optional)
            yield Raw.of(parsed, source, "line" if piece.format == "json" else "record")
