"""Regression adjustment: the effect by least squares on the arm and any number of covariates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .estimates import ROUNDING, Estimate
from .moments import Moments

_COLLINEAR = 1e-10  # an eigenvalue of the covariates' correlations below this is rounding


class _Arm(NamedTuple):
    mean: Floats
    variance: Floats
    slopes: Floats  # of the mean on the covariates


def adjusted(control: Moments, variant: Moments, *, ratio: bool = False) -> Estimate:
    """The difference of two means, or of two ratios of means, less what the covariates explain.

    Both arms share the slopes, and both means are moved to the covariates' overall mean. Covariates may
    repeat one another. The arm must not be able to affect them.

    Args:
        control, variant: Each arm's totals, in one shape. The first variable is the metric, and the rest
            are covariates.
        ratio: The second variable is a denominator, which is adjusted too.

    Returns:
        An `Estimate` with the residual variances. Its V includes the error of the slopes.

    >>> x, z = np.array([0.0, 1, 2, 3, 1, 2, 3, 5]), np.array([1.0, 0, 0, 1, 1, 0, 1, 0])
    >>> arm = np.repeat([0, 1], 4)
    >>> arms = Moments.of_variables([2 * x - z + 3 * arm, x, z], group=arm, groups=2)
    >>> adjusted(arms[0], arms[1]).effect.round(6).item()
    3.0
    """
    parts = 2 if ratio else 1
    n = control.n + variant.n
    spreads = [np.nan_to_num(arm.comoments()) for arm in (control, variant)]
    within = spreads[0] + spreads[1]
    covariates = within[..., parts:, parts:]
    inverse, rank = _pseudo_inverse(covariates)
    slopes = inverse @ within[..., parts:, :parts]
    both = (control.n > 0) & (variant.n > 0)
    gap = np.where(both[..., None], (variant.means() - control.means())[..., parts:], 0.0)
    explained = np.einsum("...c,...cp->...p", gap, slopes)
    inflation = np.where(n - 2 > rank, (n - 2) / (n - 2 - rank), np.nan)

    def fit(arm: Moments, spread: Floats, share: Floats) -> _Arm:
        means = arm.means()[..., :parts] + share[..., None] * explained
        mean = means[..., 0] / means[..., 1] if ratio else means[..., 0]
        # By the delta method, a ratio varies as (y - ratio * x) / the mean of x.
        weights = np.stack([np.ones_like(mean), -mean], -1) / means[..., 1:] if ratio else np.ones_like(means)
        own = np.einsum("...cp,...p->...c", slopes, weights)
        residual = _quadratic(spread, np.concatenate([weights, -own], axis=-1))
        raw = spread[..., 0, 0] * weights[..., 0] ** 2
        return _Arm(mean, np.where(residual < ROUNDING * raw, 0.0, residual) / (arm.n - 1) * inflation, own)

    first, second = fit(control, spreads[0], variant.n / n), fit(variant, spreads[1], -control.n / n)
    shared = _quadratic(covariates, first.slopes) / (n - 2) / n
    estimate = Estimate(
        control.n, first.mean, first.variance, variant.n, second.mean, second.variance, shared
    )

    pooled = ((control.n - 1) * first.variance + (variant.n - 1) * second.variance) / (n - 2)
    of_slopes = pooled * _quadratic(inverse, gap)
    error0, error1 = estimate.arm_variances
    return replace(estimate, errors=(error0 + of_slopes * variant.n / n, error1 + of_slopes * control.n / n))


def _pseudo_inverse(matrix: Floats) -> tuple[Floats, Floats]:
    """The pseudo-inverse and the rank. They go by the correlations, so that no unit can hide a covariate."""
    scale = np.sqrt(np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1), 0))
    scale = 1 / np.where(scale > 0, scale, np.inf)
    scales = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(matrix * scales)
    kept = values > _COLLINEAR
    inverse = (vectors / np.where(kept, values, np.inf)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return inverse * scales, kept.sum(axis=-1)


def _quadratic(matrix: Floats, vector: Floats) -> Floats:
    return np.einsum("...i,...ij,...j->...", vector, matrix, vector)
