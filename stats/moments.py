"""Counts, means and co-moments that merge without losing digits.

Merges follow Chan, Golub and LeVeque (1979). Every mean is taken relative to its group's first
value, so a constant metric has a variance of exactly 0 and a large offset costs no precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Floats, Ints
from .runs import Runs


@dataclass(frozen=True)
class Moments:
    """Parallel arrays, one element per group of visitors.

    `m2` is the sum of squared deviations from the mean. A ratio or CUPED metric also has a second
    variable x (the denominator or covariate), and `cross` is the sum of products of deviations.
    """

    n: Floats
    mean: Floats
    m2: Floats
    mean_x: Floats | None = None
    m2_x: Floats | None = None
    cross: Floats | None = None

    @classmethod
    def each(cls, values: ArrayLike, x: ArrayLike | None = None) -> Self:
        """One group for each visitor."""
        y = np.asarray(values, float)
        ones, zeros = np.ones_like(y), np.zeros_like(y)
        return cls(ones, y, zeros) if x is None else cls(ones, y, zeros, np.asarray(x, float), zeros, zeros)

    @classmethod
    def of(cls, values: Floats, x: Floats | None = None, *, group: Ints, groups: int) -> Self:
        """The moments of `values` in each of `groups` numbered groups; an empty one has n = 0."""
        n = np.bincount(group, minlength=groups).astype(float)

        def centre(variable: Floats) -> tuple[Floats, Floats]:
            origin = np.zeros(groups)
            origin[group] = variable
            offset = variable - origin[group]
            shift = np.bincount(group, offset, groups) / np.maximum(n, 1)
            return origin + shift, offset - shift[group]

        def total(products: Floats) -> Floats:
            return np.bincount(group, products, groups).astype(float, copy=False)

        mean, dy = centre(values)
        if x is None:
            return cls(n, mean, total(dy * dy))
        mean_x, dx = centre(x)
        return cls(n, mean, total(dy * dy), mean_x, total(dx * dx), total(dx * dy))

    def columns(self) -> dict[str, Floats]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def __getitem__(self, rows: NDArray | slice) -> Self:
        return type(self)(**{name: array[rows] for name, array in self.columns().items()})

    def merged(self, runs: Runs) -> Self:
        """One element for each run of non-empty groups."""
        n = runs.reduce(np.add, self.n)

        def centre(means: Floats) -> tuple[Floats, Floats]:
            offset = means - runs.spread(means[runs.starts])
            shift = runs.reduce(np.add, self.n * offset) / n
            return means[runs.starts] + shift, offset - runs.spread(shift)

        return self._combine(n, self.n, centre, lambda terms: runs.reduce(np.add, terms))

    def running(self, runs: Runs) -> Self:
        """For each non-empty group, its merge with all those before it in its run."""
        n = runs.accumulate(np.add, self.n)

        def centre(means: Floats) -> tuple[Floats, Floats]:
            origin = runs.spread(means[runs.starts])
            offset = means - origin
            shift = runs.accumulate(np.add, self.n * offset) / n
            before = np.roll(shift, 1)
            before[runs.starts] = 0
            return origin + shift, offset - before

        weight = self.n * (n - self.n) / n
        return self._combine(n, weight, centre, lambda terms: runs.accumulate(np.add, terms))

    def _combine(
        self,
        n: Floats,
        weight: Floats,
        centre: Callable[[Floats], tuple[Floats, Floats]],
        total: Callable[[Floats], Floats],
    ) -> Self:
        mean, dy = centre(self.mean)
        m2 = total(self.m2 + weight * dy * dy)
        if self.mean_x is None or self.m2_x is None or self.cross is None:
            return type(self)(n, mean, m2)
        mean_x, dx = centre(self.mean_x)
        m2_x, cross = total(self.m2_x + weight * dx * dx), total(self.cross + weight * dx * dy)
        return type(self)(n, mean, m2, mean_x, m2_x, cross)
