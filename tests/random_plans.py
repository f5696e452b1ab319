"""Random plans that mix the keys, and random logs that give each key something to get wrong."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from folds import HOUR, START, assert_rows

BUY, OPEN = {"event": "buy"}, {"event": "open"}
SPEND, ORDERS = {"type": "sum"} | BUY, {"type": "count"} | BUY
PER_ORDER = {"type": "ratio", "numerator": SPEND, "denominator": ORDERS}
PLAIN = {
    "bought": {"type": "binary"} | BUY,
    "spend": SPEND,
    "opens": {"type": "count", "cap": 3} | OPEN,
    "prices": {"type": "distinct", "value": "value"} | BUY,
    "per_order": PER_ORDER,
    "cuped": SPEND | {"cuped": "4h"},
    "score": {"type": "mean", "column": "score"},
}
ROLES = [
    {},
    {"margin": 0.9},
    {"direction": "down"},
    {"role": "guardrail", "margin": 0.3},
    {"role": "guardrail", "margin": 0.3, "direction": "down"},
    {"role": "monitor"},
]
ADJUST = {"history": "4h", "numbers": ["tenure"], "categories": {"os": ["ios", "web"]}}
KEYS = ["window_end", "experiment", "metric", "variant", "segment", "level"]
MEANS = ["mean_control", "mean_variant", "effect", "lift"]


class Feature(NamedTuple):
    """Metrics, the settings that go with them, and the other metrics that they can stand beside."""

    metrics: dict
    settings: dict = {}  # noqa: RUF012
    beside: tuple = tuple(PLAIN)
    splits: tuple = (None, "changing")


FEATURES = {
    "plain": Feature(PLAIN),
    "picks": Feature(
        {
            "largest": {"type": "max"} | BUY,
            "least": {"type": "min", "otherwise": 7} | BUY,
            "first": {"type": "first", "otherwise": -1} | BUY,
            "last": {"type": "last", "after": "1h"} | BUY,
            "wait": {"type": "time", "conversion_window": "2h"} | OPEN,
        }
    ),
    "at_least": Feature(
        {
            "regular": {"type": "count", "at_least": 2} | OPEN,
            "large": SPEND | {"at_least": 10},
            "varied": PLAIN["prices"] | {"at_least": 2},
        }
    ),
    "negative after": Feature(
        {
            "just_before": SPEND | {"after": "-1h"},
            "both": ORDERS | {"after": "-30m", "cuped": "2h"},
            "first": {"type": "first", "after": "-1h"} | BUY,
        }
    ),
    "end": Feature(
        {
            "ever": SPEND | {"conversion_window": "end"},
            "kinds": PLAIN["prices"] | {"conversion_window": "end"},
        },
        {"experiments": {"x": {"end": "2026-01-01T09:00:00Z"}, "y": {"end": "2026-01-01T10:30:00Z"}}},
        splits=(None,),
    ),
    "by_age": Feature(
        {
            "aged": SPEND | {"by_age": "2h"},
            "came": {"type": "binary", "by_age": "150m", "after": "-1h"} | OPEN,
            "late": ORDERS | {"by_age": "2h", "after": "3h", "cuped": "2h"},
        },
    ),
    "percentile cap": Feature(
        {"trimmed": SPEND | {"cap": "90%"}, "few": ORDERS | {"cap": "99%"}}, splits=(None,)
    ),
    "adjusted cap": Feature({"trimmed": SPEND | {"cap": "90%"}}, {"adjust": ADJUST}, splits=(None,)),
    "adjust": Feature(
        {"spend": SPEND, "per_order": PER_ORDER, "raw": ORDERS | {"adjust": False}},
        {"adjust": ADJUST},
    ),
    "cuped ratio": Feature({"per_order_cuped": PER_ORDER | {"cuped": "4h"}}),
    "cluster": Feature(
        {"spend": SPEND, "per_order": PER_ORDER},
        {"columns": {"cluster": "account"}},
        beside=("bought", "opens", "score"),
        splits=(None,),
    ),
    "interactions": Feature({"spend": SPEND}, {"experiments": {"x": {"interactions": ["y"]}}}),
    "quantile": Feature(
        {
            "price": {"type": "quantile", "quantile": 0.7} | BUY,
            "spender": {"type": "quantile", "quantile": 0.8, "of": SPEND},
            "median": {"type": "quantile", "quantile": 0.5, "column": "score"},
        },
        splits=(None,),
    ),
}


def random_plan(feature, seed):
    """The feature's metrics and one more, with random roles and settings. Odd seeds have segments."""
    random, feature = np.random.default_rng(seed), FEATURES[feature]

    def choice(options):
        return options[random.integers(len(options))]

    other = choice(feature.beside)
    metrics = {
        name: metric | choice(ROLES) for name, metric in ({other: PLAIN[other]} | feature.metrics).items()
    }
    plan = {"window": "3h", "conversion_window": "5h", "min_visitors": 20, "prior_sd": [0.1, 0.6]}
    plan |= {"metrics": metrics, "correction": choice(["bh", "by", "bonferroni", "none"])}
    plan |= {"alpha": choice([0.05, 0.2]), "planned_visitors": choice([None, 60])}
    plan |= {"split": feature.splits[seed // 2 % len(feature.splits)], "segments": ["os"] * (seed % 2)}
    return {key: value for key, value in plan.items() if value} | feature.settings


def random_log(seed, visitors=400):
    """Two experiments over 12 hours. Times lie on a grid of half hours, so ties and boundaries are common.

    Arms go by account, which some visitors lack. `b` spends more, and `c` less.
    """
    random, rows = np.random.default_rng(seed), []
    arms = {"x": ["control", "b", "c"], "y": ["control", "b"]}
    accounts = {name: random.choice(own, 2 * visitors) for name, own in arms.items()}

    def maybe(cell):
        return cell if random.random() < 0.85 else None

    for visitor in range(visitors):
        arrival, habit = random.integers(22), random.gamma(2, 0.5)
        account = random.integers(visitors) if random.random() < 0.8 else visitors + visitor

        def add(steps, visitor=visitor, arrival=arrival, **cells):
            rows.append({"time": START + (arrival + steps) * HOUR // 2, "visitor": f"v{visitor}"} | cells)

        for experiment in arms:
            cells = {"experiment": experiment, "variant": accounts[experiment][account]}
            cells["account"] = f"a{account}" if account < visitors else None
            # Only a visitor's first exposure may be read.
            for steps in random.choice(3, random.choice(3, p=[0.1, 0.7, 0.2]), replace=False):
                os = random.choice(["ios", "web", None], p=[0.5, 0.45, 0.05])
                add(steps, **cells, os=os, score=maybe(random.normal(1, 2)), tenure=maybe(round(9 * habit)))
        rate = habit * {"control": 1, "b": 1.8, "c": 0.4}[accounts["x"][account]]
        for steps in [
            *random.integers(-9, 0, random.poisson(2 * habit)),
            *random.integers(14, size=random.poisson(4 * rate)),
        ]:
            value = random.choice([0, -2.5, 10, round(random.lognormal(1.5), 2)], p=[0.05, 0.05, 0.2, 0.7])
            add(steps, event=random.choice(["buy", "open"]), value=maybe(value))
    return pd.DataFrame(rows).sample(frac=1, random_state=seed).reset_index(drop=True)


def assert_naive(plan, found, expected):
    """The rows agree with the naive loop's in all that the manual fixes."""
    keys = [key for key in KEYS if key in expected]
    found, expected = (rows.sort_values(keys).reset_index(drop=True) for rows in (found, expected))
    expected = expected.replace([np.inf, -np.inf], np.nan)  # what is undefined is null, never infinite
    if "cluster" in plan.get("columns", {}):
        # A cluster may lie in several levels, so the job widens the variance of the rest.
        expected = expected.drop(columns=["differs_p_value", "differs_q_value"], errors="ignore")
    if "adjust" in plan:
        # Fewer visitors than covariates do not determine the slopes.
        few = np.minimum(expected.n_control, expected.n_variant) < 10
        expected.loc[few, MEANS] = found.loc[few, MEANS]
    quantiles = [name for name, metric in plan["metrics"].items() if metric["type"] == "quantile"]
    if expected.metric.isin(quantiles).any():
        assert_rows(found, expected[[*keys, "n_control", "n_variant"]])
        assert_rows(found, expected[[*keys, "mean_control", "mean_variant"]], rtol=0.02)
    else:
        assert_rows(found, expected)
