"""Drafts `[[input.files]]` and `[[input.tables]]`, for parts of a log that differ in their columns."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import pyarrow as pa

from ....transforms.check.spelling import match_names
from ....transforms.tables.instants import DAY, SECOND
from ...storage.globs import ends_like
from .columns import SOURCE
from .database import tables_of_the_log
from .folders import divided_by_path
from .kinds import MAPPED, Constant, Kind, Sampled, constant, guessed, joined, kinds_of
from .outline import Keys, Outline
from .paths import globs, stem
from .roles import holds_control
from .vendors import Vendor, spelled


class Merged(NamedTuple):
    """All the samples' rows, and the roles that the files' rules rely on, each with its column."""

    table: pa.Table
    roles: dict[str, str]


def merged(outline: Outline, samples: list[Sampled], vendor: Vendor | None) -> Merged:
    """The samples as a run would read them under the rules that this writes into `outline`."""
    if len(samples) > 1 and samples[0].unlisted:
        samples = _of_the_log(outline, samples, vendor)
    plain, kinds, names = samples, [], {}
    if vendor:
        present = {name for sample in samples for name in sample.table.column_names}
        found = {role: spelled(places.split("|"), present) for role, places in vendor.columns.items()}
        names = {"event": vendor.columns["event"]} | {role: name for role, name in found.items() if name}
        plain = [sample for sample in samples if _is_export(sample, names)]
        kinds = kinds_of(outline, [sample for sample in samples if not _is_export(sample, names)], vendor)
    elif len(samples) > 1:
        plain, kinds = [], _unlike(outline, samples)
        for kind in kinds:
            names = {role: kind.roles[role].name for role in kind.roles.keys() & MAPPED} | names

    tables = [_with_source(_respelled(sample.table, names), [sample]) for sample in plain]
    outline.tables += [{"table": sample.file} for sample in plain if sample.in_database]
    headless = {sample.file for sample in samples if not sample.headed}
    relied_on = {}
    for kind in kinds:
        table, rule = _mapped(outline, kind, names)
        tables.append(_with_source(table, kind.samples))
        relied_on = names if rule else relied_on
        if kind.samples[0].in_database:
            outline.tables += [{"table": name, **rule} for name in kind.files]
        elif rule:
            header = {"header": False} if kind.files[0] in headless else {}
            outline.files += [
                {"match": one, **header, **rule} for one in _globs(kind.files, samples, kind.levels)
            ]
            headless -= set(kind.files)
    outline.files += [{"match": one, "header": False} for one in _globs(sorted(headless), samples)]
    return Merged(joined(tables), relied_on)


def set_everywhere(outline: Outline, samples: list[Sampled], constants: Keys) -> None:
    """Gives every file the `constants`. Only the first rule that matches applies, so each needs them."""
    files = [sample.file for sample in samples if not sample.in_database]
    if not all(any(ends_like(file, rule["match"]) for rule in outline.files) for file in files):
        outline.files.append({"match": "*"})
    for rule in [*outline.files, *outline.tables]:
        rule["set"] = rule.get("set", {}) | constants


def _respelled(table: pa.Table, names: dict[str, str]) -> pa.Table:
    return table.rename_columns(match_names(table.column_names, list(names.values())))


def _with_source(table: pa.Table, samples: list[Sampled]) -> pa.Table:
    names = [pa.repeat(sample.file, len(sample.table)) for sample in samples]
    return table.append_column(SOURCE, pa.concat_arrays(names).dictionary_encode())


def _of_the_log(outline: Outline, samples: list[Sampled], vendor: Vendor | None) -> list[Sampled]:
    """Leaves out a database's other tables."""
    if vendor:
        times = vendor.columns["timestamp"].split("|")
        return [sample for sample in samples if spelled(times, sample.table.column_names)]
    roles = {sample.file: guessed(outline, sample.table, None).roles for sample in samples}
    chosen = tables_of_the_log(outline, roles)
    return [sample for sample in samples if sample.file in chosen]


def _is_export(sample: Sampled, names: dict[str, str]) -> bool:
    """Whether it has the time and an id where the vendor's other files have them."""
    has = {role for role, name in names.items() if spelled([name], sample.table.column_names)}
    return "timestamp" in has and (bool(has & {"visitor", "alias"}) or "visitor" not in names)


def _unlike(outline: Outline, samples: list[Sampled]) -> list[Kind]:
    """The kinds of file, those with arms first."""
    kinds = kinds_of(outline, samples, None)
    if not any("variant" in kind.roles and holds_control(kind.roles["variant"]) for kind in kinds):
        kinds = divided_by_path(outline, kinds)
    kinds.sort(key=lambda kind: "variant" not in kind.roles)
    with_arms = [kind for kind in kinds if kind.roles.keys() >= {"variant", "visitor"}]
    timed = [kind for kind in kinds if "timestamp" in kind.roles and "visitor" in kind.roles]
    if not with_arms or not timed or any("variant" in kind.roles for kind in timed):
        return kinds
    (name, *others) = [name for kind in with_arms for name in kind.files]
    if others or kinds[0].samples[0].in_database or not _shows_arrivals(timed, with_arms[0]):
        return _exposed_from_the_start(outline, kinds, timed)
    outline.input["assignments"] = name
    outline.doubts.append(
        f"{name!r} has arms but no times, so each visitor's first event is their exposure. "
        "Leave it out of the inputs of `run`; its path is relative to the plan."
    )
    return kinds


def _shows_arrivals(timed: list[Kind], assigned: Kind) -> bool:
    """Whether everyone who came has an event. In a table of orders, only the buyers have."""
    seen = {visitor for kind in timed for visitor in kind.roles["visitor"].counts}
    everyone = assigned.roles["visitor"].counts.keys()
    has_events = any("event" in kind.roles and len(kind.roles["event"].counts) > 1 for kind in timed)
    return has_events or len(everyone & seen) >= 0.9 * len(everyone)


def _exposed_from_the_start(outline: Outline, kinds: list[Kind], timed: list[Kind]) -> list[Kind]:
    """Gives the tables of arms, which have no times, the log's first day."""
    columns = [kind.roles["timestamp"] for kind in timed]
    first = min(int(column.times[column.filled].min()) for column in columns)
    # A day earlier, so that neither a time zone nor the rows beyond the sample put an outcome before it.
    start = datetime.fromtimestamp((first // DAY - 1) * DAY / SECOND, UTC).strftime(
        outline.time_format or "%F"
    )
    outline.top["conversion_window"] = "end"
    outline.doubts.append(
        f"The arms have no times, so everyone is taken as exposed on {start}, and all later outcomes count "
        "once you give --complete. Change that `timestamp` to the day on which the experiment began."
    )
    return [
        replace(kind, roles=kind.roles | {"timestamp": constant("timestamp", start, kind.table)})
        if "variant" in kind.roles
        else kind
        for kind in kinds
    ]


def _mapped(outline: Outline, kind: Kind, names: dict[str, str]) -> tuple[pa.Table, Keys]:
    """The kind's rows with each role's column under its name in `names`, and the rule that does the same."""
    table = kind.table
    roles = dict(kind.roles)
    timed = "timestamp" in roles or "timestamp" not in names
    if timed and "visitor" in roles and not roles.keys() & {"variant", "event"}:
        name = kind.files[0].rpartition(".")[2] if kind.samples[0].in_database else stem(kind.files[0])
        event = re.sub(r"[\W_\d]+$", "", name) or "outcome"
        roles["event"] = constant("event", event, table)
        outline.table_events.append(event)
    renamed, constants = {}, {}
    for role in filter(roles.get, MAPPED):
        column = roles[role]
        name = names.get(role, role)
        own = spelled([name], kind.table.column_names)
        if isinstance(column, Constant):
            constants[role] = next(iter(column.counts))
            table = table.drop_columns([own] if own else [])
            table = table.append_column(name, pa.repeat(constants[role], len(table)))
        elif name not in table.column_names:
            table = table.rename_columns({own or column.name: name})
            renamed |= {} if own else {role: column.name}
    return table, {key: value for key, value in {"columns": renamed, "set": constants}.items() if value}


def _globs(files: list[str], samples: list[Sampled], levels: tuple[int, ...] = ()) -> list[str]:
    return globs(files, [sample.file for sample in samples if sample.file not in files], levels)
