"""Whether visitors who share a value, such as an account, share an arm more often than chance allows."""

from typing import NamedTuple

import numpy as np

from .arrays import Ints
from .runs import Runs

NEARLY_ALWAYS = 0.8  # of the way from chance to certainty
_WITNESSES = 5  # visitors of each value, so that one stray among hundreds does not count against it


class Agreement(NamedTuple):
    """Of the `values` that several visitors share. Each value weighs the same, however many have it."""

    values: int
    visitors: int
    observed: float  # the chance that two visitors with one value are in one arm
    by_chance: float
    log_evidence: float  # a likelihood ratio against visitors who are assigned one by one

    @property
    def kappa(self) -> float:
        """0 for chance, and 1 if a value always settles the arm."""
        return (self.observed - self.by_chance) / (1 - self.by_chance) if self.by_chance < 1 else 0.0


def agreement(values: Runs, arm: Ints) -> Agreement:
    """Measures it for visitors who are sorted by value, and within a value in no order of their arms.

    >>> found = agreement(Runs.of(np.array([1, 1, 2, 2, 3, 3])), np.array([0, 0, 1, 1, 0, 1]))
    >>> found.values, round(found.observed, 2), found.by_chance
    (3, 0.67, 0.5)
    """
    shares = np.bincount(arm) / len(arm)
    size, shared = values.lengths, values.lengths > 1
    if not shared.any():
        return Agreement(0, 0, 0.0, 1.0, 0.0)
    cells, counts = np.unique(values.numbers * len(shares) + arm, return_counts=True)
    agreeing = np.bincount(cells // len(shares), counts * (counts - 1))[shared]
    observed = np.mean(agreeing / (size * (size - 1))[shared])

    witness = np.arange(len(arm)) - values.spread(values.starts) < _WITNESSES
    split = values.reduce(np.logical_or, witness & (arm != values.spread(arm[values.starts])))[shared]
    unanimous = np.sum(shares ** np.arange(_WITNESSES + 1)[:, None], axis=1)
    chance = unanimous[np.minimum(size[shared], _WITNESSES)]
    ratios = np.where(split, 1 - NEARLY_ALWAYS, 1 + NEARLY_ALWAYS * (1 / chance - 1))
    return Agreement(
        values=len(agreeing),
        visitors=int(size[shared].sum()),
        observed=float(observed),
        by_chance=float(unanimous[2]),
        log_evidence=float(np.log(ratios).sum()),
    )
