from numpy.random import Generator

from ....pipeline.study.paths import by_run, sales
from ....stats.arrays import Ints
from ....stats.moments import Moments


def running(cells: Moments, runs: int) -> Moments:
    """From each look's own moments, flat, to the totals so far."""
    return by_run(cells, runs).so_far()


def purchases(random: Generator, arrivals: Ints, rate: float, *, skewed: bool) -> Moments:
    """The totals so far of `sales`."""
    return sales(random, arrivals, rate, skewed=skewed).so_far()
