"""Sums and running totals within runs of adjacent rows, so that no series can disturb another."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .arrays import Ints

_SHORT = 8  # rows in a run, up to which `np.repeat` is slower than a lookup


@dataclass(frozen=True)
class Runs:
    """A division of `size` rows into runs that begin at `starts`.

    >>> runs = Runs.of(np.array([7, 7, 7, 2, 2]))
    >>> runs.reduce(np.add, np.arange(5)), runs.accumulate(np.add, np.arange(5))
    (array([3, 7]), array([0, 1, 3, 3, 7]))
    """

    starts: Ints
    size: int

    @classmethod
    def of(cls, key: NDArray) -> Self:
        """The runs of equal values in `key`."""
        begins = np.ones(len(key), bool)
        np.not_equal(key[1:], key[:-1], out=begins[1:])
        return cls(np.flatnonzero(begins), len(key))

    @classmethod
    def even(cls, count: int, length: int) -> Self:
        """`count` runs of one `length`: the rows of a rectangle, laid end to end."""
        return cls(np.arange(count) * length, count * length)

    @cached_property
    def lengths(self) -> Ints:
        """The number of rows in each run."""
        return np.diff(self.starts, append=self.size)

    @cached_property
    def numbers(self) -> Ints:
        """The number of each row's run."""
        return np.cumsum(np.bincount(self.starts[1:], minlength=self.size)[: self.size])

    @property
    def lasts(self) -> Ints:
        """Each run's last row."""
        return self.starts + self.lengths - 1

    def spread(self, per_run: NDArray) -> NDArray:
        """Each run's value, repeated for each of its rows."""
        if self.size > _SHORT * len(self.starts):
            return np.repeat(per_run, self.lengths)
        return np.take(per_run, self.numbers)

    def reduce(self, ufunc: np.ufunc, values: NDArray) -> NDArray:
        """`ufunc.reduce` of each run's `values`."""
        if len(self.starts) == self.size and ufunc in (np.minimum, np.maximum, np.fmax):
            return values.copy()
        return ufunc.reduceat(values, self.starts)

    def accumulate(self, ufunc: np.ufunc, values: NDArray) -> NDArray:
        """`ufunc.accumulate`, started afresh in each run."""
        if self._even:
            return ufunc.accumulate(values.reshape(len(self.starts), -1), axis=1).ravel()
        out = np.empty_like(values)
        for rows, real in self._blocks:
            out[rows[real]] = ufunc.accumulate(values[rows], axis=1)[real]
        return out

    def products(self, values: NDArray) -> NDArray:
        """For each run, the sums of products of every two columns of `values`, as a matrix."""
        out = np.empty((len(self.starts), values.shape[1], values.shape[1]))
        for rows, real in self._blocks:
            block = values.take(rows, axis=0)
            block[~real] = 0
            out[self.numbers[rows[:, 0]]] = block.transpose(0, 2, 1) @ block
        return out

    @cached_property
    def _even(self) -> bool:
        return self.size > 0 and bool((self.lengths == self.lengths[0]).all())

    @cached_property
    def _blocks(self) -> list[tuple[Ints, NDArray[np.bool_]]]:
        return list(self._pad())

    def _pad(self) -> Iterator[tuple[Ints, NDArray[np.bool_]]]:
        # Runs of like length share one rectangle, so padding at most doubles the work.
        _, magnitude = np.frexp(self.lengths)
        for value in np.unique(magnitude):
            chosen = magnitude == value
            lengths = self.lengths[chosen, None]
            steps = np.arange(lengths.max())
            yield self.starts[chosen, None] + np.minimum(steps, lengths - 1), steps < lengths


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `range(start, start + length)` for each pair.

    >>> ranges(np.array([10, 3]), np.array([2, 3]))
    array([10, 11,  3,  4,  5])
    """
    offsets = np.cumsum(lengths) - lengths
    return np.repeat(starts - offsets, lengths) + np.arange(lengths.sum())


def sort_order(keys: NDArray[np.integer]) -> Ints:
    """A stable `argsort`, by way of the much faster plain sort: each key takes its row's number along.

    >>> sort_order(np.array([5, 1, 5, 0]))
    array([3, 1, 0, 2])
    """
    return _sort(keys)[0]


def in_order(keys: NDArray[np.integer]) -> tuple[Ints, NDArray]:
    """`sort_order`, and the keys in that order. Hashes are then gathered once and not twice.

    >>> in_order(np.array([5, 1, 5, 0]))
    (array([3, 1, 0, 2]), array([0, 1, 5, 5]))
    """
    order, ordered = _sort(keys)
    return order, keys[order] if ordered is None else ordered


def _sort(keys: NDArray[np.integer]) -> tuple[Ints, NDArray | None]:
    """Also gives the sorted keys, if they were too wide to be sorted whole and so had to be checked."""
    if not len(keys):
        return np.empty(0, np.int64), None
    low, row_bits = keys.min(), len(keys).bit_length()
    lost_bits = max(0, (int(keys.max()) - int(low)).bit_length() + row_bits - 64)
    packed = keys.astype(np.uint64) - low.astype(np.uint64)
    packed >>= np.uint64(lost_bits)
    packed <<= np.uint64(row_bits)
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= np.uint64((1 << row_bits) - 1)
    order = packed.view(np.int64)
    ordered = None
    if lost_bits and ((ordered := keys[order])[1:] < ordered[:-1]).any():
        mended = np.argsort(ordered, kind="stable")
        return order[mended], ordered[mended]
    return order, ordered
