"""Power and run length for one normal stream, with effects drawn from a centred normal prior."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from ...stats import exact, msprt
from ...stats.arrays import Floats, Ints
from ...stats.mixing import optimal_variance
from ...stats.stopping import Stop, k14, r70, stop
from .figure import ALPHA, Figure
from .paths import looks, normal_means

_PRIOR_SD = 0.02


def _streams(random: Generator, runs: int, prior_sd: float, reach: float) -> tuple[Ints, Floats]:
    """`reach` is the horizon in units of 1 / prior variance."""
    n = looks(1, reach / prior_sd**2, 600)
    return n, normal_means(random, n, (runs,)) + random.normal(0, prior_sd, (runs, 1))


def _stop(n: Ints, log_ratio: Floats) -> Stop:
    return stop(msprt.always_valid_p(log_ratio), n, horizon=n[-1], alpha=ALPHA)


def _normal(n: Ints, means: Floats, mixing_variance: float) -> Stop:
    return _stop(n, exact.normal(n, means, null=0, variance=1, mixing_variance=mixing_variance))


def priors(random: Generator, runs: int) -> Figure:
    rows = []
    for prior_sd in (0.002, 0.02, 0.2):
        n, means = _streams(random, runs, prior_sd, 100)
        tests = {
            f"{off:g} × variance": _normal(n, means, off * prior_sd**2) for off in (0.01, 0.1, 1, 10, 100)
        }
        tests |= {f"{off:g} × scale": _normal(n, means, (off * prior_sd) ** 2) for off in (0.01, 100)}
        tests["default"] = _stop(n, msprt.log_likelihood_ratio(n * means**2, n))
        for title, measure in [
            ("power", lambda s: s.rejected.mean()),
            ("run length", lambda s, m=n[-1]: s.n.mean() / m),
        ]:
            rows.append(
                {"true scale": f"{prior_sd:g}", "measure": title}
                | {name: measure(s) for name, s in tests.items()}
            )
    return Figure("A wrong prior", rows)


def rivals(random: Generator, runs: int) -> Figure:
    rows = []
    for reach in (3, 10, 100, 1000):
        n, means = _streams(random, runs, _PRIOR_SD, reach)
        best = float(optimal_variance(_PRIOR_SD**2, horizon=n[-1], alpha=ALPHA, variance=1))
        tests = {"mSPRT": _normal(n, means, best)}
        for boundary in (r70, k14):
            tests[boundary.__name__] = stop(
                np.abs(means) <= boundary(n, ALPHA), n, horizon=n[-1], alpha=ALPHA
            )
        power = max(tests["mSPRT"].rejected.mean(), ALPHA + 1e-9)
        fixed: Any = brentq(lambda r, p=power: 2 * ndtr(ndtri(ALPHA / 2) / np.sqrt(1 + r)) - p, 0, 1e9)
        rows.append(
            {"horizon × prior variance": reach}
            | {f"{name} power": test.rejected.mean() for name, test in tests.items()}
            | {f"{name} run": test.n.mean() / n[-1] for name, test in tests.items()}
            | {"fixed run": np.divide(fixed, reach)}
        )
    return Figure(
        "Average run, as a share of the horizon", rows, ("mSPRT run", "r70 run", "k14 run", "fixed run")
    )
