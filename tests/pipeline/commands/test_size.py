"""What `size` prints for the planned test."""

import re
import tomllib

import numpy as np
import pytest

from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.study.job import ever, plan_of, results
from peekproof.pipeline.study.paths import conversions


@pytest.mark.slow
@pytest.mark.parametrize(("split", "control", "variant"), [("50/50", 100, 100), ("80:10:10", 160, 20)])
def test_the_line_to_paste_gives_its_power(split, control, variant, capsys):
    """3 points are over three standard errors of 2,000 runs."""
    assert main(["size", "--baseline=0.1", "--effect=-15%", "--per-day=4800", f"--split={split}"]) == 0
    shown = capsys.readouterr().out
    size = tomllib.loads(shown.splitlines()[2])["planned_visitors"]
    looks, random = round(size * (1 / control + 1 / variant) / 2), np.random.default_rng(1)
    arms = [
        conversions(random, np.full((2000, looks), n), rate) for n, rate in [(control, 0.1), (variant, 0.085)]
    ]
    assert ever(results(plan_of(planned_visitors=size), arms)["significant"]) == pytest.approx(0.8, abs=0.03)
    planned, expected, open_ended, one_look = map(float, re.findall(r"([\d.]+) days", shown))
    assert planned == pytest.approx(looks / 24 + 1, abs=0.1)
    assert expected < one_look < planned < open_ended


def test_ebh_is_offered_no_planned_size(tmp_path, capsys):
    (tmp_path / "plan.toml").write_text('correction = "ebh"\n[metrics.y]\ntype = "binary"\nevent = "buy"')
    assert main(["size", "--baseline=0.1", "--effect=0.05", f"--plan={tmp_path / 'plan.toml'}"]) == 0
    assert "planned_visitors" not in capsys.readouterr().out


@pytest.mark.parametrize("split", ["90", "90/0", "a/b", "1/nan", "1/inf", "-1/-1"])
def test_a_split_that_is_none_is_refused(split, capsys):
    assert main(["size", "--baseline=0.1", "--effect=5%", f"--split={split}"]) == 2
    assert "such as 90/10" in capsys.readouterr().err


def sized(tmp_path, metric, *options, before=""):
    (tmp_path / "plan.toml").write_text(f'{before}\n[metrics]\ny = {{ event = "buy", {metric} }}')
    return main(["size", "--baseline=0.2", "--effect=20%", f"--plan={tmp_path / 'plan.toml'}", *options])


@pytest.mark.parametrize(
    ("metric", "before", "words"),
    [
        ('type = "quantile", quantile = 0.95', "", "are of the 95th percentile"),
        ('type = "time"', "", "assumes seconds"),
        ('type = "max", otherwise = 3', "", "counts as 3."),
        ('type = "sum", cap = "99%"', "", "capped at 99%"),
        ('type = "sum"', '[adjust]\nhistory = "7d"', "what the covariates leave"),
        ('type = "sum"', '[columns]\ncluster = "account"', "of one 'account' being alike"),
    ],
)
def test_it_says_what_it_assumes_with_the_sizes_and_when_it_asks_for_sd(
    metric, before, words, tmp_path, capsys
):
    assert sized(tmp_path, metric, "--sd=0.4", before=before) == 0
    assert words in capsys.readouterr().out
    assert sized(tmp_path, metric, before=before) == 2
    assert words in capsys.readouterr().err


def test_a_threshold_is_sized_as_a_rate_and_a_clustered_rate_is_called_too_small(tmp_path, capsys):
    assert sized(tmp_path, 'type = "binary"') == 0
    plain = capsys.readouterr().out
    assert "assumes" not in plain
    assert sized(tmp_path, 'type = "count", at_least = 3') == 0
    assert capsys.readouterr().out.startswith(plain)
    assert sized(tmp_path, 'type = "binary"', before='[columns]\ncluster = "account"') == 0
    assert "the sizes are too small" in capsys.readouterr().out


def test_a_far_quantile_is_not_promised_before_it_is_tested(tmp_path, capsys):
    assert sized(tmp_path, 'type = "quantile", quantile = 0.999', "--sd=0.01") == 0
    assert tomllib.loads(capsys.readouterr().out.splitlines()[2])["planned_visitors"] >= 10_000
