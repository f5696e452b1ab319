"""Decides, for the whole input, the order of day and month and the decimal mark, or refuses to guess.

The launcher looks only at the heads of files. The workers hold each block against what it found, and
where it found nothing certain, the first block that needs to know reads on until some row settles it.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ...transforms.check import amounts, cells
from ...transforms.errors import UserError
from ...transforms.plan import Input
from ...transforms.tables.columns import whole
from ...transforms.tables.kernels import pc
from .files import File
from .learned import Clue, disagreement
from .pieces import HEAD_BYTES, Piece, Raw, Wanted, read_raw

_SAMPLED_FILES = 50
_EITHER = "?"
_ADDING = threading.Lock()  # the threads of a process share one Forms
_CHOICES = {"date_order": '"dmy" or "mdy"', "decimal": '"." or ","'}
_PAST_12 = r"(1[3-9]|2\d|3[01])"
_DATES = {
    "dmy": rf"^{_PAST_12}[/.]\d\d?[/.]\d{{4}}",
    "mdy": rf"^\d\d?[/.]{_PAST_12}[/.]\d{{4}}",
    _EITHER: r"^\d\d?[/.]\d\d?[/.]\d{4}",
}

Examples = dict[str, str]  # for each value of a key, or _EITHER, a cell that shows it and its place


def _decimal(mark: str, other: str) -> str:
    """Numbers in which `mark` can only be the decimal mark: 1,5 or 0,125 or 1.234,567, but not 1,234."""
    group = f"{other} '\u00a0\u202f"
    tail = rf"[{mark}](\d\d?|\d{{4,}})|(\b0|\d{{4,}}|[{group}]\d{{3}})[{mark}]\d+|([{other}]\d{{3}}){{2}}"
    return rf"^(\d[\d{group}]*)?({tail})$"


@dataclass(frozen=True)
class Forms:
    """What is known of the input's local forms, for the `columns` under each key that is to be decided.

    `suspects` are whole files whose heads suggest such forms, and that have not been read to their ends.
    `at_risk` has the cells that were read while a key was undecided, by the value that would change them.
    """

    columns: dict[str, Sequence[str]]
    examples: dict[str, Examples] = field(default_factory=lambda: {key: {} for key in _CHOICES})
    suspects: Sequence[Piece] = ()
    at_risk: dict[str, Examples] = field(default_factory=lambda: {key: {} for key in _CHOICES})
    _pointed: dict[str, bool] = field(default_factory=dict)
    _read_whole: set[File] = field(default_factory=set)

    def settled(self) -> dict[str, str]:
        """The values under [input] that rows have settled. Raises UserError if they disagree.

        Where nothing is left to read, it also raises for rows that can be read in two ways.
        """
        values = {key: _settle(key, found, final=not self.suspects) for key, found in self.examples.items()}
        return {key: value for key, value in values.items() if value}

    def clues(self) -> list[Clue]:
        """What later runs need to know of the rows so far."""
        return [
            Clue(key, value, proves, cell)
            for proves, by_key in [(True, self.examples), (False, self.at_risk)]
            for key, examples in by_key.items()
            for value, cell in examples.items()
            if value != _EITHER
        ]

    def for_rows(self, piece: Piece, raw: Raw, others: Sequence[Piece]) -> dict[str, str | None]:
        """The values under [input] by which to read `raw`. `others` are the pieces of its part."""
        values: dict[str, str | None] = {key: self._value(key, piece, raw, others) for key in self.columns}
        if "decimal" in self.columns and not piece.commas:
            # One file's decimal commas must not turn another's 2.125 into 2125.
            pointed = piece.format == "csv" and self._groups_thousands(piece, raw)
            values["decimal"] = "." if pointed else None
        return values

    def note(self, piece: Piece, raw: Raw) -> None:
        """Adds what `raw` shows."""
        for key in self.columns:
            if key != "decimal" or piece.commas:
                self._add(self.examples, key, self._shown(key, piece, raw))

    def note_earlier_rows(self, piece: Piece) -> None:
        """Adds the numbers of a grown file that were read before it showed any decimal comma."""
        earlier = replace(piece, block=None, file=replace(piece.file, start=0, stop=piece.file.start))
        for raw in self.rows_of(earlier) if "decimal" in self.columns else ():
            self._add(self.at_risk, "decimal", self._changed("decimal", raw))

    def rows_of(self, piece: Piece, size: int | None = None) -> Iterator[Raw]:
        """The piece's cells in the columns that are to be decided."""
        names = [name for names in self.columns.values() for name in names]
        return read_raw(piece, Wanted(names, optional=names), size) if names else iter(())

    def _value(self, key: str, piece: Piece, raw: Raw, others: Sequence[Piece]) -> str | None:
        """The key's value for `raw`, reading on in the suspects if it matters and is not yet known."""
        if key == "decimal" and not piece.commas:
            return None
        shown = self._shown(key, piece, raw) if self.suspects and _is_suspect(piece) else {}
        changed = {} if self._is_proved(key) else self._changed(key, raw)
        if (shown or changed) and self.suspects:
            self._read_on(key, [*self.suspects, *map(_whole, [piece, *others])])
        self._add(self.examples, key, shown)
        value = _settle(key, self.examples[key], final=bool(shown))
        if not value:
            self._add(self.at_risk, key, changed)
        return value

    def _is_proved(self, key: str) -> bool:
        return bool(self.examples[key].keys() - {_EITHER})

    def _add(self, by_key: dict[str, Examples], key: str, found: Examples) -> None:
        with _ADDING:
            by_key[key] = found | by_key[key]

    def _read_on(self, key: str, pieces: Sequence[Piece]) -> None:
        for piece in filter(_is_suspect, pieces):
            if self._is_proved(key):
                return
            for raw in () if piece.file in self._read_whole else self.rows_of(piece):
                self.note(piece, raw)
                if self._is_proved(key):
                    return
            self._read_whole.add(piece.file)

    def _groups_thousands(self, piece: Piece, raw: Raw) -> bool:
        """Whether `raw` has a number such as 1,234, in a file whose other numbers have decimal points."""
        names = [name for name in self.columns.get("decimal", ()) if name in raw.table.column_names]
        texts = (raw.table[name] for name in names if raw.table[name].type == pa.string())
        if not any(map(_has_signs, texts)) or _EITHER not in self._shown("decimal", piece, raw):
            return False
        if piece.file.name not in self._pointed:
            blocks = self.rows_of(_whole(piece))
            marks = {mark for rows in blocks for mark in self._shown("decimal", piece, rows)}
            self._pointed[piece.file.name] = marks - {_EITHER} == {"."}
        return self._pointed[piece.file.name]

    def _shown(self, key: str, piece: Piece, raw: Raw) -> Examples:
        """A cell for each value that `raw` proves, and one that can be read in two ways."""
        return self._examples(key, raw, _dates if key == "date_order" else partial(_marks, piece=piece))

    def _changed(self, key: str, raw: Raw) -> Examples:
        """For each value, a cell that it would read differently than an undecided key does."""
        return self._examples(key, raw, _undecided_dates if key == "date_order" else _undecided_numbers)

    def _examples(self, key: str, raw: Raw, find: Callable[[pa.Array], dict[str, str]]) -> Examples:
        found: Examples = {}
        for name in self.columns[key]:
            if name not in raw.table.column_names or (key == "decimal" and name in raw.from_json):
                continue
            if not cells.is_text(raw.table[name].type):
                continue
            column = cells.plain(whole(raw.table[name]))
            if key == "date_order" and _all_begin_with_years(column):
                continue
            texts = cells.text(column, Input())
            for kind, cell in find(texts).items():
                position = raw.origin.positions[pc.index(texts, cell).as_py()]
                found.setdefault(kind, f"{cell!r} ({raw.origin.source}, {raw.origin.unit} {position})")
        return found


def _is_suspect(piece: Piece) -> bool:
    return piece.slashes or piece.commas


def _all_begin_with_years(column: pa.Array) -> bool:
    """Whether each filled cell begins with three digits, as no day or month does. It spares a search."""
    offsets = np.frombuffer(column.buffers()[1], np.int32)[column.offset :][: len(column) + 1]
    octets = np.frombuffer(column.buffers()[2] or b"0", np.uint8)
    starts = offsets[:-1][np.diff(offsets) > 2]
    return all((octets[at:][starts] - np.uint8(ord("0")) < 10).all() for at in range(3))


def _has_signs(column: pa.ChunkedArray) -> bool:
    """Whether a cell has a comma, or a character such as €."""
    data = (chunk.buffers()[2].to_pybytes() for chunk in column.chunks if chunk.buffers()[2])
    return any(b"," in each or not each.isascii() for each in data)


def _whole(piece: Piece) -> Piece:
    return replace(piece, block=None, file=replace(piece.file, start=0))


def _dates(texts: pa.Array) -> dict[str, str]:
    slashed = texts.filter(pc.match_substring_regex(texts, _DATES[_EITHER]))
    return _first(slashed, {kind: pc.match_substring_regex(slashed, each) for kind, each in _DATES.items()})


def _undecided_dates(texts: pa.Array) -> dict[str, str]:
    """Without an order, every slashed date is rejected."""
    cell = _dates(texts).get(_EITHER)
    return {"dmy": cell, "mdy": cell} if cell else {}


def _undecided_numbers(texts: pa.Array) -> dict[str, str]:
    texts = texts.unique()
    undecided, _ = amounts.parse(texts, None)
    changes = {}
    for mark in ".,":
        values, _ = amounts.parse(texts, mark)
        changes[mark] = pa.array(~np.isnan(values) & (values != undecided))
    return _first(texts, changes)


def _marks(texts: pa.Array, piece: Piece) -> dict[str, str]:
    texts = texts.unique()
    digits = amounts.digits(texts)
    doubtful = pa.array(amounts.parse(texts, None)[1])
    if piece.header and piece.header.delimiter == ";":
        doubtful = pc.or_(doubtful, pc.match_substring(texts, "."))
    shows = {
        ",": pc.match_substring_regex(digits, _decimal(",", ".")),
        ".": pc.match_substring_regex(digits, _decimal(".", ",")),
        _EITHER: pc.and_(doubtful, pc.match_substring_regex(digits, r"^\d{1,3}[.,]\d{3}$")),
    }
    return _first(texts, shows)


def _first(texts: pa.Array, shows: dict[str, pa.Array]) -> dict[str, str]:
    rows = {kind: pc.index(mask, True).as_py() for kind, mask in shows.items()}
    return {kind: texts[row].as_py() for kind, row in rows.items() if row >= 0}


def read_heads(
    pieces: Sequence[Piece], timestamp: str | None, numeric: Sequence[str], earlier: Sequence[Clue] = ()
) -> Forms:
    """What the `earlier` clues and the heads of some of the files show.

    Pass no column for a key that the plan sets.
    """
    columns = {"date_order": [timestamp] if timestamp else [], "decimal": numeric}
    forms = Forms({key: names for key, names in columns.items() if names})
    for clue in earlier:
        if clue.proves and clue.key in forms.columns:
            forms.examples[clue.key][clue.value] = clue.cell
    for piece in pieces:
        if piece.new_commas:
            forms.note_earlier_rows(piece)
    files = list({piece.file: _whole(piece) for piece in pieces if _is_suspect(piece)}.values())
    step = len(files) // _SAMPLED_FILES + 1
    unfinished = []
    for piece in files[::step]:
        rows = forms.rows_of(piece, HEAD_BYTES)
        if raw := next(rows, None):
            forms.note(piece, raw)
        if step > 1 or next(rows, None):
            unfinished.append(piece)
    return replace(forms, suspects=unfinished)


def _settle(key: str, found: Examples, *, final: bool) -> str | None:
    certain = sorted(found.keys() - {_EITHER})
    if len(certain) == 2:
        raise disagreement(key, found[certain[0]], found[certain[1]])
    if final and found and not certain:
        raise UserError(
            f"{found[_EITHER]} can be read in two ways, and no other row settles it. "
            f"Set `{key}` under [input] to {_CHOICES[key]}."
        )
    return certain[0] if certain else None
