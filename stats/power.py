"""How many visitors a test needs. Arms are equal, and `effect` is in a visitor's standard deviations."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from . import msprt

_PATHS = 20_000
_MOST_LOOKS = 400


def fixed_size(effect: float, *, power: float, alpha: float) -> int:
    """Visitors per arm for a two-sided z-test that is looked at once."""
    return math.ceil(2 * ((ndtri(1 - alpha / 2) + ndtri(power)) / effect) ** 2)


def sequential_size(
    effect: float, *, power: float, alpha: float, scales: Sequence[float], per_look: float, minimum: int = 0
) -> int:
    """Visitors per arm by which the mSPRT has found the effect with probability `power`.

    There is a look after every `per_look` visitors per arm, from `minimum` on. The figure is a
    quantile of 20,000 seeded normal paths. Looks are thinned to 400, which errs on the large side.
    """
    reach = max(fixed_size(effect, power=power, alpha=alpha), minimum, per_look)
    while True:
        reach *= 2
        step = per_look * math.ceil(reach / per_look / _MOST_LOOKS)
        n = step * np.arange(1, math.ceil(reach / step) + 1)
        bounds = np.sqrt(2 * n * msprt.critical_z2(alpha, n / 2, scales))
        random, total, found = np.random.default_rng(0), np.zeros(_PATHS), np.zeros(_PATHS, bool)
        for visitors, bound in zip(n.tolist(), bounds.tolist(), strict=True):
            total += random.normal(step * abs(effect), math.sqrt(2 * step), _PATHS)
            found |= (total >= bound) & (visitors >= minimum)
            if found.mean() >= power:
                return math.ceil(visitors)
