"""One look at one comparison, worked out from the visitors themselves by the formulas of the manual."""

import math
from collections import defaultdict
from decimal import ROUND_CEILING, Context
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr


class Observation(NamedTuple):
    stratum: object
    cluster: str
    values: list  # one, or a ratio's two, or all that a quantile takes
    covariates: list


class Arm(NamedTuple):
    n: float
    mean: np.ndarray  # of the values, and then the covariates
    covariance: np.ndarray


class Look(NamedTuple):
    """`v` is NaN at a skipped look."""

    mean0: float = math.nan
    mean1: float = math.nan
    v: float = math.nan
    v0: float = math.nan  # the control's share of v
    spread: float = math.nan  # a visitor's variance
    shared: float = 0  # the variance of an error that both means have
    size: float = 0  # the harmonic mean of the arms' counts
    scales: tuple = ()
    planned: float | None = None

    @property
    def effect(self):
        return self.mean1 - self.mean0

    @property
    def tested(self):
        return self.v > 0

    def ratio(self, z2=None):
        """Λ, held under the largest float."""
        z2 = self.effect**2 / self.v if z2 is None else z2
        ks = [d * d * self.spread / self.v for d in self.scales]
        return sum(math.exp(min(k * z2 / (2 * (1 + k)), 700)) / math.sqrt(1 + k) for k in ks) / len(ks)

    def p(self, z2=None):
        z2 = self.effect**2 / self.v if z2 is None else z2
        if not self.planned:
            return 1 / self.ratio(z2)
        t = self.size / self.planned
        x = min(math.sqrt(z2 * min(t, 1 / t)), 12.5)
        return min(10 / self.ratio(z2), (6 * ndtr(-x) - 2 * math.exp(4 * x * x) * ndtr(-3 * x)) / 0.9)

    def critical(self, level):
        return brentq(lambda z2: self.p(z2) - level, 0, 1e5, xtol=1e-13)

    def interval(self, level):
        half = math.sqrt(self.v * self.critical(level))
        return self.effect - half, self.effect + half

    def lifts(self, level):
        """The roots L of (effect - L |mean0|)² = z² Var(effect - L |mean0|); None if they bound nothing."""
        z2, size, sign = self.critical(level), abs(self.mean0), np.sign(self.mean0)
        gap = np.array([size**2, -2 * self.effect * size, self.effect**2])
        quadratic = gap - z2 * np.array([self.v0 + self.shared, 2 * sign * self.v0, self.v])
        return tuple(sorted(np.roots(quadratic).real)) if quadratic[0] > 0 else None


def covariance(rows):
    return np.atleast_2d(np.cov(rows.T)) if len(rows) > 1 else np.full((rows.shape[1],) * 2, np.nan)


def arms(control, variant):
    """The two arms, with Cochran's weights over the strata that have both. None if no stratum has."""
    strata = defaultdict(lambda: ([], []))
    for side, observations in enumerate([control, variant]):
        for each in observations:
            strata[each.stratum][side].append([*each.values, *each.covariates])
    sums = [[0, 0, 0, 0], [0, 0, 0, 0]]
    for pair in strata.values():
        if all(pair):
            pair = [np.array(own, float) for own in pair]
            w = len(pair[0]) * len(pair[1]) / (len(pair[0]) + len(pair[1]))
            for total, own in zip(sums, pair, strict=True):
                u, s2 = w * w / len(own), covariance(own if len(own) > 1 else np.vstack(pair))
                total[:] = total[0] + w, total[1] + w * own.mean(0), total[2] + u, total[3] + u * s2
    return [Arm(w * w / u, wm / w, us / u) for w, wm, u, us in sums] if sums[0][0] else None


def larger_of_two(n0, s0, n1, s1):
    """V and the control's share of it. What pooling adds goes to the arm of smaller variance."""
    v = max(s0 / n0 + s1 / n1, pooled(n0, s0, n1, s1) * (1 / n0 + 1 / n1))
    return v, v - s1 / n1 if s0 < s1 else s0 / n0


def pooled(n0, s0, n1, s1):
    return ((n0 - 1) * s0 + (n1 - 1) * s1) / (n0 + n1 - 2)


def compare_means(control, variant, least, *, pay_for_slopes=False):
    """Means or ratios, less what any covariates explain. Only CUPED on a mean has its slope for free."""
    if not (pair := arms(control, variant)):
        if not variant or variant[0].stratum is not None:
            return Look()
        top, bottom = [*np.mean([each.values for each in variant], axis=0), 1][:2]
        return Look(mean1=top / bottom)
    width, (n0, n1) = len(control[0].values), (arm.n for arm in pair)
    y, x, n = slice(width), slice(width, None), n0 + n1
    comoments = sum((arm.n - 1) * arm.covariance for arm in pair)
    # Covariates are scaled first, so that their units do not decide the rank.
    scale = np.sqrt(np.diag(comoments[x, x]))
    scale = np.outer(*[np.where(scale > 1e-9, scale, np.inf)] * 2)
    inverse = np.linalg.pinv(comoments[x, x] / scale, rcond=1e-10, hermitian=True) / scale
    slopes, rank = inverse @ comoments[x, y], round(np.trace(inverse @ comoments[x, x]))
    overall = (n0 * pair[0].mean[x] + n1 * pair[1].mean[x]) / n

    means, variances, explained = [], [], []
    for arm in pair:
        top, bottom = [*(arm.mean[y] - (arm.mean[x] - overall) @ slopes), 1][:2]
        gradient = np.array([1 / bottom, -top / bottom**2])[y]
        residual = np.concatenate([gradient, -slopes @ gradient])
        means.append(top / bottom)
        variances.append(residual @ arm.covariance @ residual)
        explained.append(residual[x] @ comoments[x, x] @ residual[x])
    look = Look(*means, size=2 / (1 / n0 + 1 / n1))
    if min(n0, n1) < least - 1e-9 or not all(enough_orders(arm, width, least) for arm in pair):
        return look

    s0, s1 = (s * (n - 2) / (n - 2 - rank * pay_for_slopes) for s in variances)
    v, v0 = larger_of_two(n0, s0, n1, s1)
    gap = pair[1].mean[x] - pair[0].mean[x]
    of_slopes = pay_for_slopes * pooled(n0, s0, n1, s1) * (gap @ inverse @ gap)
    v, v0 = v + of_slopes, v0 + of_slopes * n1 / n
    return look._replace(v=v, v0=v0, spread=(s0 + s1) / 2, shared=explained[0] / (n - 2) / n)


def enough_orders(arm, width, least):
    """(Σx)² / Σx² of a ratio's denominator must reach a tenth of `min_visitors`."""
    if width == 1:
        return True
    squares = (arm.n - 1) * arm.covariance[1, 1] + arm.n * arm.mean[1] ** 2
    return (arm.n * arm.mean[1]) ** 2 / squares >= least / 10


def compare_clusters(control, variant, least):
    """Visitors give the means and k, and their clusters give V."""
    look, found = compare_means(control, variant, least), []
    if not look.tested:
        return look
    for observations in (control, variant):
        totals = defaultdict(lambda: np.zeros(2))
        for each in observations:
            totals[each.cluster] += [*each.values, 1][:2]
        y, n = np.array(list(totals.values())).T
        e = n.sum() ** 2 / (n**2).sum()
        if e < 10:
            return look._replace(v=math.nan)
        v = ((y - y.sum() / n.sum() * n) ** 2).sum() / n.sum() ** 2 * e / (e - 1)
        found += [e, e * v]
    v, v0 = larger_of_two(*found)
    return look._replace(v=v, v0=v0)


def compare_quantiles(control, variant, least, q):
    """From the exact values, where the job has only buckets. It gives no V."""
    pair = [[value for each in own for value in each.values] for own in (control, variant)]
    return Look(*(np.quantile(own, q, method="inverted_cdf") if own else math.nan for own in pair))


def percentile_cap(values, percent):
    """The least number of two significant digits that `percent` of the positive values do not exceed."""
    positive = sorted(value for value in values if value > 0)
    if not positive:
        return math.inf
    needed = positive[math.ceil(len(positive) * Fraction(percent.rstrip("%")) / 100) - 1]
    return float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{needed:.12g}"))
