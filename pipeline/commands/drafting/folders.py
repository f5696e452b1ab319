"""Drafts arms and experiments from the names of folders and files."""

import re
from collections import defaultdict
from dataclasses import replace

import pyarrow as pa

from ....transforms.check.spelling import loose
from ....transforms.errors import listing
from .arms import control_among
from .balance import ranked
from .columns import Column, columns_of
from .kinds import Kind, constant, joined
from .outline import Outline
from .paths import Naming, namings
from .roles import Guess


def divided_by_path(outline: Outline, kinds: list[Kind]) -> list[Kind]:
    """Where each arm has a folder or a file, as in control/ and test/, each is a kind of its own."""
    has_column = any("variant" in kind.roles for kind in kinds)

    def visitors(kind: Kind) -> int:
        return len(kind.roles["visitor"].counts) if "visitor" in kind.roles else 0

    # An arm's folder may hold its orders too. The exposures are the files with the most visitors.
    for kind in sorted(kinds, key=visitors, reverse=True):
        found = namings(kind.files)
        arms = next((naming for naming in found if _names_arms(naming, surely=has_column)), None)
        if not arms and not has_column:
            arms = next((naming for naming in found if _outweighs_columns(outline, kind, naming)), None)
        if arms:
            above = [one for one in found if one.level > arms.level and "experiment" not in kind.roles]
            by_role = {"variant": arms}
            if above and _divides(above[0], arms):
                by_role["experiment"] = above[0]
            return [*_divided(kind, by_role), *(other for other in kinds if other is not kind)]
    return kinds


def _names_arms(naming: Naming, *, surely: bool) -> bool:
    control = control_among(dict.fromkeys(naming.names.values(), 1))
    if control and loose(control) in ("control", "ctrl"):
        return True
    is_plain_word = control and re.fullmatch("(?i)no(?!ne$)[a-z]+", control)  # such as "north"
    return not surely and (naming.says_arm or bool(control and not is_plain_word))


def _outweighs_columns(outline: Outline, kind: Kind, naming: Naming) -> bool:
    """Whether folders with names like any others are likelier arms than every column is."""
    if naming.level == 0:
        return False
    cells = [pa.repeat(naming.names[sample.file], len(sample.table)) for sample in kind.samples]
    folder = Column("(folder)", pa.chunked_array(cells), ())
    columns = columns_of(kind.table, time_format=outline.time_format)
    rivals = Guess(columns, dict(kind.roles)).candidates()
    own = ranked([folder], list(columns.values()), kind.roles.get("visitor"))
    if not own or (rivals and rivals[0].cost < own[0].cost + 0.1):
        return False
    runners_up = f" The runners-up: {listing(one.column.name for one in rivals[:3])}." if rivals else ""
    arms = listing(sorted(folder.counts))
    outline.doubts.append(
        f"No column says that it holds the arms; the folders {arms} are a guess.{runners_up}"
    )
    return True


def _divides(above: Naming, arms: Naming) -> bool:
    """Whether each of the folders `above` holds several arms, as an experiment's does."""
    pairs = {(above.names[file], arms.names[file]) for file in arms.names}
    return len(pairs) >= 2 * len(set(above.names.values()))


def _divided(kind: Kind, by_role: dict[str, Naming]) -> list[Kind]:
    alike = defaultdict(list)
    for sample in kind.samples:
        alike[tuple(naming.names[sample.file] for naming in by_role.values())].append(sample)
    roles = dict(kind.roles)
    if "visitor" in roles and roles["visitor"].key == "id" and roles["visitor"].counts.get("1") == len(alike):
        del roles["visitor"]  # each arm's file numbers its own rows
    levels = tuple(naming.level for naming in by_role.values())
    kinds = []
    for names, some in alike.items():
        table = joined([sample.table for sample in some])
        constants = {role: constant(role, name, table) for role, name in zip(by_role, names, strict=True)}
        kinds.append(replace(kind, samples=some, table=table, roles=roles | constants, levels=levels))
    return kinds
