"""Stage 4's part of the early look: the test of everyone's value so far, weighed over the strata."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...stats import strata
from ...stats.arrays import Bools
from ...stats.moments import Moments, column_names
from ...stats.thresholds import SPLIT_THRESHOLD
from ..plan import Plan
from ..plan.experiments import changes
from ..tables.columns import Names, concat, group, numbers, select, table_of
from .looks import look

_SHOWN = ("n_control", "n_variant", "mean_control", "mean_variant", "effect", "log_e_value")
_COUNTED = -1  # the stratum of those who are no longer pending


def early_looks(plan: Plan, totals: pa.Table, pending: pa.Table, as_of: int) -> pa.Table:
    """A look for each comparison that has `pending` visitors. `totals` is the state of stage 4."""
    broken = Names.of(totals, "experiment")[_shows_broken_split(plan, totals)].counts()
    looks = []
    for metric in plan.early_metrics:
        own = (select(table, Names.of(table, "metric").equals(metric)) for table in (totals, pending))
        looks.append(_looks(plan, metric, *own))
    table = concat(looks)
    is_broken = Names.of(table, "experiment").map(broken.__contains__, bool)
    return table.append_column("broken", pa.array(is_broken)).append_column(
        "as_of", pa.repeat(as_of, len(table))
    )


def _looks(plan: Plan, metric: str, totals: pa.Table, pending: pa.Table) -> pa.Table:
    measurement = replace(plan.measurements[metric], covariates={}, cuped=False)
    rows = concat([totals, pending])
    experiment, variant = Names.of(rows, "experiment"), Names.of(rows, "variant")
    arm, arms = group(experiment.codes, variant.codes)
    stratum = numbers(rows, "stratum", _COUNTED)
    place, places = group(np.append(stratum, _COUNTED))

    # By arm and stratum. The last arm is empty, and stands for a control that has not been seen.
    shape = len(arms) + 1, len(places)
    moments = Moments.named({name: numbers(rows, name, 0.0) for name in column_names(measurement.size)})
    grid = moments.pooled(group=arm * shape[1] + place[:-1], groups=shape[0] * shape[1]).map(
        lambda it: it.reshape(shape)
    )
    n = grid.n.sum(axis=1)
    is_pending = n > grid.n[:, 0]

    experiment, variant = experiment[arms], variant[arms]
    codes = {name: code for code, name in enumerate(variant.vocabulary)}
    is_control = variant.codes == experiment.map(lambda name: codes.get(plan.control_of(name), -1), np.int64)
    control = np.full(len(experiment.vocabulary), -1)
    control[experiment.codes[is_control]] = np.flatnonzero(is_control)
    control = control[experiment.codes]
    compared = np.flatnonzero(~is_control & (is_pending[:-1] | is_pending[control]))

    changing = experiment[compared].map(lambda name: changes(plan.split_of(name)), bool)
    sums = {}
    for name, terms in strata.terms(grid[control[compared]], grid[compared]).items():
        by_window = np.bincount(arm, np.nan_to_num(numbers(rows, f"strata_{name}")), len(arms))[compared]
        sums[name] = np.where(changing, by_window, terms[:, 0]) + terms[:, 1:].sum(axis=1)
    assessed = measurement.assess(*strata.stand_ins(sums))
    columns = look(plan, metric, assessed, counts=(n[control[compared]], n[compared]))
    names = {"experiment": experiment[compared], "variant": variant[compared]}
    return table_of(
        names | {"metric": Names.repeat(metric, len(compared))} | {name: columns[name] for name in _SHOWN}
    )


def _shows_broken_split(plan: Plan, totals: pa.Table) -> Bools:
    declared = Names.of(totals, "experiment").map(lambda name: bool(plan.split_of(name)), bool)
    fails = numbers(totals, "split_evidence") > -np.log(SPLIT_THRESHOLD)
    return (declared & fails) | (numbers(totals, "split_changed") == 1)
