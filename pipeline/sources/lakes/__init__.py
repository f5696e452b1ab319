"""Delta and Iceberg tables as a source, from their folders or from an Iceberg catalog."""

import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, urlsplit

from ....transforms.errors import UserError
from ....transforms.plan import Plan
from ....transforms.plan.files import Rule
from ... import storage
from ...job.source import Sample, Source
from ...readers.content import named_format
from ...readers.lakes import DELTA, ICEBERG, Lake, lake_in, lake_of_metadata, lakes_of
from ...readers.rules import Overrides
from ...storage.globs import ends_like
from .. import NO_PLAN, refuse_keys, refuse_other_tables, refuse_repeats, scheme_of

if TYPE_CHECKING:
    from ..table import Table

# For each kind of table, its module here and the extra of the same name. It has `in_folder(lake, rule)`.
_MODULES = {DELTA: "delta", ICEBERG: "iceberg"}


def source(inputs: Sequence[str], plan: Plan) -> Source:
    """Tables of Iceberg catalogs, at addresses such as iceberg://CATALOG?table=NAMESPACE.NAME."""
    refuse_keys(plan, "A catalog", "files")
    module = _module(ICEBERG, inputs[0])
    tables = []
    for address in inputs:
        url = urlsplit(address)
        settings = parse_qsl(url.query)
        if "@" in url.netloc or url.path.strip("/") or any(key != "table" for key, _ in settings):
            raise UserError(
                "Write a catalog's address as iceberg://CATALOG?table=NAMESPACE.NAME. Its other settings "
                "come from PyIceberg's variables, or from .pyiceberg.yaml."
            )
        names = [name for _, name in settings]
        if not names and not plan.input.tables:
            raise UserError(f"{address}: add ?table=NAMESPACE.NAME, or [[input.tables]] to the plan.")
        rules = dict(_listed(plan))
        for name in names or [name for name, _ in _listed(plan)]:
            tables.append(module.in_catalog(url.netloc, name, rules.get(name)))
    refuse_other_tables(plan, [table.entry for table in tables])
    return _source(tables, plan, places=())


def in_folders(inputs: Sequence[str], plan: Plan) -> Source | None:
    """The tables that `inputs` name, or None if they are not all Delta or Iceberg tables."""
    if plan.input.tables:
        return _within(inputs[0], plan) if len(inputs) == 1 else None
    lakes = []
    for place in inputs:
        if not (lake := _readable(place)):
            return _unlisted(place) if plan is NO_PLAN and len(inputs) == 1 else None
        lakes.append(lake)
    return _of_lakes(lakes, _file_rules(lakes, plan), plan)


def _unlisted(folder: str) -> Source | None:
    """For a sample: the tables within `folder`, if it holds no other data. A plan must list them."""
    found = storage.find(folder)
    whole_path = os.path.abspath(folder).replace(os.sep, "/") if storage.is_local(folder) else folder
    top = storage.join(whole_path, "")
    lakes = {lake.root.replace(os.sep, "/"): lake for lake in lakes_of(found)}
    inside = tuple(f"{root}/" for root in lakes)
    paths = (file.path.replace(os.sep, "/") for file in found.files)
    if not lakes or any(named_format(path) and not path.startswith(inside) for path in paths):
        return None
    if not all(root.startswith(top) and lake.kind in _MODULES for root, lake in lakes.items()):
        return None
    tables = {
        root.removeprefix(top): _module(lake.kind, root).in_folder(lake, None) for root, lake in lakes.items()
    }
    return _Unlisted(tables)


@dataclass
class _Unlisted(Source):
    tables: dict[str, "Table"]  # by their names within the folder

    def sample(self, rows: int, most: int = 20) -> list[Sample]:
        from ..tables import sample_of

        names = list(self.tables)[:most]
        samples = {name: sample_of(self.tables[name], Overrides(), rows // len(names)) for name in names}
        return [replace(sample, name=name, entry=name, unlisted=True) for name, sample in samples.items()]


def _within(folder: str, plan: Plan) -> Source | None:
    """The tables of [[input.tables]], each of which is a folder within `folder`."""
    found = [
        _readable(storage.join(folder, rule.table)) if rule.table else None for rule in plan.input.tables
    ]
    if not any(found):
        return None
    refuse_keys(plan, "A folder of tables", "files")
    for lake, (name, _) in zip(found, _listed(plan), strict=True):
        if not lake:
            raise UserError(f"{folder}: has no Delta or Iceberg table {name!r}. Check [[input.tables]].")
    return _of_lakes(list(filter(None, found)), plan.input.tables, plan)


def _of_lakes(lakes: Sequence[Lake], rules: Sequence[Rule | None], plan: Plan) -> Source:
    folders = [os.path.realpath(lake.root) if storage.is_local(lake.root) else lake.root for lake in lakes]
    refuse_repeats(folders)
    tables = []
    for lake, rule in zip(lakes, rules, strict=True):
        tables.append(_module(lake.kind, lake.root).in_folder(lake, rule))
    return _source(tables, plan, places=[lake.root for lake in lakes])


def _readable(place: str) -> Lake | None:
    if scheme_of(place) and glob.has_magic(place):
        return None
    try:
        lake = lake_of_metadata(place) or lake_in(place)
    except UserError:
        return None  # listing it as files gives the better message, and refuses a table's files
    return lake if lake and lake.kind in _MODULES else None


def _listed(plan: Plan) -> list[tuple[str, Rule]]:
    """The names and rules under [[input.tables]]."""
    if not all(rule.table for rule in plan.input.tables):
        raise UserError(
            "Delta and Iceberg tables run no `sql`. Name each with `table`, and filter with `where`."
        )
    return [(rule.table or "", rule) for rule in plan.input.tables]


def _file_rules(lakes: Sequence[Lake], plan: Plan) -> list[Rule | None]:
    """For each table, the first entry of [[input.files]] that matches its folder."""
    folders = [lake.root.replace(os.sep, "/") for lake in lakes]
    rules = [next((it for it in plan.input.files if ends_like(folder, it.match)), None) for folder in folders]
    for rule in plan.input.files:
        if rule not in rules:
            raise UserError(f"{rule.label}: applies to no table. Match the end of a table's folder.")
    return list(rules)


def _module(kind: str, place: str) -> Any:
    try:
        return import_module(f".{_MODULES[kind]}", __name__)
    except ImportError:
        raise UserError(
            f"{place}: to read this {kind} table, install peekproof's `{_MODULES[kind]}` extra. "
            "Its folder cannot be read as plain files, since it also holds deleted and outdated rows."
        ) from None


def _source(tables: list["Table"], plan: Plan, places: Sequence[str]) -> Source:
    from ..tables import Tables

    return Tables(tables, plan, places)
