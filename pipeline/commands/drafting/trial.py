"""Runs a draft on its sample, to say what it counts and what is wrong with it."""

import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ....transforms.attribute.aliases import identify
from ....transforms.attribute.logins import merge_logins
from ....transforms.check.roles import check_columns, wanted
from ....transforms.check.rows import Origin, check
from ....transforms.check.spelling import match_names
from ....transforms.errors import UserError
from ....transforms.plan import Plan
from ....transforms.tables.columns import Names, concat
from ....transforms.tables.instants import FOREVER
from ...api.analyzing import analyze
from ...doubts import Examined
from ...job.source import Sample
from ...plan import load_plan
from ...report import findings, notes
from ...report.numerals import count, joined
from .columns import SOURCE
from .outline import Outline

_MOST_EXPERIMENTS = 8


def trial_plan(outline: Outline) -> Plan:
    """The draft as it applies to the sample, to which the rules for files and tables are applied already."""
    keys = tomllib.loads(outline.toml())
    for key in ("files", "tables"):
        keys.get("input", {}).pop(key, None)
    return load_plan(keys)


def parts_of(table: pa.Table) -> list[Sample]:
    """The merged sample, divided again among its files or tables."""
    source = Names.of(table, SOURCE)
    rows = table.drop_columns(SOURCE)
    return [Sample(name, rows.filter(source.equals(name))) for name in source.counts()]


def identified_rows(plan: Plan, parts: list[Sample]) -> pa.Table:
    """The sample's usable rows, each with its visitor, as stage 2 takes them."""
    checked = []
    for serial, part in enumerate(parts):
        table = part.table.rename_columns(match_names(part.table.column_names, wanted(plan)))
        present = check_columns(plan, table.column_names, part.name)
        table = table.select([name for name in wanted(plan) if name in table.column_names])
        origin = Origin(part.name, np.arange(len(table)), serial=serial)
        is_assignments = part.name == plan.input.assignments
        checked.append(check(table, plan, present, origin, assignments=is_assignments).rows)
    rows = concat(checked)
    for fold, is_used in ((merge_logins, plan.input.merge_logins), (identify, plan.columns.alias)):
        if is_used:
            rows = next(iter(fold(plan, {}, {"rows": rows}, FOREVER).output))["rows"]
    return rows


def note_doubts(outline: Outline, examined: Examined) -> None:
    """Adds the doubts about the sample's experiments to what is not settled."""
    doubted = [experiment for experiment, doubts in examined.doubts.items() if doubts]
    for experiment in doubted[:_MOST_EXPERIMENTS]:
        outline.doubts += (
            f"Doubt about {experiment!r}: {one.sentence}" for one in examined.doubts[experiment]
        )


def try_out(outline: Outline, parts: list[Sample]) -> list[str]:
    """What the draft counts in the sample's `parts`. Adds to its doubts."""
    try:
        plan = trial_plan(outline)
        log = pa.concat_tables(part.table for part in parts if part.name != plan.input.assignments)
        results = analyze(log, plan, complete=True)
    except UserError as error:
        outline.doubts.append(f"The draft does not run on the sample: {_reworded(str(error))}")
        return []
    outline.doubts += (
        f"On the sample: {_reworded(warning)}" for warning in notes.run_warnings(results.summary)
    )
    for finding in findings.findings(results.latest, results.summary)[:_MOST_EXPERIMENTS]:
        outline.doubts += _mixed_arms(finding)
    return [*_visitors(results.summary["experiments"]), *filter(None, [notes.credited(results.summary)])]


def _reworded(message: str) -> str:
    """Without what only a caller of `analyze` could use: the trial keeps no files."""
    for words in (" Give `output` to keep those rows.", "; see rejected/", " (as in 'the table')"):
        message = message.replace(words, "")
    return message.replace("'the table'", "the sample")


def _mixed_arms(finding: findings.Finding) -> Iterator[str]:
    visitors = sum(finding.tallies["visitors"].values())
    if (mixed := finding.tallies["crossovers"] + finding.tallies["ambiguous"]) > 0.1 * visitors:
        yield (
            f"In {finding.name!r}, visitors met a second arm {count(mixed, 'time')}. "
            "Check `visitor`, `experiment` and `variant`."
        )


def _visitors(experiments: dict[str, Any]) -> Iterator[str]:
    for name, facts in list(experiments.items())[:_MOST_EXPERIMENTS]:
        arms = [f"{number:,} in {arm!r}" for arm, number in facts["visitors"].items()]
        yield f"Visitors of {name!r}: {joined(arms or ['none'])}."
    if more := len(list(experiments)[_MOST_EXPERIMENTS:]):
        yield f"And {count(more, 'more experiment')}."
