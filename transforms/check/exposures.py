"""Which rows expose a visitor to which arm. One row may do so for several experiments."""

from typing import NamedTuple

import numpy as np

from ...stats.arrays import Bools
from ..errors import UserError
from ..plan import Filter
from ..tables.columns import Names
from .filters import passing
from .reader import Fault, Reader, limit_arms
from .roles import filter_column, own_variants


class Arms(NamedTuple):
    """For each row of a batch. The variant is "" where there is no exposure."""

    experiment: Names
    variant: Names

    @property
    def exposed(self) -> Bools:
        return ~self.variant.equals("")


def read_arms(reader: Reader, *, assignments: bool) -> list[Arms]:
    """A row's first exposure is in the first `Arms`; any further one is in a later one."""
    plan, own = reader.plan, own_variants(reader.plan)
    experiment, variant = reader.experiment(optional=assignments), reader.names(reader.roles["variant"])

    def narrowed(rows: Bools, conditions: Filter | None, name: str | None, placed: str | None) -> Bools:
        if not conditions or not rows.any():
            return rows
        if assignments:
            _require(reader, conditions, name)
        return rows & passing(reader, conditions, rows, name, placed)

    named = ~variant.equals("")
    exposed = named & ~reader.ignored
    if own:
        exposed &= ~experiment.map(own.__contains__, bool)
    exposed = narrowed(exposed, plan.input.exposure, None, None)
    for name in plan.experiments.keys() & experiment.vocabulary:
        if conditions := plan.experiment(name).exposure:
            its = experiment.equals(name)
            exposed = (exposed & ~its) | narrowed(exposed & its, conditions, name, name)
    reader.faults.append(
        Fault("a variant without an experiment", exposed & experiment.equals(""), reader.roles["variant"])
    )
    found = [Arms(experiment, variant if (exposed == named).all() else variant.where(exposed, ""))]

    for name, column in own.items():
        variant = reader.names(column)
        exposed = narrowed(~variant.equals("") & ~reader.ignored, plan.input.exposure, name, None)
        exposed = narrowed(exposed, plan.experiment(name).exposure, name, name)
        first, free = found[0], exposed & ~found[0].exposed
        found[0] = Arms(first.experiment.where(~free, name), first.variant.where(~free, variant))
        if np.any(exposed & ~free):
            found.append(Arms(Names.repeat(name, reader.size), variant.where(exposed & ~free, "")))
    for arms in found:
        limit_arms(*arms)
    return found


def _require(reader: Reader, conditions: Filter, experiment: str | None) -> None:
    for name in conditions:
        if (column := filter_column(reader.plan, name, experiment)) not in reader.table.column_names:
            raise UserError(
                f"{reader.origin.source}: `exposure` picks among the assignments, which have no column "
                f"{column!r}. To pick among the log's rows, use `where` under [input]."
            )
