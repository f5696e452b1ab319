"""Splits that change: what pooling does, what is detected, and what Cochran's weights mend and cost."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from ...stats import changes
from ...stats.arrays import Floats, Ints
from .figure import Figure
from .job import Rows, ever, plan_of, results
from .paths import conversions

_LOOKS = 336
_BLOCK = 50  # runs at a time, to stay in the processor's cache
_TIME = np.linspace(0, 1, _LOOKS)
_LATE = _TIME > 0.5


def _two_arms(share: Floats) -> Floats:
    return np.column_stack([1 - share, share])


def _arrivals(random: Generator, runs: int, shares: Floats, per_window: float) -> Iterator[Ints]:
    """Blocks by run, window and arm."""
    for done in range(0, runs, _BLOCK):
        yield random.poisson(per_window * shares, (min(_BLOCK, runs - done), *shares.shape))


def _verdicts(rows: Rows) -> float:
    return ever(rows.decided("better", "worse"))


def changing_splits(random: Generator, runs: int) -> Figure:
    """A/A tests of the last arm against the first, while conversion rises."""
    runs //= 4
    step, slope = np.where(_LATE, 0.13, 0.1), 0.1 + 0.03 * _TIME
    up = _two_arms(np.where(_LATE, 0.5, 0.1))
    rows = []
    for name, shares, rate, per_window in [
        ("ramp up, 10% to 50%", up, step, 200),
        ("ramp up, 10% to 50%", up, np.where(_LATE, 0.3, 0.1), 10),
        ("ramp down, 50% to 10%", up[::-1], step, 200),
        ("small step, 45% to 55%", _two_arms(np.where(_LATE, 0.55, 0.45)), step, 200),
        ("gradual drift, 30% to 70%", _two_arms(0.3 + 0.4 * _TIME), slope, 200),
        ("a late arm", np.where(_LATE[:, None], 1 / 3, [0.5, 0.5, 0]), step, 200),
    ]:
        size = per_window * _LOOKS // 4
        arrivals = random.poisson(per_window * shares, (runs, *shares.shape))
        arms = [conversions(random, own, rate) for own in np.moveaxis(arrivals, 2, 0)]
        undeclared = results(plan_of(), arms, test_split=True)
        found = {
            "flagged": ever(undeclared["split_changed"]),
            "pooled": ever(undeclared["significant"]),
            "undeclared": _verdicts(undeclared),
            "declared": _verdicts(results(plan_of(split="changing"), arms)),
            "undeclared, planned": _verdicts(results(plan_of(planned_visitors=size), arms, test_split=True)),
            "declared, planned": _verdicts(results(plan_of(split="changing", planned_visitors=size), arms)),
        }
        row = {"split": name, "conversion": f"10% to {rate[-1]:.0%}", "visitors a window": per_window}
        rows.append(row | found)
    return Figure("False verdicts when the split changes", rows)


def steady_splits(random: Generator, runs: int) -> Figure:
    rows = []
    for split in ([50, 50], [98, 2], [40, 30, 20, 10]):
        row = {"split": "/".join(map(str, split))}
        for per_window in (0.5, 10, 5000):
            blocks = _arrivals(random, runs, np.tile(split, (_LOOKS, 1)) / 100, per_window)
            flagged = sum(changes.detect(block.cumsum(axis=1)).changed[:, -1].sum() for block in blocks)
            row[f"{per_window:,} a window"] = f"{flagged / runs:.2%}"
        rows.append(row)
    return Figure("Steady splits that are flagged", rows)


def weighing_cost(random: Generator, runs: int) -> Figure:
    """A steady, even split, with an effect on 10% conversion that is found about half of the time."""
    rows = []
    for per_window, rate in [(200, 0.107), (10, 0.133)]:
        arrivals = random.poisson(per_window / 2, (runs, _LOOKS, 2))
        arms = conversions(random, arrivals[..., 0], 0.1), conversions(random, arrivals[..., 1], rate)
        pooled, weighed = (_verdicts(results(plan_of(split=split), arms)) for split in (None, "changing"))
        rows.append({"visitors a window": per_window, "pooled": pooled, "declared": weighed})
    return Figure("Power when a steady split is declared to change", rows)
