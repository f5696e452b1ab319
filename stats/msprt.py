"""The two-stream mixture sequential probability ratio test (Johari, Pekelis and Walsh).

The effect is taken as normal with a known variance V, which holds for large samples. The mixing
density is an even mixture of centred normals whose standard deviations, `scales`, are in units of
a visitor's standard deviation. Each enters as k = scale² * information (see `Estimate`).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .arrays import Floats

DEFAULT_SCALES = (0.003, 0.02, 0.15)


def log_likelihood_ratio(
    z2: ArrayLike, information: ArrayLike, scales: Sequence[float] = DEFAULT_SCALES
) -> Floats:
    """log Λ at the squared z-score `z2`."""
    z2, information = np.broadcast_arrays(np.asarray(z2, float), np.asarray(information, float))
    return _mixture(z2, *_lines(information, scales))[0]


def critical_z2(level: ArrayLike, information: ArrayLike, scales: Sequence[float] = DEFAULT_SCALES) -> Floats:
    """The z² at which Λ = 1 / `level`. A look's interval is effect ± sqrt(V z²)."""
    target, information = np.broadcast_arrays(-np.log(level), np.asarray(information, float))
    slopes, intercepts = _lines(information, scales)
    # One component alone reaches the target here, and log Λ is convex, so Newton's steps only fall.
    z2 = ((target - intercepts) / slopes).min(axis=0)
    for _ in range(50):
        value, slope = _mixture(z2, slopes, intercepts)
        step = (value - target) / slope
        z2 = z2 - step
        if not np.any(step > 1e-8 * z2):
            break
    return z2


def always_valid_p(log_ratio: ArrayLike, *, axis: int = -1) -> Floats:
    """The running minimum of 1 / Λ, from 1, over the looks along `axis`. NaN is a skipped look."""
    return np.exp(-np.maximum.accumulate(np.fmax(log_ratio, 0.0), axis=axis))


def fixed_p(z2: ArrayLike) -> Floats:
    """The two-sided z-test's p-value: valid only at a sample size fixed in advance."""
    return 2 * ndtr(-np.sqrt(z2))


def _lines(information: Floats, scales: Sequence[float]) -> tuple[Floats, Floats]:
    """Each component's weighted log ratio is a line in z²; components lie along the first axis."""
    k = np.multiply.outer(np.square(scales), information)
    return k / (2 * (1 + k)), -np.log1p(k) / 2 - np.log(len(scales))


def _mixture(z2: Floats, slopes: Floats, intercepts: Floats) -> tuple[Floats, Floats]:
    """log Λ and its derivative."""
    terms = slopes * z2 + intercepts
    top = terms.max(axis=0)
    weights = np.exp(terms - top)
    total = weights.sum(axis=0)
    return top + np.log(total), (weights * slopes).sum(axis=0) / total
