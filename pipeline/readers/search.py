"""Finds out which of the plan's columns a log has, where a header or a schema does not tell."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import pyarrow as pa

from ...transforms.check import roles
from ...transforms.check.spelling import match_names, steps
from ...transforms.errors import UserError, listing, suggestion
from ...transforms.plan import Plan
from ...transforms.tables.kernels import pc
from .pieces import HEAD_BYTES, Piece, Raw, Wanted, read_raw
from .sampling import paths_seen, varied

_SAMPLED_FILES = 30
_LISTED_FILES = 6
_MOST_READS = 48  # beyond the heads; a worker searches the rest
_PRESENT_ROLES = ("timestamp", "visitor", "experiment")  # their absence changes how every row is read


@dataclass(frozen=True)
class Search:
    """Columns that the plan needs and the launcher did not meet, and the pieces that may yet hold them."""

    names: Sequence[str]
    pieces: Sequence[Piece]
    found: Sequence[str]

    def finish(self, plan: Plan, wanted: Wanted) -> None:
        """Reads until each column has been met. Raises UserError for one that the log lacks."""
        missing = set(self.names)
        for piece in self.pieces:
            for raw in read_raw(piece, _only(wanted, missing)):
                if not (missing := missing - set(raw.table.column_names)):
                    return
        found = [name for name in dict.fromkeys([*self.found, *self.names]) if name not in missing]
        roles.check_columns(plan, found, source_of(self.pieces))


def source_of(pieces: Sequence[Piece]) -> str:
    """What a message calls the pieces' files."""
    first, *more = dict.fromkeys(piece.file.name for piece in pieces)
    return f"{first} and {len(more):,} more" if more else first


def columns_of(
    pieces: Sequence[Piece], plan: Plan, wanted: Wanted, known: Collection[str]
) -> tuple[list[str], Search | None]:
    """The columns that the pieces have between them, and any search that is left for a worker.

    The columns of that search count as found. Those `known` from earlier files are not looked for.
    """
    heads = {piece.file: piece for piece in reversed(pieces)}
    heads = {piece.file: heads[piece.file] for piece in pieces}
    found = dict.fromkeys(name for piece in heads.values() for name in _stated(piece, plan, wanted))
    telling = [name for role, name in roles.roles(plan).items() if role in _PRESENT_ROLES]
    needed = [name for name in wanted.columns if name not in wanted.optional]

    def missing(names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in found and name not in known]

    def meet(raw: Raw) -> None:
        found.update(dict.fromkeys(filter(None, raw.table.column_names)))

    for number, file in enumerate(varied(list(heads), _SAMPLED_FILES)):
        first_text = not (number or known) and not heads[file].is_columnar
        if first_text or _may_hold(heads[file], missing(needed + telling)):
            for raw in islice(read_raw(heads[file], wanted, HEAD_BYTES), 1):
                _refuse_lists(raw, plan)
                meet(raw)
    holders = [piece for piece in _undivided(pieces) if _may_hold(piece, missing(needed))]
    rows = (
        raw
        for piece in holders
        for raw in read_raw(piece, _only(wanted, missing(needed) + telling), HEAD_BYTES)
    )
    for _ in range(_MOST_READS):
        if not missing(needed) or not (raw := next(rows, None)):
            holders = []
            break
        meet(raw)
    if missing(needed) or not (found or known):
        for file in varied(list(heads), _LISTED_FILES):
            found.update(dict.fromkeys(match_names(paths_seen(heads[file]), wanted.columns)))
    # If another column is certainly absent, the launcher refuses that one first.
    hoped = [name for name in missing(needed) if any(_may_hold(piece, [name]) for piece in holders)]
    search = Search(hoped, holders, list(found)) if hoped else None
    return [*found, *hoped], search


def _only(wanted: Wanted, names: Collection[str]) -> Wanted:
    columns = [name for name in wanted.columns if name in names]
    return Wanted(columns, numeric=columns, optional=wanted.optional)


def _undivided(pieces: Sequence[Piece]) -> Iterator[Piece]:
    return (replace(piece, block=None) for piece in pieces if not piece.block)


def _stated(piece: Piece, plan: Plan, wanted: Wanted) -> list[str]:
    """The columns that the file's header, its schema and its path give, by the plan's names."""
    overrides, has = piece.overrides, [*piece.columns, *piece.partition(wanted)]
    own = overrides.own_names(wanted.columns)
    shared = {name: roles.roles(plan)[role] for role, name in overrides.apart.items()}
    given = [*(name for name in own if own[name] in has), *overrides.constants]
    others = [name for name in has if name not in wanted.columns]
    return [shared.get(name, name) for name in given] + others


def _may_hold(piece: Piece, names: Sequence[str]) -> bool:
    own = piece.overrides.own_names(names)
    paths = [own[name] for name in names if name in own]
    return any(piece.is_json or steps(piece.spellings, path) for path in paths)


def _refuse_lists(raw: Raw, plan: Plan) -> None:
    """Refuses a role's column that has nothing but lists, unless the plan may mean to filter them out."""
    if plan.input.where or plan.input.exposure:
        return
    nested, variant = dict(raw.parsed.nested if raw.parsed else {}), roles.roles(plan)["variant"]
    controls = [plan.control, *map(plan.control_of, plan.experiments)]
    is_text = variant in raw.table.column_names and raw.table[variant].type == pa.string()
    if is_text and not any(control.startswith("[") for control in controls):
        written = pc.match_substring_regex(raw.table[variant], r"""^\[(["'].*["'])?\]$""").fill_null(False)
        nested.setdefault(variant, written.to_numpy())
    for name in nested.keys() & raw.table.column_names:
        filled = pc.not_equal(raw.table[name], "").fill_null(False).to_numpy()
        if filled.any() and nested[name][filled].all():
            place = f"{raw.origin.source}, {raw.origin.unit} {raw.origin.positions[filled][0]}"
            raise UserError(
                f"{place}: the column {name!r} holds lists or objects, not single values. "
                f'Name a field inside it, such as "{name}.id".'
            )


def check_entries(pieces: Sequence[Piece], wanted: Wanted) -> None:
    """Refuses a column under `[[input.files]]` that none of the entry's files has."""
    matched: dict[str, list[Piece]] = {}
    for piece in _undivided(pieces):
        if rule := piece.overrides.rule:
            matched.setdefault(rule.match, []).append(piece)
    for match, own in matched.items():
        for name, source in own[0].overrides.sources.items():
            if source and not _some_have(own, name, wanted):
                seen = list(
                    dict.fromkeys(path for piece in own[:_LISTED_FILES] for path in paths_seen(piece))
                )
                raise UserError(
                    f"{source_of(own)}: there is no column {source!r}.{suggestion(source, seen)} "
                    f"Under [[input.files]] for {match!r}, name one of {listing(seen, 40)}."
                )


def _some_have(pieces: Sequence[Piece], name: str, wanted: Wanted) -> bool:
    """It also holds where the launcher's look ends before the files do."""
    source = pieces[0].overrides.sources[name]
    if any(source in piece.columns or source in piece.partition(wanted) for piece in pieces):
        return True
    holders = (piece for piece in pieces if _may_hold(piece, [name]))
    rows = (raw for piece in holders for raw in read_raw(piece, Wanted([name], numeric=[name]), HEAD_BYTES))
    return any(count == _MOST_READS or name in raw.table.column_names for count, raw in enumerate(rows))
