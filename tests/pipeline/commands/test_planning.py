"""`size`, `tune`, `horizon` and the study."""

import re
import tomllib
from itertools import product

import numpy as np
import pandas as pd
import pytest
from harness import assert_same, results, run

from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.study import families
from peekproof.stats import estimates, msprt
from peekproof.stats.mixing import optimal_variance
from peekproof.stats.moments import Moments

SUMMARIES = '[input]\nshape = "summaries"\n[metrics.y]\ntype = "mean"\n'


@pytest.mark.parametrize(
    ("baseline", "effect", "power"), [(0.1, 0.01, 0.8), (0.02, -0.004, 0.5), (0.4, 0.05, 0.95)]
)
def test_size_gives_its_power_on_simulated_conversions(baseline, effect, power, capsys):
    """3 points are over four standard errors of 6,000 runs: chance fails this once in 100,000."""
    given = {"baseline": baseline, "effect": effect, "power": power, "per-day": 4800}
    assert main(["size", *(f"--{name}={value}" for name, value in given.items())]) == 0
    always, fixed = (
        int(n.replace(",", "")) for n in re.findall(r"([\d,]+) visitors", capsys.readouterr().out)
    )
    n, random = np.arange(100, always + 1, 100.0), np.random.default_rng(1)

    def arm(rate):
        ones = random.binomial(100, rate, (6000, len(n))).cumsum(axis=1)
        return Moments(n, ones / n, ones * (1 - ones / n))

    with np.errstate(all="ignore"):
        estimate = estimates.plain(arm(baseline), arm(baseline + effect))
        log_ratio = msprt.log_likelihood_ratio(estimate.effect**2 / estimate.variance, estimate.information)
    assert np.mean(msprt.always_valid_p(log_ratio)[:, -1] <= 0.05) == pytest.approx(power, abs=0.03)
    assert fixed < always


@pytest.mark.parametrize(
    "options", ["--baseline 12 --effect 1", "--baseline 0.1 --effect 0", "--baseline 0.1 --effect x"]
)
def test_size_refuses_what_it_cannot_size(options):
    assert main(["size", *options.split()]) == 2


def archive(experiments, scale):
    random = np.random.default_rng(0)
    means = random.normal(0, 3 / 100, (experiments, 2)) + [0, 1] * random.normal(
        0, 3 * scale, (experiments, 1)
    )
    names = {"experiment": np.repeat(np.arange(experiments), 2), "variant": ["control", "b"] * experiments}
    return pd.DataFrame(names | {"count": 10_000, "mean": means.ravel(), "variance": 9})


def test_tune_recovers_the_scale_or_says_that_there_are_too_few(tmp_path, capsys):
    shown = []
    for experiments in (2000, 5):
        archive(experiments, 0.015).to_csv(tmp_path / "past.csv")
        assert run(tmp_path / "past.csv", SUMMARIES, tmp_path / "out") == 0
        capsys.readouterr()
        assert main(["tune", str(tmp_path / "out")]) == 0
        shown.append(capsys.readouterr().out)
    # Four standard errors; with the noise left in, it would be 0.021.
    assert tomllib.loads(shown[0])["metrics"]["y"]["prior_sd"] == pytest.approx(0.015, rel=0.12)
    assert "too few experiments" in shown[1]
    assert "Fix a prior before" in shown[1]


def test_a_horizon_selects_the_optimal_mixture(tmp_path):
    archive(3, 0.05).to_csv(tmp_path / "past.csv")
    scale = optimal_variance(0.02**2, horizon=5000, alpha=0.05, variance=2) ** 0.5
    assert run(tmp_path / "past.csv", SUMMARIES + "prior_sd = 0.02\nhorizon = 5000", tmp_path / "a") == 0
    assert run(tmp_path / "past.csv", SUMMARIES + f"prior_sd = {scale}", tmp_path / "b") == 0
    assert_same(results(tmp_path / "a"), results(tmp_path / "b"))
    assert run(tmp_path / "past.csv", SUMMARIES + "horizon = 5000", tmp_path / "c") == 2


def test_bh_exceeds_alpha_in_the_appendix_example():
    """Against a sum over the steps of alpha / 4 that the nulls can fall in, to five standard errors."""
    chances, exact = [0.0125] * 4 + [0.95], 0
    for steps in product(range(5), repeat=3):
        # A null in step s is under (s + 1) alpha / 4; at the second look, the true effect ranks first.
        ranked = list(enumerate(sorted(steps), 1))
        false = max((rank for rank, step in ranked if step <= rank), default=0)
        stopped = any(step < rank for rank, step in ranked)
        exact += np.prod([chances[step] for step in steps]) * (1 if stopped else false / (false + 1))
    assert exact == pytest.approx(0.0558, abs=5e-5)
    bh, by = (float(row["FDR"][:-1]) for row in families.counterexample(np.random.default_rng(1), 2000).rows)
    assert by < 5 < bh == pytest.approx(100 * exact, abs=0.15)
