"""The rows of results, of segments and of the early look, one row at a time in plain Python.

It has no split test, so its logs must have a sound split.
"""

import math
from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from naive_looks import Look, Observation, compare_clusters, compare_means, compare_quantiles, percentile_cap
from naive_visitors import (
    SECOND,
    Visitor,
    after,
    covariates,
    duration,
    enrolled,
    instant,
    is_adjusted,
    parts,
    setting,
    values,
    wait,
)
from scipy.stats import false_discovery_control

NOTHING = (math.nan, math.nan)


class Counted(NamedTuple):
    window: int
    arm: str
    levels: dict
    observation: Observation


class Comparison(NamedTuple):
    experiment: str
    metric: str
    variant: str
    segment: str | None = None
    level: str | None = None


def window_end(plan, time):
    length = duration(plan.get("window", "1h"))
    return (time // length + 1) * length


def counted(plan, visitors, metric, until, period=None):
    """The visitors whose conversion window, or whose `period` of `by_age`, has closed by `until`."""
    for visitor in visitors:
        first, last = -math.inf, wait(plan, metric, visitor)
        if period:
            length = duration(metric["by_age"])
            first = (period - 1) * length + 1 if period > 1 else first
            last = min(last, period * length)
        own = values(plan, metric, visitor, first, last) if last >= after(metric) else None
        if own is not None and visitor.time + last <= until:
            window = window_end(plan, visitor.time + last)
            changing = setting(plan, visitor.experiment, "split") == "changing"
            stratum = window if changing else None
            observation = Observation(stratum, visitor.cluster, own, covariates(plan, metric, visitor))
            yield Counted(window, visitor.arm, visitor.levels, observation)


def look_at(plan, metric, people, variant):
    """The variant against the control among `people`, and the two counts."""
    pair = [[it.observation for it in people if it.arm == arm] for arm in ("control", variant)]
    least = plan.get("min_visitors", 100)
    with np.errstate(all="ignore"):
        if metric["type"] == "quantile":
            look = compare_quantiles(*pair, least, metric["quantile"])
        elif "cluster" in plan.get("columns", {}):
            look = compare_clusters(*pair, least)
        else:
            pays = is_adjusted(plan, metric) or metric["type"] == "ratio"
            look = compare_means(*pair, least, pay_for_slopes=pays)
    scales = metric.get("prior_sd", plan.get("prior_sd", (0.003, 0.02, 0.15)))
    return look._replace(scales=scales), {"n_control": len(pair[0]), "n_variant": len(pair[1])}


def capped(metric, people):
    """The people under any percentile cap, and that cap."""
    if not isinstance(metric.get("cap"), str):
        return people, math.nan
    cap = percentile_cap([it.observation.values[0] for it in people], metric["cap"])
    lowered = [it.observation._replace(values=[min(it.observation.values[0], cap)]) for it in people]
    return [it._replace(observation=own) for it, own in zip(people, lowered, strict=True)], cap


class Series:
    """One comparison, with all of its looks so far. `people` are of every arm and level."""

    def __init__(self, plan, comparison, people):
        self.plan, self.comparison, self.people = plan, comparison, people
        self.metric = plan["metrics"][comparison.metric]
        self.looks, self.intervals, self.differs = [], [], [1.0]
        self.joins = min(it.window for it in people if it.arm == comparison.variant and self.has(it))
        self.leaves = math.inf
        if (end := instant(plan, comparison.experiment, "end", math.inf)) < math.inf:
            latest = Visitor(comparison.experiment, "", end - 1, {}, [], {}, "")
            self.leaves = window_end(plan, latest.time + wait(plan, self.metric, latest))

    def has(self, person):
        segment, level = self.comparison[3:]
        return segment in (None, "(age)") or person.levels[segment] == level

    def look(self, window):
        plan, (experiment, _, variant, segment, _) = self.plan, self.comparison
        people = [it for it in self.people if it.window <= window]
        inside, self.cap = capped(self.metric, list(filter(self.has, people)))
        outside, _ = capped(self.metric, [it for it in people if not self.has(it)])
        self.now, self.counts = look_at(plan, self.metric, inside, variant)
        if not segment:
            self.now = self.now._replace(planned=setting(plan, experiment, "planned_visitors"))
        if self.now.tested:
            self.looks.append(self.now)
            self.intervals.append(self.now.interval(plan.get("alpha", 0.05)))
        rest, _ = look_at(plan, self.metric, outside, variant)
        if self.now.tested and rest.tested:
            spread = (self.now.spread + rest.spread) / 2
            gap = Look(rest.effect, self.now.effect, self.now.v + rest.v, spread=spread, scales=rest.scales)
            self.differs.append(gap.p())

    @property
    def is_goal(self):
        return self.metric.get("role", "goal") == "goal"

    @property
    def p(self):
        return min([1.0, *(look.p() for look in self.looks)])

    @property
    def best(self):
        """The look that the q-value rests on, or None."""
        if self.is_goal and self.plan.get("correction") == "ebh":
            return self.now if self.now.tested else None
        return min(self.looks, key=Look.p, default=None)

    def row(self, q, level):
        now, best, significant = self.now, self.best, q <= self.plan.get("alpha", 0.05)
        both = [look for look in (now, best) if look and look.tested]
        adjusted = intersection([look.interval(level) for look in both])
        lifts = [look.lifts(level) for look in both]
        lift = intersection([ends for ends in lifts if ends])
        agrees = (lift[0] > 0 or lift[1] < 0) == significant
        if adjusted is NOTHING or not agrees or (now.tested and not lifts[0]):
            lift = NOTHING
        drift = any(not low <= now.effect <= high for low, high in self.intervals)
        decision, supported = self.decide(best.effect if significant else 0, lift, level)

        row = {name: cell for name, cell in self.comparison._asdict().items() if cell} | self.counts
        row |= {"mean_control": now.mean0, "mean_variant": now.mean1, "effect": now.effect}
        if math.isfinite(self.cap):
            row["cap"] = self.cap
        row["lift"] = now.effect / abs(now.mean0) if now.mean0 else math.nan
        row["std_error"] = math.sqrt(now.v) if now.tested else math.nan
        row["fixed_p_value"] = math.erfc(abs(now.effect) / row["std_error"] / math.sqrt(2))
        row["log_e_value"] = math.log(now.ratio()) if now.tested else math.nan
        row["look_ci_low"], row["look_ci_high"] = self.intervals[-1] if now.tested else NOTHING
        row["ci_low"], row["ci_high"] = intersection(self.intervals)
        row["adjusted_ci_low"], row["adjusted_ci_high"] = adjusted
        row["lift_low"], row["lift_high"] = lift
        row |= {"p_value": self.p, "q_value": q, "significant": significant, "drift": drift}
        return row | {"decision": "check_drift" if drift and not supported else decision}

    def decide(self, effect, lift, level):
        """The decision, and whether this look alone bears it out. `effect` is 0 unless it is significant."""
        sign, margin = direction(self.metric), self.metric.get("margin", math.nan)
        low, high = self.intervals[-1] if self.now.tested else NOTHING
        holds = low > 0 if effect > 0 else high < 0
        lift_now = (self.now.tested and self.now.lifts(level)) or NOTHING

        def safe(ends):
            return all(sign * end > -margin for end in ends)

        def small(ends):
            return all(abs(end) < margin for end in ends)

        if sign * effect > 0:
            return "better", holds
        if self.metric.get("role") == "guardrail" and safe(lift):
            return "safe", safe(lift_now)
        if effect:
            return "worse", holds
        if small(lift):
            return "negligible", small(lift_now)
        return "undecided", True


def direction(metric):
    return {"up": 1, "down": -1}[metric.get("direction", "down" if metric["type"] == "time" else "up")]


def intersection(intervals):
    low, high = max((it[0] for it in intervals), default=1), min((it[1] for it in intervals), default=0)
    return (low, high) if low <= high else NOTHING


def corrected(plan, p, is_goal):
    """The q-value and the interval's level for each p. Only the goals are a family."""
    alpha, correction = plan.get("alpha", 0.05), plan.get("correction", "bh")
    goals = [at for at, goal in enumerate(is_goal) if goal]
    q, levels, m = list(p), [alpha] * len(p), len(goals)
    if correction == "bonferroni":
        for at in goals:
            q[at], levels[at] = min(1, m * p[at]), alpha / m
    elif correction != "none" and goals:
        harmonic = sum(1 / rank for rank in range(1, m + 1)) if correction == "by" else 1
        own = false_discovery_control([p[at] for at in goals], method="by" if correction == "by" else "bh")
        for at, value in zip(goals, own.reshape(-1), strict=True):
            q[at], levels[at] = value, (np.sum(own <= alpha) + (value > alpha)) * alpha / m / harmonic
    return q, levels


def family_rows(plan, family, windows):
    """Each of the family's series at each of the windows."""
    for window in sorted(windows):
        members = [series for series in family if series.joins <= window <= series.leaves]
        for series in members:
            series.look(window)
        is_goal = [series.is_goal for series in members]
        evidence = [min(1.0, series.best.p()) if series.best else 1.0 for series in members]
        differs = [min(series.differs) for series in members]
        # A period has no such test, so it is not in that family.
        is_tested = [series.is_goal and series.comparison.segment != "(age)" for series in members]
        columns = zip(
            *corrected(plan, evidence, is_goal), corrected(plan, differs, is_tested)[0], strict=True
        )
        for series, (q, level, differs_q) in zip(members, columns, strict=True):
            row = series.row(q, level) | {"family_size": sum(is_goal) if series.is_goal else math.nan}
            if series.comparison.segment not in (None, "(age)"):
                row |= {"differs_p_value": min(series.differs), "differs_q_value": differs_q}
            yield row | {"window_end": pd.Timestamp(window, unit="us", tz="UTC").as_unit("us")}


def by_experiment(plan, log, until):
    experiments = defaultdict(list)
    for visitor in enrolled(plan, log[log.time <= until]):
        experiments[visitor.experiment].append(visitor)
    return experiments.items()


def expected_rows(plan, log, until=math.inf, *, segments=False):
    """The rows of results/, or those of segments/."""
    families, windows = defaultdict(list), defaultdict(set)
    for (experiment, visitors), (name, metric) in product(
        by_experiment(plan, log, until), plan["metrics"].items()
    ):
        people = list(counted(plan, visitors, metric, until))
        cohorts = {(None, None): people}
        if segments:
            cohorts = {level: people for person in people for level in person.levels.items()}
        if segments and "by_age" in metric:
            for period in range(
                1, 1 + math.ceil(wait(plan, metric, visitors[0]) / duration(metric["by_age"]))
            ):
                cohorts["(age)", str(period)] = list(counted(plan, visitors, metric, until, period))
        family = experiment if segments else setting(plan, experiment, "family", "all")
        for (segment, level), own in cohorts.items():
            windows[family] |= {it.window for it in own}
            inside = [it for it in own if it.levels.get(segment, level) == level]
            for variant in {it.arm for it in inside} - {"control"}:
                families[family].append(
                    Series(plan, Comparison(experiment, name, variant, segment, level), own)
                )
    return pd.DataFrame(
        [row for name in families for row in family_rows(plan, families[name], windows[name])]
    )


def so_far(plan, visitors, metric, until):
    """Everyone's value so far. A pending visitor's stratum is a number, and they have no window."""
    for visitor in visitors:
        age, closes = until - visitor.time, visitor.time + wait(plan, metric, visitor)
        window, stratum = None, math.floor(4 * math.log2(1 + age / SECOND))
        if closes <= until:
            window = window_end(plan, closes)
            stratum = ("counted", setting(plan, visitor.experiment, "split") == "changing" and window)
        if (own := values(plan, metric, visitor)) is not None:
            yield Counted(window, visitor.arm, {}, Observation(stratum, visitor.cluster, own, []))


def expected_early(plan, log, until):
    """The rows of latest_early.csv."""
    if "cluster" in plan.get("columns", {}):
        return pd.DataFrame()
    plan, families = {key: value for key, value in plan.items() if key != "adjust"}, defaultdict(list)
    for (experiment, visitors), (name, metric) in product(
        by_experiment(plan, log, until), plan["metrics"].items()
    ):
        if metric["type"] == "quantile" or not any("event" in part for part in parts(plan, metric)):
            continue
        people = list(so_far(plan, visitors, metric, until))
        for variant in {it.arm for it in people} - {"control"}:
            if any(it.window is None and it.arm in ("control", variant) for it in people):
                look, counts = look_at(plan, metric, people, variant)
                row = {"experiment": experiment, "metric": name, "variant": variant} | counts
                families[setting(plan, experiment, "family", "all")].append((row, metric, look))
    rows = []
    for family in families.values():
        p = [min(1.0, look.p()) if look.tested else 1.0 for *_, look in family]
        q, _ = corrected({}, p, [metric.get("role") != "monitor" for _, metric, _ in family])
        for (row, metric, look), own in zip(family, q, strict=True):
            with np.errstate(all="ignore"):
                lift = np.divide(look.effect, abs(look.mean0))
            tolerated = metric.get("margin", 0) if metric.get("role") == "guardrail" else 0
            row |= {"mean_control": look.mean0, "mean_variant": look.mean1, "effect": look.effect}
            row["lift"] = lift if math.isfinite(lift) else math.nan
            row["log_e_value"] = math.log(look.ratio()) if look.tested else math.nan
            own = math.nan if metric.get("role") == "monitor" else own
            harm = own <= plan.get("alpha", 0.05) and direction(metric) * lift < -tolerated
            rows.append(row | {"q_value": own, "harm": harm})
    return pd.DataFrame(rows)
