"""Drafts a plan from a sample of a log, tries it on that sample, and says what it could not settle."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....transforms.check.spelling import loose
from ....transforms.errors import UserError, listing
from ...doubts import examine
from ...report.numerals import count
from .arms import control_among, draft_arms
from .clusters import draft_cluster
from .columns import NULLS, Column, Roles, columns_of, is_quantity
from .files import merged, set_everywhere
from .intraday import draft_intraday
from .kinds import Sampled
from .metrics import draft_metrics
from .orders import draft_orders, order_ids
from .outline import Keys, Outline, comment
from .roles import Guess, own_columns, vendor_roles
from .rows import ROW
from .snowplow import Transactions
from .times import is_unread_time, unreadable
from .trial import identified_rows, note_doubts, parts_of, trial_plan, try_out
from .vendors import Vendor, recognise, spelled
from .window import draft_window

# What each of these roles is set to where a column has its name but is not fit for it.
_UNUSED = {"experiment": "experiment", "event_id": ""}
_NOT_REAL = "is(test|bot|internal|staff)(order|user|account)?|test(order|user|account)"


class Drafted(NamedTuple):
    """A plan in TOML, and what its comments say that the sample could not settle."""

    text: str
    doubts: list[str]


def draft(sample: pa.Table, source: str) -> str:
    """A plan in TOML for the log `source`, of which `sample` holds some rows."""
    return draft_from([Sampled(source, sample)], source).text


def draft_from(samples: list[Sampled], source: str, time_format: str | None = None) -> Drafted:
    """A plan for the log `source`, from samples of its files.

    Raises:
        UserError: If the samples show no arms, or nothing to measure.
    """
    samples = [sample for sample in samples if len(sample.table)]
    if not samples:
        raise UserError(f"{source}: the log is empty. Give a file with rows in it.")
    vendor = recognise({name for sample in samples for name in sample.table.column_names})
    outline, table = sketch(samples, vendor, source, time_format)
    parts = parts_of(table)
    with suppress(UserError):  # the trial says why a draft does not run
        plan = trial_plan(outline)
        if "timestamp" in outline.columns and plan.measured_events:
            draft_window(outline, plan, identified_rows(plan, parts))
        examined = examine(parts, trial_plan(outline))
        draft_cluster(outline, examined, columns_of(table))
        if "cluster" in outline.columns:
            examined = examine(parts, trial_plan(outline))
        note_doubts(outline, examined)
    counted = try_out(outline, parts)

    rows = count(sum(len(sample.table) for sample in samples), "row")
    export = f", an export of {vendor.name}" if vendor else ""
    heading = comment(f"Drafted from {rows} of {source}{export}. Check each guess.", outline.remarks)
    if counted:
        heading += comment("Run on those rows, it counts:", counted)
    if outline.doubts:
        heading += comment("Not settled:", outline.doubts)
    return Drafted(f"{heading}\n{outline.toml()}", outline.doubts)


def sketch(
    samples: list[Sampled], vendor: Vendor | None, source: str, time_format: str | None = None
) -> tuple[Outline, pa.Table]:
    """The draft before its trial, and the rows to try it on."""
    outline = Outline(remarks=[vendor.remark] if vendor and vendor.remark else [])
    if time_format:
        outline.input["timestamp_format"] = time_format
    table, known = merged(outline, samples, vendor)
    columns = columns_of(table, time_format=time_format)
    roles, own = _roles(outline, columns, known, vendor, source)
    outline.columns = {role: column.name for role, column in roles.items()}

    # The guessing took every text like NA for empty. From here on only those that the plan names are.
    used = [*roles.values(), *own.values(), *order_ids(columns, vendor)]
    missing = _missing(outline, table, used, [] if vendor else list(columns.values()))
    columns = columns_of(table, missing, time_format)
    roles = {role: columns[column.name] for role, column in roles.items()}
    own = {experiment: columns[column.name] for experiment, column in own.items()}
    _leave_out_tests(outline, columns, [*roles.values(), *own.values()])
    if transactions := Transactions.of(vendor, columns, roles):
        roles["event"] = transactions.events

    exposures = draft_arms(outline, columns, roles, own, vendor)
    draft_metrics(outline, columns, roles, exposures, vendor)
    if not outline.metrics:
        raise UserError(
            f"{source}: no event or numeric column to measure, among {listing(columns, 40)}. "
            "Include the outcomes."
        )
    if outline.has_row_events:
        table = _with_row_events(outline, samples, table, roles)
    if not any(keys["type"] == "sum" and "value" not in keys for keys in outline.metrics.values()):
        outline.columns.pop("value", None)
    if transactions:
        transactions.rewrite(outline)
    draft_orders(outline, columns, roles, vendor)
    table = _forms(outline, table, columns, roles)
    if vendor:
        outline.keep_only(vendor.where)
        _draft_ids(outline, roles, vendor)
    if vendor and vendor.has_intraday and roles.keys() >= {"timestamp", "event"}:
        table = draft_intraday(outline, table, roles)
    table = _without_namesakes(outline, table, samples)
    if not samples[0].unlisted:  # the address names the tables, so only a rule needs an entry
        outline.tables = [entry for entry in outline.tables if entry.keys() != {"table"}]
    return outline, table


def _draft_ids(outline: Outline, roles: Roles, vendor: Vendor) -> None:
    """Drafts how the tool's visitors are told apart."""
    if vendor.has_people and "alias" in roles:
        outline.input["merge_logins"] = True
    identified = np.logical_or.reduce([roles[role].filled for role in ("visitor", "alias") if role in roles])
    if vendor.has_unidentified and not identified.all():
        outline.input["ignore_unidentified"] = True
        outline.remarks.append(
            f"Left out, as they have no id: {count(int((~identified).sum()), 'row')}. Those are visitors who "
            "gave no consent, so the results hold only for the others."
        )


def _leave_out_tests(outline: Outline, columns: dict[str, Column], used: list[Column]) -> None:
    """Leaves out the rows that the log itself marks as no real visitor's.

    Takes those marks out of `columns`, since they are no metrics either.
    """
    where: Keys = {}
    for column in [one for one in columns.values() if re.fullmatch(_NOT_REAL, one.key) and one not in used]:
        # An `is_test` that is true of many rows is rather the test's arm.
        if column.numbers is not None and column.is_flag and np.mean(column.numbers == 1) < 0.2:
            where[column.name] = {"not": True}
            del columns[column.name]
    if where:
        outline.remarks.append(f"Left out: the rows that are marked {listing(where)}.")
        outline.keep_only(where)


def _with_row_events(outline: Outline, samples: list[Sampled], table: pa.Table, roles: Roles) -> pa.Table:
    """Makes each row an event, in the plan, in `roles` and in the table that it gives."""
    set_everywhere(outline, samples, {"event": ROW})
    outline.columns.pop("event", None)
    if "timestamp" in roles:
        outline.top["conversion_window"] = "end"
        outline.remarks.append(
            "All of a visitor's rows count, so results come with --complete. For results on the way, set "
            'a `conversion_window` such as "14d".'
        )
    table = table.select([name for name in table.column_names if loose(name) != "event"])
    table = table.append_column("event", pa.repeat(ROW, len(table)))
    roles["event"] = Column("event", table["event"], ())
    return table


def _roles(
    outline: Outline, columns: dict[str, Column], known: dict[str, str], vendor: Vendor | None, source: str
) -> tuple[Roles, dict[str, Column]]:
    """Each role's column, and each experiment's if they have their own."""
    own = own_columns(vendor, columns)
    if vendor:
        roles = vendor_roles(vendor, columns)
        if "visitor" not in roles:
            raise UserError(
                f"{source}: seems to be an export of {vendor.name}, but no row has its visitor's id, "
                f"{listing(vendor.columns['visitor'].split('|'))}. Export that too."
            )
        if "timestamp" in roles and is_unread_time(roles["timestamp"]):
            raise unreadable(roles["timestamp"], source)
    else:
        guess = Guess(columns, {role: columns[name] for role, name in known.items() if name in columns})
        roles = guess.everything() if columns else {}
        if guess.unread_time:
            raise unreadable(guess.unread_time, source)
        outline.doubts += guess.doubts
        if len(own) > 1 and "experiment" not in roles and "count" not in roles:
            del roles["variant"]
    if "variant" not in roles and not own:
        raise UserError(
            f"{source}: no column looks like the variant, among {listing(columns, 40)}. "
            "Give the exposures' file."
        )
    if "variant" in roles:
        if all(arm[0] + arm[-1] in ("[]", "{}") for arm in roles["variant"].counts):
            raise UserError(
                f"{source}: the column {roles['variant'].name!r} holds lists, where an exposure has one arm. "
                "Export a row for each."
            )
        return roles, {}
    roles.pop("experiment", None)
    return roles, own


def _missing(outline: Outline, table: pa.Table, used: list[Column], others: list[Column]) -> tuple[str, ...]:
    """Drafts `missing`: the texts like NA in the columns that may be read, unless one is an arm's name."""
    written = columns_of(table, ())
    names = {column.name for column in [*used, *filter(is_quantity, others)]}
    missing = [text for text in NULLS if any(text in written[name].counts for name in names)]
    if variant := outline.columns.get("variant"):
        arms = written[variant].counts
        named = {arm: number for arm, number in arms.items() if arm not in NULLS}
        if len(named) < 2 or ("None" in arms and not control_among(named)):
            kept = [text for text in missing if text in arms and (len(named) < 2 or text == "None")]
            missing = [text for text in missing if text not in kept]
            if kept:
                outline.doubts.append(
                    f"{listing(kept)} is taken as an arm. If it means none, add it to `missing`."
                )
    if missing:
        outline.input["missing"] = missing
    return tuple(missing)


def _forms(outline: Outline, table: pa.Table, columns: dict[str, Column], roles: Roles) -> pa.Table:
    """Drafts how the dates and the numbers are written, where that is not the usual way.

    Gives `table` with decimal commas read already, since a run reads them only in CSV files.
    """
    orders = roles["timestamp"].date_orders if "timestamp" in roles else [None]
    if len(orders) > 1:
        outline.doubts.append(
            'The dates could have the day or the month first. Set date_order = "dmy" or "mdy" under [input].'
        )
    elif orders[0]:
        outline.input["date_order"] = orders[0]
    for column in (columns[name] for name in sorted(outline.number_columns)):
        # 1,200 could be a decimal too, but not as a count of visitors.
        is_grouped = column in (roles.get("count"), roles.get("sum"))
        if column.decimal != "," and not (is_grouped and any("," in text for text in column.counts)):
            continue
        outline.input["decimal"] = column.decimal
        numbers = pa.array(column.numbers, from_pandas=True)
        table = table.set_column(table.column_names.index(column.name), column.name, numbers)
    return table


def _without_namesakes(outline: Outline, table: pa.Table, samples: list[Sampled]) -> pa.Table:
    """Keeps a run from giving a role to a column that only has its name."""
    taken = {*outline.columns.values(), *outline.number_columns}
    for role, constant in _UNUSED.items():
        name = spelled([role], table.column_names)
        if not name or name in taken or role in outline.columns:
            continue
        if role == "event_id" and not Column(name, table[name], ()).counts:
            continue  # an empty cell is no id already
        outline.doubts.append(f"The column {name!r} is not used, as its values do not fit its name.")
        set_everywhere(outline, samples, {role: constant})
        table = table.drop_columns(name)
    return table
