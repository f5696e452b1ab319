"""The doubt that an experiment's arms differed before exposure: in a recent event, or in a covariate."""

from itertools import product
from typing import TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....stats import balance
from ....stats.arrays import Bools, Floats, Ints
from ...folding import Folded
from ...metrics.outcomes import Outcomes
from ...plan import Plan
from ...tables.columns import Names, Tables, compact, concat, group, numbers, select, table_of
from ...tables.instants import SECOND, TIMELESS, duration
from ...tables.tally import Tally
from .base import CLUSTERED, PASSED, SIGNS, DoubtCheck, Finding, Log, Shard, failed, not_made
from .strata import LARGEST, Scores, StratifiedSums, largest, strongest

_RECENT = 600 * SECOND
_HOUR = 3600 * SECOND
_RECENT_EVENTS = SIGNS + "recent events"
_COMPARED = "imbalance compared"
_LEAST_VISITORS = 50  # in each of two arms

# A trait is what the arms are compared in. A table has these columns for each, followed by its name.
_EVENT = "event:"  # how many visitors had the event recently
_COVARIATE = "covariate:"  # the sum of the values, which is only shown
_TOTAL, _SQUARES = "total ", "squares "  # of a covariate's arcsinh, in which no outlier can stand out
_HIGH, _MINUS_LOW = LARGEST + "value ", LARGEST + "negated "
_EXCESS, _VARIANCE, _REACH = "excess ", "variance ", LARGEST + "reach "


class Gap(TypedDict):
    """The mean of a `trait` in one arm, and in the rest of the experiment."""

    trait: str
    variant: str
    mean: float
    mean_of_rest: float


class Imbalance(DoubtCheck):
    kind = "imbalance"

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        if shard.plan.columns.cluster:
            return
        recent = _recent(shard, folded)
        if (recent or shard.covariates) and len(shard.enrolled):
            folded.output = [*folded.output, {_SUMS.name: _by_hour(shard, recent)}]

    def observe_experiments(
        self, plan: Plan, state: Tables, batch: Tables, through: int, folded: Folded
    ) -> None:
        for sums, tally in _SUMS.advance(plan, state, batch, through, folded):
            _note_gaps(sums, tally)

    def judge(self, log: Log, experiment: str) -> Finding:
        if log.plan.columns.cluster:
            return CLUSTERED
        if gaps := log.tally.noted(self.kind, experiment):
            return failed(_sentence(log.plan, gaps[0]))
        if log.tally[_COMPARED][experiment]:
            return PASSED
        return not_made("too little is known of its visitors before exposure")


def _sentence(plan: Plan, gap: Gap) -> str:
    arm, mean, rest = gap["variant"], gap["mean"], gap["mean_of_rest"]
    if gap["trait"].startswith(_COVARIATE):
        return (
            f"The arms differed before exposure: {gap['trait'].removeprefix(_COVARIATE)} averages {mean:.4g} "
            f"in {arm!r}, and {rest:.4g} in the rest. Assignment may not be random, an earlier test may have "
            "used the same split, or one arm may log only some of its exposures. Check those, and run it "
            "again with a new salt; an adjustment removes only the part that its covariates explain."
        )
    event = gap["trait"].removeprefix(_EVENT)
    lead = _leads(plan).get(event, 0) // SECOND
    when = f"the 10 minutes up to {lead:,} s before it" if lead else "the 10 minutes before it"
    return (
        f"The arms differed before exposure: in {when}, {mean:.2%} of {arm!r} had a {event!r} event, and "
        f"{rest:.2%} of the rest. One arm probably logs its exposure late, so its first outcomes are not "
        "credited. Log it at the same point in every arm, or give the metrics a negative `after` that "
        f'covers the delay, such as "-{3 * lead or 10}s".'
    )


def _leads(plan: Plan) -> dict[str, int]:
    """For each measured event, how long before exposure all its metrics have begun to credit it."""
    return {
        event: max(-max(duration(part.after or "0s") for part in plan.measured if event in part.events), 0)
        for event in plan.measured_events
    }


def _recent(shard: Shard, folded: Folded) -> dict[str, Bools]:
    """For each measured event, which of the new visitors had it just before. Keeps the latest events."""
    if not shard.outcomes or (numbers(shard.enrolled[:1], "time") == TIMELESS).any():
        return {}
    leads, count = _leads(shard.plan), len(shard.enrolled)
    kept, joins = shard.state.get(_RECENT_EVENTS), [shard.outcomes]
    if kept and count:
        joins.append(Outcomes(shard.enrolled, kept, shard.outcomes.kept))
    had = {name: np.zeros(count, bool) for name in leads}
    for outcomes, lead in product(joins, set(leads.values())):
        visitors, rows = outcomes.between(-lead - _RECENT, -lead)
        event, is_new = Names.of(outcomes.events, "event")[rows], visitors >= -count
        for name in (name for name in leads if leads[name] == lead):
            had[name][visitors[is_new & event.equals(name)]] = True

    keep_from = shard.through - _RECENT - max(leads.values())
    tables = [
        table.select(["visitor", "time", "event"])
        for table in (kept, shard.outcomes.events)
        if table is not None
    ]
    folded.state[_RECENT_EVENTS] = compact(
        concat(select(it, numbers(it, "time") >= keep_from) for it in tables)
    )
    return had


def _by_hour(shard: Shard, recent: dict[str, Bools]) -> pa.Table:
    """The traits of the new visitors, for each arm and hour."""
    names = {name: Names.of(shard.enrolled, name) for name in _SUMS.arms}
    hour = numbers(shard.enrolled, "time") // _HOUR
    cell, examples = group(*(column.codes for column in names.values()), hour)
    columns = {"time": hour[examples], "n": np.bincount(cell).astype(np.int32)}
    for event, had in recent.items():
        counts = np.bincount(cell[np.flatnonzero(had)], minlength=len(examples))
        columns[_EVENT + event] = counts.astype(np.int32)
    for phrase, values in shard.covariates.items():
        columns |= _covariate_sums(_COVARIATE + phrase, values, cell, columns["n"])
    return table_of({**{name: column[examples] for name, column in names.items()}, **columns})


def _covariate_sums(name: str, values: Floats, cell: Ints, n: Ints) -> dict[str, Floats]:
    """For cells of `n` visitors each. Most values are 0, and add nothing to a sum."""
    rows = np.flatnonzero(values != 0)
    cell, values = cell[rows], np.nan_to_num(values[rows])
    tamed = np.arcsinh(values)
    terms = {name: values, _TOTAL + name: tamed, _SQUARES + name: tamed**2}
    sums = {key: np.bincount(cell, term, len(n)).astype(float) for key, term in terms.items()}
    has_zero = np.bincount(cell, minlength=len(n)) < n
    for key, term in ((_HIGH + name, tamed), (_MINUS_LOW + name, -tamed)):
        sums[key] = np.where(has_zero, 0.0, -np.inf)
        np.maximum.at(sums[key], cell, term)
    return sums


def _traits(table: pa.Table) -> list[str]:
    return sorted(name for name in table.column_names if name.startswith((_EVENT, _COVARIATE)))


def _score(rows: pa.Table, stratum: Ints) -> Scores:
    """A row for each arm of each stratum."""
    cell, examples = group(stratum, Names.of(rows, "variant").codes)
    own = stratum[examples]

    def in_arm(column: str) -> NDArray:
        return np.bincount(cell, numbers(rows, column, 0))

    def in_stratum(of_arms: NDArray) -> NDArray:
        return np.bincount(own, of_arms)[own]

    def extreme(column: str) -> Floats:
        return largest(stratum, np.flatnonzero(np.diff(stratum, prepend=-1)), numbers(rows, column, 0))[own]

    columns = {name: Names.of(rows, name)[examples] for name in _SUMS.arms}
    figures = {"n": in_arm("n")}
    n = in_stratum(figures["n"])
    for name in _traits(rows):
        figures[name] = own_total = in_arm(name)
        total = squares = in_stratum(own_total)
        if name.startswith(_COVARIATE):
            own_total = in_arm(_TOTAL + name)
            total, squares = in_stratum(own_total), in_stratum(in_arm(_SQUARES + name))
            reach = np.maximum(extreme(_HIGH + name) - total / n, extreme(_MINUS_LOW + name) + total / n)
            figures[_REACH + name] = reach
        found = balance.excess(figures["n"], own_total, n, total, squares)
        figures |= {_EXCESS + name: found.excess, _VARIANCE + name: found.variance}
    return Scores(table_of({**columns, **figures}), own)


_SUMS = StratifiedSums(
    SIGNS + "imbalance", series=("experiment",), arms=("experiment", "variant"), score=_score
)


def _note_gaps(sums: pa.Table, tally: Tally) -> None:
    """Notes which experiments were compared, and the strongest gap of each that fails."""
    experiment, variant, n = Names.of(sums, "experiment"), Names.of(sums, "variant"), numbers(sums, "n")
    tally[_COMPARED].update(
        name for name, arms in experiment[n >= _LEAST_VISITORS].counts().items() if arms > 1
    )
    traits = _traits(sums)
    excess, variance, reach = (
        np.column_stack([numbers(sums, field + name, missing) for name in traits])
        for field, missing in ((_EXCESS, 0), (_VARIANCE, 0), (_REACH, 1))
    )
    evidence, large = np.zeros(excess.shape), np.abs(excess) > 2 * np.sqrt(variance)
    evidence[large] = balance.log_evidence(excess[large], variance[large], reach[large])
    arms = np.bincount(experiment.codes)[experiment.codes]
    tests = len(traits) * np.where(arms > 2, arms, 1)  # two arms mirror each other
    rows, trait = np.arange(len(sums)), evidence.round(4).argmax(axis=1)
    evidence = evidence[rows, trait]
    fails = evidence > np.log(tests / balance.LEVEL)
    for row in strongest(experiment, evidence, fails, excess[rows, trait] > 0, -variant.ranks()):
        total = numbers(sums, traits[trait[row]], 0)
        rest = (experiment.codes == experiment.codes[row]) & (rows != row)
        means = float(total[row] / n[row]), float(total[rest].sum() / n[rest].sum())
        gap = Gap(trait=traits[trait[row]], variant=variant.name(row), mean=means[0], mean_of_rest=means[1])
        tally.note(Imbalance.kind, experiment.name(row), gap)
