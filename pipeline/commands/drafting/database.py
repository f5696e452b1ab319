"""Picks the tables of a database that belong to its log."""

import re

from ....transforms.errors import listing
from .columns import Roles
from .outline import Outline

_DIRECTORY = r"(?i)(.*[._])?(user|customer|account|member|profile|people|person|visitor)s?"


def tables_of_the_log(outline: Outline, tables: dict[str, Roles]) -> set[str]:
    """The names of those `tables` that hold exposures or outcomes, and repeat no other."""
    if not any(roles.keys() >= {"variant", "visitor"} for roles in tables.values()):
        return {name for name, roles in tables.items() if "variant" in roles} or set(tables)
    chosen = [name for name, roles in tables.items() if _has_events(name, roles)]
    if others := sorted(tables.keys() - chosen):
        outline.remarks.append(f"Left out, as tables without arms or a visitor's events: {listing(others)}.")
    events = {name: _events(tables[name]) for name in chosen}
    kept: list[str] = []
    for name in sorted(chosen, key=lambda name: (-len(events[name]), len(name))):
        repeated = [other for other in kept if len(events[name] & events[other]) > 0.5 * len(events[name])]
        if repeated:
            outline.doubts.append(f"The table {name!r} is left out, as it repeats rows of {repeated[0]!r}.")
        else:
            kept.append(name)
    return set(kept)


def _has_events(name: str, roles: Roles) -> bool:
    if "visitor" not in roles:
        return False
    # A plain `id` is the row's own, and a directory's time is only when someone signed up.
    is_directory = roles["visitor"].key == "id" or re.fullmatch(_DIRECTORY, name)
    return "variant" in roles or ("timestamp" in roles and not is_directory)


def _events(roles: Roles) -> set[tuple[str, ...]]:
    """What tells each row from those of another table, as a view's or a backup's rows cannot be."""
    told_by = [roles[role] for role in ("visitor", "timestamp", "event", "value") if role in roles]
    if not roles.keys() & {"event", "value"}:
        told_by += [roles[role] for role in ("experiment", "variant") if role in roles]
    return set(zip(*(column.texts.arrow().to_pylist() for column in told_by), strict=True))
