"""Simulated visitors with awkward values: skewed, tied, or alike within an account.

Each function takes a `boost` for each visitor, which is 1 in the control and 1 + the lift in the variant.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ...stats.arrays import Floats, Ints


@dataclass(frozen=True)
class Events:
    """`age` is the time since the visitor's exposure, in conversion windows."""

    visitor: Ints
    age: Floats
    value: Floats


@dataclass(frozen=True)
class Sample:
    """The `cells` of each visitor's exposure row, and any outcomes."""

    size: int
    cells: dict[str, NDArray] = field(default_factory=dict)
    events: Events | None = None

    @property
    def values(self) -> Floats:
        """Those of the events, or else the column `y`."""
        return self.events.value if self.events else self.cells["y"]


def revenue(random: Generator, boost: Floats) -> Sample:
    """A fifth buy, for a lognormal amount with sigma 1.5."""
    buys = random.random(len(boost)) < 0.2
    return Sample(len(boost), {"y": buys * random.lognormal(3, 1.5, len(boost)) * boost})


def counts(random: Generator, boost: Floats) -> Sample:
    """Geometric, with a mean of 2."""
    return Sample(len(boost), {"y": random.poisson(random.exponential(2 * boost)).astype(float)})


def habits(random: Generator, boost: Floats) -> Sample:
    """Skewed revenue, with ten covariates: `x0` is a noisy, skewed sign of it, and the rest are idle."""
    size = len(boost)
    habit = random.lognormal(0, 1, size)
    cells = {f"x{number}": random.exponential(1, size) for number in range(1, 10)}
    cells["x0"] = habit * random.gamma(8, 1 / 8, size)
    return Sample(len(boost), cells | {"y": random.poisson(habit * boost) * random.gamma(4, 5, size)})


def regulars(random: Generator, boost: Floats) -> Sample:
    """Conversion of about 20%, with the same covariates."""
    cells = habits(random, boost).cells
    chance = 0.3 * np.minimum(cells["x0"] / 1.7, 1) ** 0.7 * boost
    return Sample(len(boost), cells | {"y": (random.random(len(boost)) < chance).astype(float)})


def orders(random: Generator, boost: Floats) -> Sample:
    """Orders in the conversion window and in as long before it. A visitor's rate and basket persist."""
    visitor = np.repeat(np.arange(len(boost)), random.poisson(random.gamma(1, 1.2, len(boost))))
    age = random.uniform(-1, 1, len(visitor))
    value = random.lognormal(3, 0.7, len(boost))[visitor] * random.lognormal(0, 0.5, len(visitor))
    return Sample(len(boost), events=Events(visitor, age, value * np.where(age < 0, 1, boost[visitor])))


def visits(random: Generator, boost: Floats) -> Sample:
    """Events that come more often in the variant, with skewed values."""
    visitor = np.repeat(np.arange(len(boost)), random.poisson(random.exponential(0.7 * boost)))
    value = random.lognormal(3, 1, len(visitor))
    return Sample(len(boost), events=Events(visitor, random.random(len(visitor)), value))


def load_times(random: Generator, boost: Floats) -> Sample:
    """Two pages a visitor on average, with lognormal times that are alike for one visitor."""
    visitor = np.repeat(np.arange(len(boost)), random.geometric(0.5, len(boost)))
    device = random.lognormal(6, 0.5, len(boost)) * boost
    value = device[visitor] * random.lognormal(0, 0.4, len(visitor))
    return Sample(len(boost), events=Events(visitor, random.random(len(visitor)), value))


def two_humps(random: Generator, boost: Floats) -> Sample:
    """10.5% of the times are ten times as long as the rest, so the 90th percentile is beside the gap."""
    slow = random.random(len(boost)) < 0.105
    return Sample(len(boost), {"y": np.where(slow, 1000, 100) * random.lognormal(0, 0.1, len(boost)) * boost})


def prices(random: Generator, boost: Floats) -> Sample:
    """Three prices. 51% of the control pay the lowest, so a sample's median is either of two."""
    dearer = (random.random(len(boost))[:, None] < np.outer(boost, [0.49, 0.1])).sum(axis=1)
    return Sample(len(boost), {"y": np.array([9.99, 19.99, 49.0])[dearer]})
