"""Percentile caps, quantiles, covariates, clusters and picked values, each on awkward data."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from . import populations
from .figure import Figure
from .job import MEAN
from .populations import Events, Sample
from .scenarios import Accounts, Scenario, measured

_EVENT = {"event": "event"}

Statistic = Callable[[Sample, Sample], float]


def caps(random: Generator, runs: int) -> Figure:
    def capped(percent: int, data: str, population: Callable, lift: float) -> Scenario:
        metric = MEAN | {"cap": f"{percent}%"}
        return Scenario(f"cap at {percent}%", data, population, lift, metric, _capped_mean(percent))

    scenarios = [
        Scenario("no cap", "skewed revenue", populations.revenue, 0.5, MEAN, _mean),
        capped(99, "skewed revenue", populations.revenue, 0.5),
        capped(95, "skewed revenue", populations.revenue, 0.5),
        capped(95, "counts", populations.counts, 0.15),
    ]
    return Figure("Percentile caps", measured(random, runs, scenarios))


def quantiles(random: Generator, runs: int) -> Figure:
    def scenario(q: float, data: str, population: Callable, lift: float, source: dict) -> Scenario:
        def statistic(arm: Sample, _: Sample) -> float:
            return float(np.quantile(arm.values, q, method="inverted_cdf"))

        test = f"{q:.0%} of {'events' if source is _EVENT else 'visitors'}"
        return Scenario(test, data, population, lift, {"type": "quantile", "quantile": q} | source, statistic)

    column = {"column": "y"}
    scenarios = [
        scenario(0.95, "load times", populations.load_times, 0.15, _EVENT),
        scenario(0.9, "skewed revenue", populations.revenue, 0.6, column),
        scenario(0.9, "two humps", populations.two_humps, 0.3, column),
        scenario(0.8, "counts", populations.counts, 0.3, column),
        scenario(0.5, "three prices", populations.prices, 0.2, column),
    ]
    return Figure("Quantiles", measured(random, runs, scenarios))


def covariates(random: Generator, runs: int) -> Figure:
    adjust = {"adjust": {"numbers": [f"x{number}" for number in range(10)]}}
    ratio = {
        "type": "ratio",
        "numerator": {"type": "sum"} | _EVENT,
        "denominator": {"type": "count"} | _EVENT,
    }
    history = {"adjust": {"history": "30m"}}
    scenarios = [
        Scenario("none", "skewed revenue", populations.habits, 0.15, MEAN, _mean),
        Scenario("ten numbers", "skewed revenue", populations.habits, 0.15, MEAN, _mean, adjust),
        Scenario("ten numbers", "conversion", populations.regulars, 0.2, MEAN, _mean, adjust),
        Scenario(
            "`cuped`", "revenue per order", populations.orders, 0.15, ratio | {"cuped": "30m"}, _per_order
        ),
        Scenario("`history`", "revenue per order", populations.orders, 0.15, ratio, _per_order, history),
    ]
    return Figure("Covariates", measured(random, runs, scenarios))


def clusters(random: Generator, runs: int) -> Figure:
    cluster = {"columns": {"cluster": "account"}}
    alike, uneven, few = Accounts(150, 0), Accounts(1000, 1.5), Accounts(40, 0)
    scenarios = [
        Scenario("none", "counts, 150 like accounts", populations.counts, 0.3, MEAN, _mean, {}, alike),
        Scenario(
            "`cluster`", "counts, 150 like accounts", populations.counts, 0.3, MEAN, _mean, cluster, alike
        ),
        Scenario("`cluster`", "counts, 40 like accounts", populations.counts, 0.8, MEAN, _mean, cluster, few),
        Scenario(
            "`cluster`",
            "revenue, 1,000 uneven accounts",
            populations.revenue,
            0.8,
            MEAN,
            _mean,
            cluster,
            uneven,
        ),
    ]
    return Figure("Clusters", measured(random, runs, scenarios))


def picks(random: Generator, runs: int) -> Figure:
    scenarios = [
        Scenario(test, "visits", populations.visits, 0.25, metric | _EVENT, statistic)
        for test, metric, statistic in [
            ("`max`", {"type": "max"}, _largest),
            ("`time`", {"type": "time"}, _seconds_to_first),
            ("`at_least = 3`", {"type": "count", "at_least": 3}, _three_or_more),
        ]
    ]
    return Figure("Picked values", measured(random, runs, scenarios))


def _mean(arm: Sample, _: Sample) -> float:
    return float(arm.values.mean())


def _capped_mean(percent: int) -> Statistic:
    """The mean under the cap that an endless experiment would settle on."""

    def statistic(arm: Sample, both: Sample) -> float:
        needed = np.percentile(both.values[both.values > 0], percent, method="inverted_cdf")
        step = 10.0 ** (math.floor(math.log10(needed)) - 1)
        return float(np.minimum(arm.values, math.ceil(round(needed / step, 9)) * step).mean())

    return statistic


def _events(arm: Sample) -> Events:
    assert arm.events
    return arm.events


def _per_order(arm: Sample, _: Sample) -> float:
    return float(arm.values[_events(arm).age >= 0].mean())


def _largest(arm: Sample, _: Sample) -> float:
    largest = np.zeros(arm.size)
    np.maximum.at(largest, _events(arm).visitor, arm.values)
    return float(largest.mean())


def _seconds_to_first(arm: Sample, _: Sample) -> float:
    first = np.ones(arm.size)
    np.minimum.at(first, _events(arm).visitor, _events(arm).age)
    return float(first.mean() * 1800)


def _three_or_more(arm: Sample, _: Sample) -> float:
    return float(np.mean(np.bincount(_events(arm).visitor, minlength=arm.size) >= 3))
