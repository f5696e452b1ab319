"""Compares only visitors of the same window, for a split that changes.

Each window is a stratum, with Cochran's weight w = n0 n1 / (n0 + n1). Everything that is needed
of the windows adds up, so a job keeps a constant number of sums.
"""

from collections.abc import Mapping

import numpy as np

from .arrays import Floats
from .moments import Moments, is_column


def stratified(control: Moments, variant: Moments) -> tuple[Moments, Moments]:
    """Moments that stand in for each arm's running totals in `estimates`.

    It assumes that the shares hold still within a window, and that they depend at most on the
    outcomes of earlier windows.

    Args:
        control, variant: Each window's own moments, with the windows along the last axis.

    Returns:
        The control's and the variant's, after each window. With u = w² / n, an arm's mean is
        Σ w m / Σ w, its count (Σ w)² / Σ u and its variance Σ u s² / Σ u. Until a window has both
        arms, the count is 0 and the mean NaN.

    Both arms convert 10% and then 20%, while the variant's share rises from a tenth to a half:

    >>> def arm(n, rate):
    ...     n, rate = np.array(n, float), np.array(rate)
    ...     return Moments(n, rate, n * rate * (1 - rate))
    >>> control, variant = stratified(arm([900, 500], [0.1, 0.2]), arm([100, 500], [0.1, 0.2]))
    >>> control.mean.round(4), variant.mean.round(4)
    (array([0.1   , 0.1735]), array([0.1   , 0.1735]))
    """
    return stand_ins({name: np.cumsum(term, axis=-1) for name, term in terms(control, variant).items()})


def terms(control: Moments, variant: Moments) -> dict[str, Floats]:
    """What each window adds to the sums that `stand_ins` takes.

    Args:
        control, variant: Each window's own moments. An arm of one visitor takes the variance of
            both arms together. Where `m2` is NaN, the arm's other windows give its variance.

    Returns:
        Named arrays, which are 0 for a window that lacks an arm.

    >>> terms(Moments.each([1.0]), Moments.each([3.0]))["weight"]
    array([0.5])
    """
    both = (control.n > 0) & (variant.n > 0)
    together = control.plus(variant).columns()
    means = [name for name in together if name.startswith("mean")]
    spreads = [name for name in together if name.startswith(("m2", "cross"))]
    with np.errstate(invalid="ignore", divide="ignore"):
        weight = control.n * variant.n / together["n"]
        found = {"weight": weight}
        for number, arm in enumerate((control, variant)):
            own, u, alone = arm.columns(), weight**2 / arm.n, arm.n <= 1
            variances = {
                name: np.where(alone, together[name] / (together["n"] - 1), own[name] / (arm.n - 1))
                for name in spreads
            }
            known = ~np.isnan(variances["m2"])
            found |= {f"u{number}": u, f"known{number}": np.where(known, u, 0)}
            found |= {f"{name}{number}": weight * own[name] for name in means}
            found |= {f"{name}{number}": np.where(known, u * s2, 0) for name, s2 in variances.items()}
    return {name: np.where(both, term, 0.0) for name, term in found.items()}


def stand_ins(sums: Mapping[str, Floats]) -> tuple[Moments, Moments]:
    """The moments that `stratified` describes, from `terms` summed over windows.

    >>> control, variant = stand_ins(terms(Moments.each([1.0]), Moments.each([3.0])))
    >>> variant.n, variant.mean
    (array([1.]), array([3.]))
    """
    weight = sums["weight"]

    def arm(number: int) -> Moments:
        n = np.where(weight > 0, weight**2 / sums[f"u{number}"], 0.0)
        # Rounding must not take a whole count below `min_visitors`.
        n = np.where(np.abs(n - np.rint(n)) < 1e-12 * n, np.rint(n), n)
        own = {
            key[:-1]: total for key, total in sums.items() if key[-1] == str(number) and is_column(key[:-1])
        }
        spread = (n - 1) / sums[f"known{number}"]
        scaled = {name: it / weight if name.startswith("mean") else it * spread for name, it in own.items()}
        return Moments.named({"n": n, **scaled})

    with np.errstate(invalid="ignore", divide="ignore"):
        return arm(0), arm(1)
