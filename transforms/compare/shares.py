"""Each arm's visitors over time, in a bounded number of periods, to show how a split has moved."""

from collections import defaultdict

import numpy as np
import pyarrow as pa

from ...stats.runs import Runs, sort_order
from ...stats.thresholds import SPLIT_THRESHOLD
from ..folding import Folded
from ..plan import Plan
from ..plan.experiments import changes
from ..tables import instants
from ..tables.cohorts import phase_metric
from ..tables.columns import Names, Tables, concat, group, numbers, pack, select, table_of
from .notes import Phases, Timeline, note
from .split import bases, phase_count

MOST_PERIODS = 200
# The widths that a period can have. Each divides the next, so no order of merging changes the result.
_WIDTHS = np.array(
    [
        *map(instants.duration, ["1s", "5s", "15s", "1m", "5m", "15m", "1h", "2h", "4h", "12h"]),
        *(instants.DAY << doublings for doublings in range(20)),
    ]
)


def extend(plan: Plan, saved: pa.Table | None, arrivals: list[pa.Table]) -> pa.Table:
    """The `shares` table with `arrivals` added. Periods widen until an experiment has few enough."""
    rows = concat([saved, *arrivals])
    names = {name: Names.of(rows, name) for name in ("experiment", "metric", "variant")}
    start, end, n = (numbers(rows, name) for name in ("start", "end", "n"))
    cohort, examples = group(names["experiment"].codes, names["metric"].codes)
    width = np.full(len(examples), _WIDTHS[plan.window_length >= _WIDTHS][-1])
    np.maximum.at(width, cohort, numbers(rows, "width", 0))
    distinct = np.arange(len(rows))  # a row of each period
    while True:
        distinct = distinct[group(cohort[distinct], start[distinct] // width[cohort[distinct]])[1]]
        crowded = np.bincount(cohort[distinct], minlength=len(width)) > MOST_PERIODS
        if not crowded.any():
            break
        width[crowded] = _WIDTHS[np.searchsorted(_WIDTHS, width[crowded], "right")]

    cell, examples = group(cohort, start // width[cohort], names["variant"].codes)
    first, last = start[examples], end[examples]
    np.minimum.at(first, cell, start)
    np.maximum.at(last, cell, end)
    periods = {"start": first, "end": last, "width": width[cohort[examples]], "n": np.bincount(cell, n)}
    return table_of({name: column[examples] for name, column in names.items()} | periods)


def note_shares(plan: Plan, state: Tables, folded: Folded) -> None:
    """Notes the `shares` and `phases` of the experiments in `state` whose split is not plainly steady.

    Those that `folded.state` lacks have ended.
    """
    if "shares" not in state:
        return
    totals, periods = state["totals"], state["shares"]
    experiment, metric = Names.of(totals, "experiment"), Names.of(totals, "metric")
    changed, n = numbers(totals, "split_changed") == 1, numbers(totals, "n")
    off = numbers(totals, "split_evidence") > -np.log(SPLIT_THRESHOLD)
    notable = changed | off | experiment.map(lambda name: changes(plan.split_of(name)), bool)
    rows = np.flatnonzero(notable & metric.map(set(bases(plan)).__contains__, bool))
    # Of several metrics' counts, the largest that shows the fault stands for the experiment.
    rows = rows[np.lexsort([metric.ranks()[rows], n[rows], off[rows], changed[rows]])]
    basis = {experiment.name(row): metric.name(row) for row in rows}
    if not basis:
        return

    running = Names.of(folded.state["totals"], "experiment").counts()
    codes = {name: code for code, name in enumerate(Names.of(periods, "metric").vocabulary)}
    wanted = Names.of(periods, "experiment").map(
        lambda name: codes.get(basis[name], -1) if name in basis else -1, np.int64
    )
    periods = select(periods, wanted == Names.of(periods, "metric").codes)
    moved = experiment[changed].counts()
    for name, timeline in _timelines(periods).items():
        note(folded, "shares", name, {**timeline, "changed": name in moved}, ended=name not in running)
    for name in experiment[off].counts():
        if phase_count(plan, name):
            fact = _phases(plan, select(totals, experiment.equals(name)), name, basis[name])
            note(folded, "phases", name, fact, ended=name not in running)


def _timelines(periods: pa.Table) -> dict[str, Timeline]:
    experiment, variant = Names.of(periods, "experiment"), Names.of(periods, "variant")
    start, end, width, n = (numbers(periods, name) for name in ("start", "end", "width", "n"))
    order = sort_order(pack(experiment.codes))
    timelines = {}
    for rows in np.split(order, Runs.of(experiment.codes[order]).starts)[1:]:
        period, examples = group(start[rows] // width[rows])
        first = start[rows[examples]]
        np.minimum.at(first, period, start[rows])
        arms = variant[rows].compact()
        visitors = np.zeros((len(arms.vocabulary), len(first)), np.int64)
        visitors[arms.codes, period] = np.rint(n[rows])
        timelines[experiment.name(rows[0])] = {
            "from": first.tolist(),
            "until": int(end[rows].max()),
            "visitors": dict(sorted(zip(arms.vocabulary, visitors.tolist(), strict=True))),
        }
    return timelines


def _phases(plan: Plan, totals: pa.Table, experiment: str, basis: str) -> Phases:
    by_metric: dict[str, dict[str, int]] = defaultdict(dict)
    for row in totals.select(["metric", "variant", "n"]).to_pylist():
        by_metric[row["metric"]][row["variant"]] = round(row["n"])
    phases = range(phase_count(plan, experiment))
    return {"visitors": [dict(sorted(by_metric[phase_metric(basis, phase)].items())) for phase in phases]}
