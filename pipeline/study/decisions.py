"""How often `negligible` is wrong, and how often a level is said to differ when none does."""

from itertools import product

import numpy as np
from numpy.random import Generator

from ...stats.moments import Moments
from ...transforms.folding import ENROLLED
from ...transforms.tables.cohorts import level_column
from ...transforms.tables.columns import Names, numbers, table_of
from .figure import ALPHA, Figure
from .job import MEAN, arm_names, blocks, ever, judged, moments_table, places, plan_of, results
from .paths import conversions, sales


def negligible(random: Generator, runs: int) -> Figure:
    """A margin of 10% on 20% conversion, over 120 looks of 250 visitors per arm."""
    arrivals, margin, rows = np.full((runs, 120), 250), 0.1, []
    control = sales(random, arrivals, 0.2, skewed=False)
    for true_lift in (margin, -margin, 0):
        arms = control, sales(random, arrivals, 0.2 * (1 + true_lift), skewed=False)
        row: dict[str, str | float] = {"true lift": f"{true_lift:.0%}"}
        for name, size in [("open-ended", None), ("planned", 10_000)]:
            found = results(plan_of(MEAN | {"margin": margin}, planned_visitors=size), arms)
            row[name] = ever(found.decided("negligible"))
        rows.append(row)
    return Figure("Runs that are ever called negligible", rows)


def differing_levels(random: Generator, runs: int) -> Figure:
    """30 looks of 1,000 visitors per arm. Levels convert from 5% to 30%, and all gain 2 points."""
    runs //= 4
    rows = []
    for count, extra in product((2, 12), (0, 0.04)):
        weights = 1 / np.arange(1, count + 1)
        arrivals = np.tile(np.rint(1000 * weights / weights.sum()).astype(int)[:, None, None], (1, runs, 30))
        rate = np.linspace(0.05, 0.3, count)[:, None, None]
        gain = 0.02 + extra * (np.arange(count) == 1)[:, None, None]
        said = _said_to_differ([conversions(random, arrivals, own) for own in (rate, rate + gain)])
        if extra:
            rows[-1]["when the second gains 6 points"] = said
        else:
            rows.append({"levels": count, "when none differs": said})
    return Figure("Runs in which some level is said to differ", rows)


def _said_to_differ(arms: list[Moments]) -> float:
    """The share of runs in which a level ever differs. Each arm is by level, run and look."""
    plan = plan_of(segments=["kind"], correction="bh")
    count, runs, looks = arms[0].n.shape
    said = set()
    for block in blocks(runs, count * looks):
        own = [arm[:, block] for arm in arms]
        cells = Moments.joined(own).map(np.ravel)
        arm, level, run, look = np.indices((2, count, len(block), looks)).reshape(4, -1)
        columns = places(block, run, look) | {
            "variant": Names(arm, arm_names(2)),
            "segment": Names.repeat("kind", len(run)),
            "level": Names(level, list(map(str, range(count)))),
            level_column(ENROLLED, "n"): cells.n,
            **{level_column("y", field): column for field, column in cells.columns().items()},
        }
        everyone = moments_table(plan, [arm.so_far(0)[-1:] for arm in own], block, test_split=True)
        rows = judged(plan, {"moments": everyone, "levels:0": table_of(columns)})["segments"]
        said.update(Names.of(rows, "experiment")[numbers(rows, "differs_q_value") <= ALPHA].counts())
    return len(said) / runs
