"""Stage 2's part of the early look: the pending visitors' moments so far, in strata by age."""

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ...stats.moments import Moments
from ..plan import Plan
from ..tables.columns import Names, Tables, concat, group, numbers, select, table_of
from ..tables.instants import SECOND
from .counting import counted_rows
from .due import closing

_STRATA_PER_DOUBLING = 4


def stratum_of(age: Ints) -> Ints:
    """The stratum of a visitor who was exposed so many microseconds ago."""
    return np.floor(_STRATA_PER_DOUBLING * np.log2(1 + age / SECOND)).astype(np.int64)


def pending_strata(plan: Plan, pending: pa.Table, through: int) -> Tables:
    """Gives the table `early`, with a row for each arm, metric and stratum."""
    if not (plan.early_metrics and len(pending)):
        return {}
    experiment, variant = Names.of(pending, "experiment"), Names.of(pending, "variant")
    stratum = stratum_of(through - 1 - numbers(pending, "time"))
    cell, examples = group(experiment.codes, variant.codes, stratum)
    names = {"experiment": experiment[examples], "variant": variant[examples], "stratum": stratum[examples]}
    tables = []
    for name in plan.early_metrics:
        measurement = plan.measurements[name]
        parts = [part.of(pending) for part in measurement.parts]
        rows = np.arange(len(pending))[counted_rows(plan, name, pending, parts)]
        rows = rows[closing(plan, pending, measurement.wait)[rows] >= through]
        moments = Moments.of_variables([part[rows] for part in parts], group=cell[rows], groups=len(examples))
        table = table_of({**names, "metric": Names.repeat(name, len(examples)), **moments.columns()})
        tables.append(select(table, moments.n > 0))
    return {"early": concat(tables)}
