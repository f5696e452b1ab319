"""The corrections, under rules that stop a whole family."""

from typing import get_args

import numpy as np
from numpy.random import Generator

from ...stats import msprt
from ...stats.multiplicity import Correction, correct
from .figure import ALPHA, Figure
from .paths import looks, normal_means

_SIZE, _NULLS = 20, 15


def corrections(random: Generator, runs: int) -> Figure:
    """20 comparisons, 5 with an effect of 0.03 standard deviations; 60 looks up to 50,000 per arm."""
    n, rows, each = looks(100, 50_000, 60), [], np.arange(runs)
    truth = np.where(np.arange(_SIZE) < _NULLS, 0, 0.03)
    for correlation in (0.0, 0.7):
        own, common = normal_means(random, n, (runs, _SIZE)), normal_means(random, n, (runs, 1))
        noise = np.sqrt(2) * (np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common).transpose(
            0, 2, 1
        )
        information = n[:, None] / 2
        log_ratio = msprt.log_likelihood_ratio((noise + truth) ** 2 * information, information)
        log_truth = msprt.log_likelihood_ratio(noise**2 * information, information)
        is_record = log_ratio == np.maximum.accumulate(log_ratio, axis=1)
        best = np.maximum.accumulate(np.where(is_record, np.arange(len(n))[:, None], 0), axis=1)
        for name in get_args(Correction):
            # An interval misses the truth when Λ, centred on the truth, reaches 1 / level.
            p, against = np.exp(-np.maximum(log_ratio, 0)), log_truth
            if name != "ebh":
                p, against = (
                    msprt.always_valid_p(log_ratio, axis=1),
                    np.maximum(log_truth, np.take_along_axis(log_truth, best, 1)),
                )
            q, level, _ = correct(p, alpha=ALPHA, correction=name)
            found, missed = q <= ALPHA, against >= -np.log(level)
            rules = {
                "fixed time": np.zeros((runs, len(n)), bool),
                "3rd discovery": found.sum(axis=2) >= 3,
                "subset": found[:, :, _NULLS - 3 : _NULLS + 1].any(axis=2),
            }
            row = {"correlation": f"{correlation:g}", "correction": name}
            for rule, stops in rules.items():
                at = np.where(stops.any(axis=1), stops.argmax(axis=1), -1)
                chosen = found[each, at]
                count, false = np.maximum(chosen.sum(axis=1), 1), chosen[:, :_NULLS].sum(axis=1)
                rates = [false > 0, false / count, (chosen & missed[each, at]).sum(axis=1) / count]
                row[rule] = " / ".join(f"{rate.mean():.1%}" for rate in rates)
            rows.append(row)
    return Figure("FWER / FDR / false coverage, by stopping rule", rows)


def counterexample(random: Generator, runs: int) -> Figure:
    """Three uniform nulls, and a true effect that shows only if the first look finds nothing."""
    nulls, rows = random.random((250 * runs, 3)), []
    first, second = (np.column_stack([nulls, np.full(len(nulls), p)]) for p in (1.0, 0.0))
    stops = (correct(first, alpha=ALPHA, correction="bh").q <= ALPHA).any(axis=1, keepdims=True)
    for name in ("bh", "by"):
        found = correct(np.where(stops, first, second), alpha=ALPHA, correction=name).q <= ALPHA
        rate = np.mean(found[:, :3].sum(axis=1) / np.maximum(found.sum(axis=1), 1))
        rows.append({"correction": name, "FDR": f"{rate:.2%}"})
    return Figure("The appendix's example", rows)
