"""The doubt that a visitor's arm in one experiment foretells their arm in another.

Whichever arm a visitor gets later is a fresh toss of a coin, whatever led them to that experiment. So
stage 2 pairs each new enrolment with earlier ones, and stage 4 compares visitors whose later enrolments
lie close in time. Neither ramps nor a funnel from one arm into the other experiment then look like a link.
"""

from typing import TypedDict

import numpy as np
import pyarrow as pa

from ....stats import balance
from ....stats.arrays import Bools, Ints
from ....stats.runs import Runs, ranges, sort_order
from ...folding import Folded, without_ended
from ...plan import Plan
from ...tables.columns import Names, Tables, concat, group, numbers, pack, table_of
from ...tables.hashing import Hashes, hash_text
from ...tables.instants import FOREVER, SECOND
from ...tables.layers import Layers
from ...tables.tally import Tally
from .base import CLUSTERED, PASSED, SIGNS, DoubtCheck, Finding, Log, Shard, failed, not_made
from .roll import ENROLMENT
from .strata import Scores, StratifiedSums, strongest

_ARMS = ("experiment", "other", "variant", "other_variant")
_SEATS = SIGNS + "seats"  # those of the paired visitors, by visitor, which the roll is not
_COMPARED = "linked_arms compared"
_LEAST_VARIANCE = 5  # about 80 visitors in two even splits; with fewer, not even one shared coin would show


class Link(TypedDict):
    """Of `visitors` in the arm `variant` who are in `other` too, the share in its `other_variant`."""

    log_evidence: float
    variant: str
    other: str
    other_variant: str
    visitors: int
    share: float
    share_of_rest: float  # of the other arms


class LinkedArms(DoubtCheck):
    kind = "linked_arms"

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        if shard.plan.columns.cluster:
            return
        # Half of the visitors, by their hash, are ample to show a link, and pairing them is the main cost.
        visitor = numbers(shard.enrolled, "visitor")
        half = np.flatnonzero((visitor & np.uint64(1)).astype(bool))
        new = shard.enrolled.select([*ENROLMENT, "time"]).take(half[sort_order(visitor[half])])
        visitor = numbers(new, "visitor")
        index = Layers(shard.state, _SEATS, "visitor")
        seats = concat([new, *index.all_of(visitor[Runs.of(visitor).starts])])
        index.add(new.select(ENROLMENT))
        index.prune(lambda layer: without_ended(shard.plan, layer, shard.through))
        folded.state |= index.state()
        if len(Names.of(seats, "experiment").counts()) > 1 and (pairs := _pairs(shard.plan, seats, len(new))):
            folded.output = [*folded.output, {_SUMS.name: pairs}]

    def observe_experiments(
        self, plan: Plan, state: Tables, batch: Tables, through: int, folded: Folded
    ) -> None:
        for sums, tally in _SUMS.advance(plan, state, batch, through, folded):
            _note_links(sums, tally)

    def judge(self, log: Log, experiment: str) -> Finding:
        if log.plan.columns.cluster:
            return CLUSTERED
        # The level is shared out as 1/2, 1/6, 1/12 and so on, since nobody knows how many are to come.
        others = max(len(log.experiments) - 1, 1)
        links: list[Link] = log.tally.noted(self.kind, experiment)
        link = max(links, key=lambda link: (link["log_evidence"], link["other"]), default=None)
        if link and link["log_evidence"] > np.log(others * (others + 1) / balance.LEVEL):
            return failed(
                f"Its arms are linked to those of {link['other']!r}. In a sample of visitors of both, "
                f"{link['share']:.1%} of the {link['visitors']:,} in {link['variant']!r} here are in "
                f"{link['other_variant']!r} there, and {link['share_of_rest']:.1%} of the rest. The two "
                "probably share a hash or its salt, so the effect of one shows as an effect of the other. "
                "Give each its own salt, and run them again."
            )
        if log.tally[_COMPARED][experiment]:
            return PASSED
        return not_made("too few of its visitors are in several arms of another experiment")


def _pairs(plan: Plan, seats: pa.Table, enrolled: int) -> pa.Table | None:
    """A row for each pair of a new enrolment and an earlier one. Only the first `enrolled` are new."""
    experiment, variant = Names.of(seats, "experiment"), Names.of(seats, "variant")
    visitor = numbers(seats, "visitor")
    order = np.argsort(visitor, kind="stable")  # quick, since the new and each layer are sorted
    ordered = visitor[order]
    repeated = np.append(ordered[1:] == ordered[:-1], False)
    several = np.flatnonzero(repeated | np.roll(repeated, 1))
    order, visitor = order[several], ordered[several]
    if not len(order):
        return None
    time = numbers(seats, "time", int(numbers(seats[:enrolled], "time").min()) - SECOND)
    runs = Runs.of(visitor)
    # Every sort is stable, so enrolments within one second stay in order of seat, which is by lot.
    order = order[np.argsort(pack(runs.numbers, time[order] // SECOND), kind="stable")]
    asks = order < enrolled
    if any(each.end for each in plan.experiments.values()):
        end = experiment[order].map(lambda name: plan.span(name)[1], np.int64)
        rows, runs, asks = _while_running(runs, asks, time[order], end)
        order, visitor = order[rows], visitor[rows]
    lots = visitor * (hash_text(pa.array(experiment.vocabulary)) | np.uint64(1))[experiment.codes[order]]
    later, earlier = (order[rows] for rows in _partners(runs, asks, lots))

    rank = experiment.ranks()
    later_first = rank[later] < rank[earlier]
    first, second = np.where(later_first, later, earlier), np.where(later_first, earlier, later)
    names = dict(
        zip(_ARMS, (experiment[first], experiment[second], variant[first], variant[second]), strict=True)
    )
    return table_of({**names, "later": later_first.astype(np.int8), "time": time[later] // SECOND})


def _while_running(visitors: Runs, asks: Bools, time: Ints, end: Ints) -> tuple[Ints, Runs, Bools]:
    """Repeats a visitor's seats for each period between two ends, without the experiments that have ended.

    Saved state forgets those, so a backfill must not use them either.
    """
    period = np.searchsorted(np.unique(end[end < FOREVER]), time, "right")
    periods = Runs.of(visitors.numbers * (period.max() + 1) + period)
    first = visitors.spread(visitors.starts)[periods.starts]
    lengths = periods.lasts + 1 - first
    rows, own = ranges(first, lengths), np.repeat(np.arange(len(first)), lengths)
    running = end[rows] > time[periods.lasts][own]
    rows, own = rows[running], own[running]
    return rows, Runs.of(own), asks[rows] & (rows >= periods.starts[own])


def _partners(runs: Runs, asks: Bools, lots: Hashes) -> tuple[Ints, Ints]:
    """Gives each row that `asks` the earlier rows of its run with the least and the greatest lot.

    So a visitor in fifty experiments costs a hundred pairs and not a thousand.
    """
    asks = asks.copy()
    asks[runs.starts] = False
    later = np.flatnonzero(asks)
    run, lot = runs.numbers << 32, (lots >> np.uint64(32)).view(np.int64)
    found = []
    for key in (run + lot, run - lot):
        leads = key == np.maximum.accumulate(key)
        found.append(np.flatnonzero(leads)[np.cumsum(leads, dtype=np.int32)[later - 1] - 1])
    greatest, least = found
    differ = np.flatnonzero(greatest != least)
    return np.concatenate([later, later[differ]]), np.concatenate([greatest, least[differ]])


def _score(rows: pa.Table, stratum: Ints) -> Scores:
    """Each stratum's table of the one experiment's arms by the other's, with its empty cells."""
    names, n = {name: Names.of(rows, name) for name in _ARMS}, numbers(rows, "n", 1).astype(float)
    (own, own_rows), (other, other_rows) = (group(stratum, names[name].codes) for name in _ARMS[2:])
    others = Runs.of(stratum[other_rows])
    first, width = others.starts[stratum[own_rows]], others.lengths[stratum[own_rows]]
    own_at, other_at = np.repeat(np.arange(len(own_rows)), width), ranges(first, width)
    both = np.bincount((np.cumsum(width) - width - first)[own] + other, n, len(own_at))

    examples, in_other = own_rows[own_at], np.bincount(other, n)[other_at]
    whole = np.bincount(stratum, n)[stratum[examples]]
    found = balance.excess(np.bincount(own, n)[own_at], both, whole, in_other, in_other)
    columns = {name: column[examples] for name, column in names.items()}
    columns["other_variant"] = names["other_variant"][other_rows[other_at]]
    return Scores(table_of({**columns, "n": both, **found._asdict()}), stratum[examples])


_SUMS = StratifiedSums(
    SIGNS + "linked_arms", series=("experiment", "other", "later"), arms=_ARMS, score=_score
)


def _note_links(sums: pa.Table, tally: Tally) -> None:
    """Notes which experiments were compared with another, and the strongest link of each."""
    first, second, first_arm, second_arm = (Names.of(sums, name) for name in _ARMS)
    n, excess, variance = (numbers(sums, name) for name in ("n", "excess", "variance"))
    both, _ = group(first.codes, second.codes)
    cells = np.bincount(both, variance > 0)[both]
    evidence = np.full(len(sums), -np.inf)
    large = np.flatnonzero(np.abs(excess) > 2 * np.sqrt(variance))  # the rest have no evidence to speak of
    tests = np.where(cells > 4, cells, 1)  # the cells of two arms by two mirror one another
    evidence[large] = balance.log_evidence(excess[large], variance[large]) - np.log(tests[large])
    linked = evidence > np.log(2 / balance.LEVEL)

    for own, arm, other, other_arm in (
        (first, first_arm, second, second_arm),
        (second, second_arm, first, first_arm),
    ):
        tally[_COMPARED].update(own[variance >= _LEAST_VARIANCE].counts().keys())
        if not linked.any():
            continue
        margin, _ = group(both, arm.codes)
        visitors = np.bincount(margin, n)[margin]
        other_margin, _ = group(both, other_arm.codes)
        rest = (np.bincount(other_margin, n)[other_margin] - n) / np.maximum(
            np.bincount(both, n)[both] - visitors, 1
        )
        for row in strongest(
            own, evidence, linked, other.ranks(), excess > 0, -arm.ranks(), -other_arm.ranks()
        ):
            link = Link(
                log_evidence=round(float(evidence[row]), 4),
                variant=arm.name(row),
                other=other.name(row),
                other_variant=other_arm.name(row),
                visitors=int(visitors[row]),
                share=float(n[row] / visitors[row]),
                share_of_rest=float(rest[row]),
            )
            tally.note(LinkedArms.kind, own.name(row), link)
