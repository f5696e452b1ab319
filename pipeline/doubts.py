"""Runs the doubts on a sample of the input: for a run, those that need every column, and for `init` all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from ..transforms.attribute.aliases import identify
from ..transforms.attribute.fold import attribute
from ..transforms.attribute.logins import merge_logins
from ..transforms.check import flaws, roles
from ..transforms.check.flaws import copies, several_rows, unit
from ..transforms.check.flaws.sampled import Sampled, SampledFile
from ..transforms.check.reader import Origin
from ..transforms.check.rows import check, rows_in_place
from ..transforms.check.spelling import match_names
from ..transforms.folding import Fold, Folded
from ..transforms.plan import Plan
from ..transforms.tables.columns import Tables, concat, numbers, replaced, select
from ..transforms.tables.instants import FOREVER
from ..transforms.tables.tally import Tally
from .readers.rules import Overrides

SAMPLE_ROWS = 24_000
SAMPLE_FILES = 6


class Sample(Protocol):
    """Rows of one file or table, with every column as text."""

    @property
    def name(self) -> str: ...
    @property
    def table(self) -> pa.Table: ...
    @property
    def overrides(self) -> Overrides: ...


@dataclass(frozen=True)
class Examined:
    """A sample's `doubts` by experiment, and the evidence from which a plan can be mended."""

    doubts: dict[str, list[flaws.Doubt]]
    units: list[unit.Unit]
    several_rows: dict[str, float]  # the share of each experiment's visitors that has them
    orders: list[copies.RepeatedOrders]


class Examiner:
    """Runs the folds that the doubts need, as one shard in this process, and makes no result rows."""

    def __init__(self, plan: Plan, present: roles.Present, tally: Tally | None = None) -> None:
        self._plan, self._present, self._tally = plan, present, tally or Tally()
        self._folds: list[Fold] = [merge_logins] if plan.input.merge_logins else []
        self._folds += [identify, attribute, _observe] if plan.columns.alias else [attribute, _observe]
        self._states: dict[Fold, Tables] = {fold: {} for fold in self._folds}

    def fold(self, batch: Tables, through: int) -> flaws.Log:
        """Takes one step's checked `rows`, and gives what is known after it."""
        shown = Tally()
        for fold in self._folds:
            with np.errstate(all="ignore"):
                folded = fold(self._plan, self._states[fold], batch, through)
                batch = {name: table for output in folded.output for name, table in output.items()}
            self._states[fold] = folded.state
            self._tally.add(folded.tally)
            shown.add(folded.levels)
        shown.add(self._tally)
        return flaws.Log(self._plan, shown, self._present)


def _observe(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    folded = Folded({})
    flaws.observe_experiments(plan, state, batch, through, folded)
    return folded


def sampled_signs(samples: Sequence[Sample], plan: Plan) -> Tally:
    """What the samples show of the doubts, to be added to a run's tally."""
    tally = Tally()
    if samples and not plan.summaries:
        tables = [_as_planned(sample, plan) for sample in samples]
        present = _present(plan, tables)
        files = [
            _sampled(*each, plan, present, serial)
            for serial, each in enumerate(zip(samples, tables, strict=True))
        ]
        flaws.observe_sample(Sampled(plan, present, _identified(plan, files)), tally)
    return tally


def _identified(plan: Plan, files: list[SampledFile]) -> list[SampledFile]:
    """Gives the rows their visitors as a run would. Otherwise one person's ids would look like a unit."""
    if not plan.columns.alias:
        return files
    rows = concat(replaced(file.rows, {"file": np.full(len(file.rows), at)}) for at, file in enumerate(files))
    visitor = numbers(rows, "visitor")
    rows = replaced(rows, {"visitor": np.where(visitor == numbers(rows, "alias"), np.uint64(0), visitor)})
    for fold in [merge_logins, identify] if plan.input.merge_logins else [identify]:
        rows = next(iter(fold(plan, {}, {"rows": rows}, FOREVER).output))["rows"]
    return [
        replace(file, rows=select(rows, numbers(rows, "file") == at).drop_columns("file"))
        for at, file in enumerate(files)
    ]


def examine(samples: Sequence[Sample], plan: Plan) -> Examined:
    """Judges every doubt, with the samples taken for the whole log."""
    if plan.summaries:
        return Examined({}, [], {}, [])
    tally, tables = sampled_signs(samples, plan), [_as_planned(sample, plan) for sample in samples]
    present, batches = _present(plan, tables), []
    for serial, (sample, table) in enumerate(zip(samples, tables, strict=True)):
        origin = Origin(sample.name, np.arange(len(table)), serial=serial)
        own = table.select([name for name in table.column_names if name in _read(sample, plan)])
        checked = check(own, sample.overrides.plan(plan), present, origin, assignments=_assigns(table, plan))
        batches.append({"rows": checked.rows, **flaws.observe_rejected(plan, checked)})
        tally.add(checked.tally)
    names = {name for batch in batches for name in batch}
    examiner = Examiner(plan, present, tally)
    log = examiner.fold({name: concat(each.get(name) for each in batches) for name in names}, FOREVER)
    tally = log.tally
    return Examined(
        doubts={name: flaws.doubts(flaws.findings(log, name)) for name in log.experiments},
        units=[found for name in log.experiments for found in unit.units(tally, name)],
        several_rows={
            name: share for name in log.experiments if (share := several_rows.tied_share(log, name))
        },
        orders=copies.repeated_orders(tally),
    )


def _read(sample: Sample, plan: Plan) -> list[str]:
    return roles.wanted(sample.overrides.plan(plan))


def _assigns(table: pa.Table, plan: Plan) -> bool:
    """Whether the sample is of the plan's table of assignments, which has arms and no timed events."""
    role, found = roles.roles(plan), set(table.column_names)
    has_arms = not found.isdisjoint([role["variant"], *roles.own_variants(plan).values()])
    return bool(plan.input.assignments) and has_arms and not {role["timestamp"], role["event"]} <= found


def _as_planned(sample: Sample, plan: Plan) -> pa.Table:
    """The columns that the plan reads, under its names for them, and then the others."""
    own = sample.overrides.own_names(roles.wanted(plan))
    names = match_names(sample.table.column_names, list(own.values()))
    found = dict(zip(names, sample.table.columns, strict=True))
    columns = {name: found[source] for name, source in own.items() if source in found}
    for name, value in sample.overrides.constants.items():
        columns[name] = pa.repeat(
            str(value).lower() if isinstance(value, bool) else str(value), len(sample.table)
        )
    taken = {*own.values(), *_read(sample, plan)}
    return pa.table(columns | {name: column for name, column in found.items() if name not in taken})


def _present(plan: Plan, tables: Sequence[pa.Table]) -> roles.Present:
    found, role = {name for table in tables for name in table.column_names}, roles.roles(plan)
    return roles.Present(role["timestamp"] in found, role["visitor"] in found, role["experiment"] in found)


def _sampled(sample: Sample, table: pa.Table, plan: Plan, present: roles.Present, serial: int) -> SampledFile:
    own = sample.overrides.plan(plan)
    origin = Origin(sample.name, np.arange(len(table)), serial=serial)
    rows = rows_in_place(table, own, present, origin, assignments=_assigns(table, plan))
    named = {
        *roles.roles(own).values(),
        *roles.own_variants(plan).values(),
        *roles.numeric(plan),
        plan.columns.cluster,
    }
    return SampledFile(sample.name, table, rows, [name for name in table.column_names if name not in named])
