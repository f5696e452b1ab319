"""From two arms' moments to an effect and its variance: plain, ratio and CUPED."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .moments import Moments

# A residual variance below this share of the raw one is rounding, not signal.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Estimate:
    """Each arm's count, mean and variance per visitor; arm 0 is the control.

    `shared` is the variance of an error common to both means, which cancels in the effect. `errors` are
    the variances of the two means, where they do not follow from those of single visitors.

    >>> one = np.ones(1)
    >>> estimate = Estimate(100 * one, 5 * one, 2 * one, 100 * one, 5.5 * one, 2 * one)
    >>> estimate.effect, estimate.variance, estimate.information
    (array([0.5]), array([0.04]), array([50.]))
    """

    n0: Floats
    mean0: Floats
    var0: Floats
    n1: Floats
    mean1: Floats
    var1: Floats
    shared: Floats | float = 0.0
    errors: tuple[Floats, Floats] | None = None

    @property
    def effect(self) -> Floats:
        """The variant's mean less the control's."""
        return self.mean1 - self.mean0

    @cached_property
    def arm_variances(self) -> tuple[Floats, Floats]:
        """The variance of each mean. They add up to the plug-in or the pooled V, whichever is larger.

        With the plug-in variance alone, a small arm that has seen few conversions looks certain.
        What pooling adds goes to the arm of smaller variance, so neither share ever jumps.
        """
        if self.errors:
            return self.errors
        pooled = ((self.n0 - 1) * self.var0 + (self.n1 - 1) * self.var1) / (self.n0 + self.n1 - 2)
        own0, own1 = self.var0 / self.n0, self.var1 / self.n1
        excess = np.maximum(pooled / self.n0 + pooled / self.n1 - own0 - own1, 0)
        return own0 + excess * (self.var0 < self.var1), own1 + excess * (self.var0 >= self.var1)

    @property
    def variance(self) -> Floats:
        """V, the variance of the effect."""
        return self.arm_variances[0] + self.arm_variances[1]

    @property
    def information(self) -> Floats:
        """A visitor's variance over V: the number that turns a squared prior scale into k."""
        return (self.var0 + self.var1) / 2 / self.variance


def plain(control: Moments, variant: Moments) -> Estimate:
    """The difference of two means.

    Args:
        control, variant: Each arm's totals, of independent visitors. Their shapes must broadcast.

    Returns:
        An `Estimate` with the sample variances, which are NaN for an arm of one visitor.

    >>> control, variant = (Moments.each(values).so_far()[-1] for values in ([1, 2, 3], [2, 4, 6]))
    >>> plain(control, variant).effect.item()
    2.0
    """
    var0, var1 = control.m2 / (control.n - 1), variant.m2 / (variant.n - 1)
    return Estimate(control.n, control.mean, var0, variant.n, variant.mean, var1)


def ratio(control: Moments, variant: Moments) -> Estimate:
    """The difference of two ratios of means, by the delta method over visitors (Deng et al. 2018).

    It needs enough visitors with a denominator for that mean to be nearly normal, and clear of 0.

    Args:
        control, variant: Each arm's totals, with the denominator as the second variable.

    Returns:
        An `Estimate` whose means are Σy / Σx.

    Raises:
        ValueError: If there is no second variable.

    >>> control = Moments.each([10, 0, 50], x=[1, 0, 2]).so_far()[-1]
    >>> variant = Moments.each([30, 70, 0], x=[1, 3, 0]).so_far()[-1]
    >>> round(ratio(control, variant).effect.item(), 6)
    5.0
    """

    def arm(moments: Moments) -> tuple[Floats, Floats, Floats]:
        mean_x, _, _ = _second(moments)
        quotient = moments.mean / mean_x
        return moments.n, quotient, _residual_variance(moments, quotient) / mean_x**2

    return Estimate(*arm(control), *arm(variant))


def cuped(control: Moments, variant: Moments) -> Estimate:
    """The difference of two means, less what a pre-exposure covariate explains (Deng et al. 2013).

    Both arms share one slope, and both means are moved to the covariate's overall mean.

    Args:
        control, variant: Each arm's totals. The second variable is the covariate, which the arm
            must not be able to affect.

    Returns:
        An `Estimate` with the adjusted means and the residual variances.

    Raises:
        ValueError: If there is no second variable.

    >>> control = Moments.each([1, 2, 3], x=[1, 2, 3]).so_far()[-1]
    >>> variant = Moments.each([4, 5, 6], x=[3, 4, 5]).so_far()[-1]
    >>> cuped(control, variant).effect.item()
    1.0
    """
    (x0, m2_x0, cross0), (x1, m2_x1, cross1) = _second(control), _second(variant)
    n, spread = control.n + variant.n, m2_x0 + m2_x1
    slope = np.where(spread > 0, (cross0 + cross1) / np.where(spread > 0, spread, 1), 0.0)
    gap = np.where((control.n > 0) & (variant.n > 0), slope * (x1 - x0), 0.0)
    return Estimate(
        control.n,
        control.mean + gap * variant.n / n,
        _residual_variance(control, slope),
        variant.n,
        variant.mean - gap * control.n / n,
        _residual_variance(variant, slope),
        shared=slope**2 * spread / (n - 2) / n,
    )


class Difference(NamedTuple):
    """One effect less another, with the `variance` and `information` that `msprt` needs."""

    effect: Floats
    variance: Floats
    information: Floats


def difference(first: Estimate, second: Estimate) -> Difference:
    """How far the effect on one group of visitors is from that on another.

    Args:
        first, second: Estimates from groups that have no visitor in common.

    Returns:
        The first effect less the second. Their Vs add up, and a visitor's variance is the mean of
        the four arms'.

    >>> def arm(mean):
    ...     return Moments(np.array([101.0]), np.array([mean]), np.array([100.0]))
    >>> difference(plain(arm(1.0), arm(1.5)), plain(arm(2.0), arm(2.25))).effect
    array([0.25])
    """
    variance = first.variance + second.variance
    spread = (first.var0 + first.var1 + second.var0 + second.var1) / 4
    return Difference(first.effect - second.effect, variance, spread / variance)


def _second(moments: Moments) -> tuple[Floats, Floats, Floats]:
    if moments.mean_x is None or moments.m2_x is None or moments.cross is None:
        raise ValueError("these moments have no second variable")
    return moments.mean_x, moments.m2_x, moments.cross


def _residual_variance(moments: Moments, slope: Floats) -> Floats:
    """The sample variance of y - slope * x."""
    _, m2_x, cross = _second(moments)
    residual = moments.m2 - 2 * slope * cross + slope**2 * m2_x
    return np.where(residual < ROUNDING * moments.m2, 0.0, residual) / (moments.n - 1)
