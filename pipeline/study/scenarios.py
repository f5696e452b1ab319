"""Runs a metric on simulated logs, from stage 1 on, and measures its false alarms, coverage and power."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from ...stats.arrays import Floats, Ints
from ...transforms.tables.columns import Names, concat, table_of
from .job import HOUR, START, Rows, arm_names, attributed, blocks, ever, judged, plan_of, timestamps
from .populations import Sample

_LOOKS, _VISITORS = 25, 4000
_CONVERSION_WINDOW = HOUR // 2
_POPULATION = 250_000  # visitors from whom the true effect is taken


class Accounts(NamedTuple):
    """So many accounts are randomised. Their sizes are lognormal, and each has a mean of its own."""

    number: int
    sigma: float


@dataclass(frozen=True)
class Scenario:
    """A metric, and the data that it is tried on.

    Attributes:
        statistic: What the metric estimates, from the visitors of one arm and from those of both.
        settings: The rest of the plan.
    """

    test: str
    data: str
    population: Callable[[Generator, Floats], Sample]
    lift: float
    metric: Mapping[str, Any]
    statistic: Callable[[Sample, Sample], float]
    settings: Mapping[str, Any] = field(default_factory=dict)
    accounts: Accounts | None = None


def measured(random: Generator, runs: int, scenarios: Sequence[Scenario]) -> list[dict[str, str | float]]:
    """A row for each scenario and split. A sixteenth of the `runs` are A/A, and as many have the lift."""
    rows = []
    for scenario in scenarios:
        for share in (50, 10):
            null = _simulate(random, runs // 16, scenario, share / 100, lift=0)
            lifted = _simulate(random, runs // 16, scenario, share / 100, lift=scenario.lift)
            rows.append(
                {
                    "test": scenario.test,
                    "data": scenario.data,
                    "split": f"{100 - share}/{share}",
                    "false alarms": ever(null["significant"]),
                    "lift": f"{scenario.lift:+.0%}",
                    "coverage": 1 - ever(lifted.misses(_true_effect(scenario, share / 100))),
                    "power": ever(lifted["significant"]),
                }
            )
    return rows


def _true_effect(scenario: Scenario, share: float) -> float:
    """From the same visitors in either arm, which cancels most of the noise."""
    everyone = np.arange(_POPULATION) / _POPULATION
    control, variant, both = (
        scenario.population(np.random.default_rng(0), np.where(everyone < treated, 1 + scenario.lift, 1.0))
        for treated in (0, 1, share)
    )
    return scenario.statistic(variant, both) - scenario.statistic(control, both)


def _simulate(random: Generator, runs: int, scenario: Scenario, share: float, *, lift: float) -> Rows:
    plan = plan_of(scenario.metric, conversion_window="30m", **scenario.settings)
    tables = []
    for block in blocks(runs, _VISITORS // 4):
        log = _log(random, block, scenario, share, lift)
        tables.append(judged(plan, attributed(plan, log))["results"])
    return Rows(concat(tables), (runs, _LOOKS))


def _log(random: Generator, block: Ints, scenario: Scenario, share: float, lift: float) -> pa.Table:
    """The rows of these runs. An account's visitors arrive all through its run."""
    visitor = np.arange(len(block) * _VISITORS)
    run = visitor // _VISITORS
    time = START + visitor % _LOOKS * HOUR
    unit, level = visitor, np.ones(len(visitor))
    if scenario.accounts:
        weights = random.lognormal(0, scenario.accounts.sigma, (len(block), scenario.accounts.number))
        sizes = random.multinomial(_VISITORS, weights / weights.sum(axis=1, keepdims=True))
        unit = random.permuted(
            np.repeat(np.arange(sizes.size), sizes.ravel()).reshape(len(block), -1), axis=1
        ).ravel()
        level = random.gamma(4, 1 / 4, sizes.size)
    treated = random.random(len(level)) < share
    sample = scenario.population(random, (level * (1 + lift * treated))[unit])

    exposures = {
        "timestamp": timestamps(time),
        "visitor": visitor,
        "experiment": Names(run, list(map(str, block))),
        "variant": Names(treated[unit].astype(np.int32), arm_names(2)),
        "account": unit,
    }
    tables = [table_of(exposures | sample.cells)]
    if events := sample.events:
        times = time[events.visitor] + (events.age * _CONVERSION_WINDOW).astype(np.int64)
        outcomes = {
            "timestamp": timestamps(times),
            "visitor": events.visitor,
            "event": Names.repeat("event", len(times)),
            "value": events.value,
        }
        tables.append(table_of(outcomes))
    return concat(tables)
