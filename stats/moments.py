"""Counts, means and co-moments that merge without losing digits.

Merges follow Chan, Golub and LeVeque (1979). Every mean is taken relative to one of its group's
values, so a constant metric has a variance of exactly 0 and a large offset costs no precision.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Floats, Ints
from .runs import Runs, sort_order

_FIELDS = ("n", "mean", "m2", "mean_x", "m2_x", "cross")
_FEW = 3  # variables, beyond which matrices multiply faster than their pairs
_FURTHER = re.compile(r"mean_\d+|cross_\d+_\d+|sum_\w+")


@dataclass(frozen=True)
class Moments:
    """Parallel arrays, one element per group of visitors. Indexing picks groups, as in NumPy.

    Attributes:
        n, mean: The group's count and mean. An empty group has 0 in every field.
        m2: The sum of squared deviations from the mean.
        mean_x, m2_x: The same of a second variable x, if there is one: a denominator or covariate.
        cross: The sum of products of the two variables' deviations.
        further: The means and co-moments of any more variables, by `mean_name` and `comoment_name`.
            A name that begins with `sum_` is a plain sum, which merges by adding.

    >>> Moments.of(np.array([1.0, 3.0, 7.0]), group=np.array([0, 0, 1]), groups=2)[0].m2.item()
    2.0
    """

    n: Floats
    mean: Floats
    m2: Floats
    mean_x: Floats | None = None
    m2_x: Floats | None = None
    cross: Floats | None = None
    further: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def named(cls, columns: Mapping[str, Floats]) -> Self:
        """The moments whose `columns` these are."""
        further = {name: array for name, array in columns.items() if name not in _FIELDS}
        return cls(**{name: columns[name] for name in _FIELDS if name in columns}, further=further)

    @classmethod
    def each(cls, values: ArrayLike, x: ArrayLike | None = None) -> Self:
        """One group for each visitor, from their `values` and perhaps their second variable `x`."""
        y = np.asarray(values, float)
        ones, zeros = np.ones_like(y), np.zeros_like(y)
        return cls(ones, y, zeros) if x is None else cls(ones, y, zeros, np.asarray(x, float), zeros, zeros)

    @classmethod
    def of(cls, values: Floats, x: Floats | None = None, *, group: Ints, groups: int) -> Self:
        """The moments of visitors' `values`, and of `x`, where `group` numbers each one's of `groups`."""
        return cls.of_variables([values] if x is None else [values, x], group=group, groups=groups)

    @classmethod
    def of_variables(cls, variables: Sequence[Floats], *, group: Ints, groups: int) -> Self:
        """As `of`, for any number of variables. With none, the visitors are only counted."""
        n = np.bincount(group, minlength=groups).astype(float)

        def centre(variable: Floats) -> tuple[Floats, Floats]:
            origin = np.zeros(groups)
            origin[group] = variable
            offset = variable - origin[group]
            shift = np.bincount(group, offset, groups) / np.maximum(n, 1)
            return origin + shift, offset - shift[group]

        columns = {"n": n, "mean": np.zeros(groups), "m2": np.zeros(groups)}
        deviations = []
        for number, variable in enumerate(variables):
            columns[mean_name(number)], deviation = centre(variable)
            deviations.append(deviation)
        if len(variables) <= _FEW:
            for i, j in _pairs(len(variables)):
                products = np.bincount(group, deviations[j] * deviations[i], groups)
                columns[comoment_name(i, j)] = products.astype(float, copy=False)
            return cls.named(columns)
        order = sort_order(group)
        matrices = np.zeros((len(variables), len(variables), groups))
        by_group = Runs.of(group[order]).products(np.stack(deviations, axis=1).take(order, axis=0))
        matrices[..., n > 0] = by_group.transpose(1, 2, 0)
        columns |= {comoment_name(i, j): matrices[i, j] for i, j in _pairs(len(variables))}
        return cls.named(columns)

    @classmethod
    def joined(cls, parts: Sequence[Self], axis: int = 0) -> Self:
        """The groups of all `parts`, end to end along `axis`."""
        columns = [part.columns() for part in parts]
        return cls.named({name: np.concatenate([own[name] for own in columns], axis) for name in columns[0]})

    def columns(self) -> dict[str, Floats]:
        """The arrays that are present, by name."""
        own = {name: array for name in _FIELDS if (array := getattr(self, name)) is not None}
        return own | dict(self.further)

    @property
    def variables(self) -> int:
        """How many variables there are."""
        return sum(name.startswith("mean") for name in self.columns())

    def pick(self, variables: Sequence[int]) -> Self:
        """The moments of these variables, in this order, with the sums."""
        own = self.columns()
        picked = {"n": self.n} | {mean_name(at): own[mean_name(old)] for at, old in enumerate(variables)}
        for i, j in _pairs(len(variables)):
            picked[comoment_name(i, j)] = own[comoment_name(variables[i], variables[j])]
        return self.named(picked | {name: own[name] for name in own if name.startswith("sum_")})

    def means(self) -> Floats:
        """The means, with the variables along a last axis."""
        own = self.columns()
        return np.stack([own[mean_name(number)] for number in range(self.variables)], axis=-1)

    def comoments(self) -> Floats:
        """The sums of products of deviations, as a matrix along two last axes."""
        own, numbers = self.columns(), range(self.variables)
        flat = np.stack([own[comoment_name(i, j)] for i in numbers for j in numbers], axis=-1)
        return flat.reshape(*flat.shape[:-1], len(numbers), len(numbers))

    def map(self, function: Callable[[Floats], Floats]) -> Self:
        """The result of rearranging each array with `function`."""
        return self.named({name: function(array) for name, array in self.columns().items()})

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda array: array[rows])

    def plus(self, other: Self) -> Self:
        """Each group merged with its counterpart in `other`. Either may be empty.

        >>> Moments.each([1.0]).plus(Moments.each([3.0])).m2
        array([2.])
        """
        n = self.n + other.n
        part = other.n / _divisor(n)
        weight = self.n * part
        ours, theirs = self.columns(), other.columns()
        means = [mean_name(number) for number in range(self.variables)]
        gaps = [theirs[name] - ours[name] for name in means]
        merged = {name: ours[name] + theirs[name] for name in ours}
        merged |= {name: ours[name] + part * gap for name, gap in zip(means, gaps, strict=True)}
        for i, j in _pairs(len(means)):
            merged[comoment_name(i, j)] += weight * gaps[j] * gaps[i]
        return self.named(merged)

    def pooled(self, *, group: Ints, groups: int) -> Self:
        """These groups merged into `groups` larger ones, which `group` numbers. Any may be empty.

        >>> Moments.each([1.0, 7.0, 3.0]).pooled(group=np.array([0, 1, 0]), groups=2).mean
        array([2., 7.])
        """
        n = np.bincount(group, self.n, groups).astype(float, copy=False)
        filled = slice(None) if self.n.all() else self.n > 0

        def centre(means: Floats) -> tuple[Floats, Floats]:
            origin = np.zeros(groups)
            origin[group[filled]] = means[filled]
            offset = means - origin[group]
            shift = np.bincount(group, self.n * offset, groups) / _divisor(n)
            return origin + shift, offset - shift[group]

        return self._combine(
            n, self.n, centre, lambda terms: np.bincount(group, terms, groups).astype(float, copy=False)
        )

    def merged(self, runs: Runs) -> Self:
        """One element for each of the `runs` of non-empty groups."""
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

    def so_far(self, axis: int = -1) -> Self:
        """For each group, its merge with all those before it along `axis`. Any may be empty.

        >>> Moments.each([1.0, 3.0, 8.0]).so_far().mean
        array([1., 2., 4.])
        """
        n = np.cumsum(self.n, axis)
        first, begun, divisor = np.argmax(self.n > 0, axis, keepdims=True), n > 0, _divisor(n)

        def centre(means: Floats) -> tuple[Floats, Floats]:
            origin = np.take_along_axis(means, first, axis)
            offset = means - origin
            shift = np.cumsum(self.n * offset, axis) / divisor
            before = np.roll(shift, 1, axis)
            np.moveaxis(before, axis, 0)[0] = 0
            return np.where(begun, origin + shift, 0.0), offset - before

        weight = self.n * (n - self.n) / divisor
        return self._combine(n, weight, centre, lambda terms: np.cumsum(terms, axis))

    def others(self) -> Self:
        """For each group, the merge of all the other groups along the first axis.

        Nothing is subtracted, so an outlier in one group costs the rest no digits.

        >>> Moments.each([1.0, 3.0, 1e30]).others().mean[2].item()
        2.0
        """
        nobody = self[:1].map(np.zeros_like)
        before = self.joined([nobody, self[:-1]]).so_far(0)
        after = self.joined([nobody, self[:0:-1]]).so_far(0)[::-1]
        return before.plus(after)

    def _combine(
        self,
        n: NDArray,
        weight: Floats,
        centre: Callable[[Floats], tuple[Floats, Floats]],
        total: Callable[[Floats], NDArray],
    ) -> Self:
        own, merged, deviations = self.columns(), {"n": n}, []
        for number in range(self.variables):
            merged[mean_name(number)], deviation = centre(own[mean_name(number)])
            deviations.append(deviation)
        for i, j in _pairs(len(deviations)):
            name = comoment_name(i, j)
            merged[name] = total(own[name] + weight * deviations[j] * deviations[i])
        return self.named(merged | {name: total(own[name]) for name in own if name.startswith("sum_")})


def mean_name(variable: int) -> str:
    """The column of a variable's mean. Saved state has these names.

    >>> [mean_name(variable) for variable in range(3)]
    ['mean', 'mean_x', 'mean_2']
    """
    return ("mean", "mean_x")[variable] if variable < 2 else f"mean_{variable}"


def comoment_name(i: int, j: int) -> str:
    """The column of the sum of products of two variables' deviations.

    >>> [comoment_name(variable, 0) for variable in range(3)]
    ['m2', 'cross', 'cross_0_2']
    """
    return ("m2", "cross", "m2_x")[i + j] if max(i, j) < 2 else f"cross_{min(i, j)}_{max(i, j)}"


def column_names(variables: int) -> list[str]:
    """The columns of the moments of that many variables.

    >>> column_names(1)
    ['n', 'mean', 'm2']
    """
    return ["n", *map(mean_name, range(variables)), *(comoment_name(*pair) for pair in _pairs(variables))]


def is_column(name: str) -> bool:
    """Whether `Moments.columns` can have that name.

    >>> is_column("m2"), is_column("window")
    (True, False)
    """
    return name in _FIELDS or bool(_FURTHER.fullmatch(name))


def _pairs(variables: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(variables), 2))


def _divisor(n: NDArray) -> Floats:
    return np.where(n > 0, n, 1.0)
