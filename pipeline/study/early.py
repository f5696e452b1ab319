"""The early look: its false alarms, and how soon it finds harm.

Visitors arrive on whole minutes, so each minute's are summed here in place of stage 2. The strata, the
test and the alarm are the job's own.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from ...stats.arrays import Floats, Ints
from ...stats.moments import Moments
from ...transforms.attribute.early import stratum_of
from ...transforms.compare.early import early_looks
from ...transforms.correct.early import judge_early
from ...transforms.tables.columns import Names, concat, numbers, select, table_of
from .figure import ALPHA, Figure
from .job import START, arm_names, plan_of

_MINUTE = 60_000_000
_MINUTES = np.arange(240)  # of a run
_COUNTED_AFTER = 180  # minutes
_LOOK_EVERY = 4  # minutes
_STEADY = np.full(len(_MINUTES), 2000 / 60)  # visitors a minute
_BURST = 800 * np.exp(-_MINUTES / 10)  # an e-mail to as many
_DELAYS = {"quick": 3, "slow": 90}  # the mean minutes from exposure to an order
_ORDERS, _REVENUE = ({"type": kind, "event": "order"} for kind in ("count", "sum"))
_METRICS = {
    "rate": {"type": "binary", "event": "order"},
    "count": _ORDERS,
    "revenue": _REVENUE,
    "ratio": {"type": "ratio", "numerator": _REVENUE, "denominator": _ORDERS},
}


def early_alarms(random: Generator, runs: int) -> Figure:
    """A/A tests of 8,000 visitors. Each metric of each run is a family of its own."""
    runs //= 8
    later = _MINUTES >= 120
    rows = []
    for (arrivals, split, rates, share), (speed, delay) in product(
        [
            ("steady", "50/50", _STEADY, 0.5),
            ("steady", "90/10", _STEADY, 0.1),
            ("a burst", "50/50", _BURST, 0.5),
            ("a burst", "90/10", _BURST, 0.1),
            ("a ramp", "95/5 to 50/50", _STEADY, np.where(later, 0.5, 0.05)),
            ("a ramp", "50/50 to 90/10", _STEADY, np.where(later, 0.1, 0.5)),
        ],
        _DELAYS.items(),
    ):
        alarmed = {metric: set() for metric in _METRICS}
        for _, metric, early in _looks(_Shop(random, runs, rates, share, delay, loss=0), list(_METRICS)):
            # A metric may have either direction, so a crossing either way is an alarm.
            alarmed[metric].update(_runs(early, numbers(early, "q_value") <= ALPHA))
        row = {"arrivals": arrivals, "split": split, "outcomes": speed}
        rows.append(row | {metric: len(own) / runs for metric, own in alarmed.items()})
    return Figure("False alarms of the early look", rows)


def early_harm(random: Generator, runs: int) -> Figure:
    """A conversion rate, with steady arrivals and an even split."""
    runs //= 20
    rows = []
    for loss, (speed, delay) in product((1, 0.5, 0.3), _DELAYS.items()):
        found = np.full(runs, np.inf)
        for minute, _, early in _looks(_Shop(random, runs, _STEADY, 0.5, delay, loss=loss), ["rate"]):
            harmed = _runs(early, numbers(early, "harm", False))
            found[harmed] = np.minimum(found[harmed], minute)
            if np.isfinite(found).all():
                break
        row: dict[str, str | float] = {"buyers lost": f"{loss:.0%}", "outcomes": speed}
        for share in (50, 90):
            minutes = np.percentile(found, share, method="inverted_cdf")
            shown = f"{minutes:.0f}" if np.isfinite(minutes) else f"over {len(_MINUTES)}"
            row[f"minutes to find {share}%"] = shown
        rows.append(row)
    return Figure("Minutes until harm is found", rows)


class _Shop:
    """A tenth of the visitors buy, on average twice, for skewed amounts. The variant loses some buyers.

    Attributes:
        n: The visitors, by run, arm and minute of arrival.
        sums: In the same shape, the sums of each visitor's figures so far, and of their products.
    """

    def __init__(
        self, random: Generator, runs: int, rates: Floats, share: Floats | float, delay: float, *, loss: float
    ) -> None:
        self.n = random.poisson([rates * (1 - share), rates * share], (runs, 2, len(rates)))
        buyers = random.binomial(self.n, [[0.1], [0.1 * (1 - loss)]])
        cell = np.repeat(np.arange(buyers.size), buyers.ravel())
        buyer = np.repeat(np.arange(len(cell)), random.geometric(0.5, len(cell)))
        wait = random.exponential(delay, len(buyer))
        order = np.lexsort([wait, buyer])
        order = order[wait[order] <= _COUNTED_AFTER]
        buyer, wait = buyer[order], wait[order]

        first = np.searchsorted(buyer, buyer)
        amount = random.lognormal(3, 1, len(buyer))
        count = np.arange(len(buyer)) - first + 1.0
        spent = amount.cumsum() - (amount.cumsum() - amount)[first]
        self._cell = cell[buyer]
        self._minute = self._cell % len(rates) + wait
        self._gains = {
            "bought": count == 1,
            "orders": np.ones(len(buyer)),
            "orders²": 2 * count - 1,
            "spent": amount,
            "spent²": amount * (2 * spent - amount),
            "spent orders": spent + amount * (count - 1),
        }
        self.sums = {name: np.zeros(self.n.shape) for name in self._gains}

    def advance(self, since: float, until: float) -> None:
        """Adds the orders of these minutes."""
        due = np.flatnonzero((since <= self._minute) & (self._minute < until))
        for name, gains in self._gains.items():
            np.add.at(self.sums[name].ravel(), self._cell[due], gains[due].astype(float))

    def moments(self, starts: Ints, end: int) -> dict[str, Moments]:
        """Each metric's, by run, arm and stratum. The strata begin at the minutes `starts`."""
        n = np.add.reduceat(self.n[..., :end], starts, axis=-1).astype(float)
        sums = {name: np.add.reduceat(own[..., :end], starts, axis=-1) for name, own in self.sums.items()}

        def of(total: str, squares: str) -> Moments:
            mean = sums[total] / np.maximum(n, 1)
            return Moments(n, mean, np.maximum(sums[squares] - n * mean**2, 0))

        count, revenue = of("orders", "orders²"), of("spent", "spent²")
        cross = sums["spent orders"] - n * count.mean * revenue.mean
        ratio = Moments(n, revenue.mean, revenue.m2, count.mean, count.m2, cross)
        return {"rate": of("bought", "bought"), "count": count, "revenue": revenue, "ratio": ratio}


def _looks(shop: _Shop, metrics: Sequence[str]) -> Iterator[tuple[int, str, pa.Table]]:
    """The minute, a metric, and the early rows of the runs that have some evidence on it."""
    families = {str(run): {"family": str(run)} for run in range(len(shop.n))}
    plan = plan_of(metrics={name: _METRICS[name] for name in metrics}, experiments=families)
    for minute in range(_LOOK_EVERY, len(_MINUTES) + 1, _LOOK_EVERY):
        shop.advance(minute - _LOOK_EVERY, minute)
        age = minute - _MINUTES[:minute]
        stratum = np.where(age < _COUNTED_AFTER, stratum_of(age * _MINUTE), -1)
        starts = np.flatnonzero(np.diff(stratum, prepend=-2))
        moments = shop.moments(starts, minute)
        rows = concat(_table(metric, moments[metric], stratum[starts]) for metric in metrics)
        is_pending = numbers(rows, "stratum") >= 0
        totals = select(rows, ~is_pending).drop_columns("stratum")
        with np.errstate(all="ignore"):
            looks = early_looks(plan, totals, select(rows, is_pending), as_of=START + minute * _MINUTE)
            # Families are judged one at a time, so leave out those that are far from an alarm.
            near = numbers(looks, "log_e_value") > 2
            for metric in metrics:
                if len(own := select(looks, near & Names.of(looks, "metric").equals(metric))):
                    yield minute, metric, judge_early(plan, own)


def _table(metric: str, moments: Moments, strata: Ints) -> pa.Table:
    run, arm, place = np.nonzero(moments.n)
    names = {
        "experiment": Names(run, list(map(str, range(len(moments.n))))),
        "variant": Names(arm, arm_names(2)),
        "metric": Names.repeat(metric, len(run)),
    }
    return table_of({**names, "stratum": strata[place], **moments[run, arm, place].columns()})


def _runs(early: pa.Table, chosen: np.ndarray) -> list[int]:
    return list(map(int, Names.of(early, "experiment")[chosen].counts()))
