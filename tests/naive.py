"""The counting rules and the test, row by row in plain Python, to hold the product against."""

import math
from collections import defaultdict
from itertools import count

import numpy as np
import pandas as pd
from harness import START
from scipy.optimize import brentq
from scipy.stats import false_discovery_control

HOUR = pd.Timedelta("1h")
PLAN = """
window = "3h"
conversion_window = "5h"
min_visitors = 8
prior_sd = [0.1, 0.6]
[metrics.bought]
type = "binary"
event = "buy"
[metrics.spend]
type = "sum"
event = "buy"
conversion_window = "2h"
[metrics.clicks]
type = "count"
event = "click"
[metrics.age]
type = "mean"
column = "age"
"""
# With what the loop below leaves out, for holding one way of running against another.
RICH = (
    PLAN
    + """
[metrics.adjusted]
type = "count"
event = "click"
cuped = "4h"
[metrics.per_order]
type = "ratio"
numerator = "spend"
denominator = { type = "count", event = "buy" }
[experiments.y]
family = "other"
end = 2026-01-01T10:00:00Z
split = { control = 0.45, b = 0.4, c = 0.15 }
"""
)
DELAYS = {"bought": 5 * HOUR, "spend": 2 * HOUR, "clicks": 5 * HOUR, "age": 0 * HOUR}
SCALES = (0.1, 0.6)


def random_log(seed, visitors=160):
    """Times lie on a coarse grid, so ties and boundaries are common. Some rows come twice."""
    random, rows, ids = np.random.default_rng(seed), [], count()

    def add(visitor, hours, **cells):
        rows.append(
            {"timestamp": START + hours * HOUR, "visitor": f"v{visitor}", "event_id": f"e{next(ids)}"} | cells
        )

    for visitor in range(visitors):
        arrival, arm = random.integers(20), random.choice(["control", "b", "c"], p=[0.45, 0.4, 0.15])
        for _ in range(random.integers(1, 4)):
            variant = arm if random.random() < 0.9 else "b"
            age = random.integers(18, 80) if random.random() < 0.9 else np.nan
            add(
                visitor,
                arrival + random.integers(3),
                experiment=random.choice(["x", "y"]),
                variant=variant,
                age=age,
            )
        for _ in range(random.poisson(3 if arm == "b" else 1)):
            value = round(random.lognormal(), 2) if random.random() < 0.9 else np.nan
            add(visitor, arrival + random.integers(-1, 8), event=random.choice(["buy", "click"]), value=value)
    log = pd.DataFrame(rows)
    return (
        pd.concat([log, log.sample(20, random_state=seed)])
        .sample(frac=1, random_state=seed)
        .reset_index(drop=True)
    )


def counted(log, until=None):
    """(window end, experiment, metric, variant, value) for each counted visitor."""
    rows = list(log.drop_duplicates(["visitor", "event_id"]).itertuples())
    exposures, outcomes = defaultdict(list), defaultdict(list)
    for row in rows:
        (exposures[row.visitor, row.experiment] if pd.notna(row.variant) else outcomes[row.visitor]).append(
            row
        )
    for (visitor, experiment), seen in exposures.items():
        time = min(row.timestamp for row in seen)
        firsts = [row for row in seen if row.timestamp == time]
        if len({row.variant for row in firsts}) > 1:
            continue
        for metric, delay in DELAYS.items():
            mine = [row for row in outcomes[visitor] if time <= row.timestamp <= time + delay]
            value = {
                "bought": any(row.event == "buy" for row in mine),
                "spend": sum(row.value for row in mine if row.event == "buy" and pd.notna(row.value)),
                "clicks": sum(row.event == "click" for row in mine),
                "age": max((row.age for row in firsts if pd.notna(row.age)), default=None),
            }[metric]
            if value is not None and (until is None or time + delay <= until):
                yield (
                    (time + delay).floor("3h") + 3 * HOUR,
                    experiment,
                    metric,
                    firsts[0].variant,
                    float(value),
                )


def look(control, variant):
    """The effect, Λ and the interval's half width; None at a skipped look."""
    n0, n1 = len(control), len(variant)
    if min(n0, n1) < 8:
        return None
    s0, s1 = np.var(control, ddof=1), np.var(variant, ddof=1)
    v = max(s0 / n0 + s1 / n1, ((n0 - 1) * s0 + (n1 - 1) * s1) / (n0 + n1 - 2) * (1 / n0 + 1 / n1))
    if v == 0:
        return None
    ks = [d * d * (s0 + s1) / 2 / v for d in SCALES]

    def ratio(z2):
        return sum(math.exp(k * z2 / (2 * (1 + k))) / math.sqrt(1 + k) for k in ks) / len(ks)

    effect = np.mean(variant) - np.mean(control)
    return effect, ratio(effect**2 / v), math.sqrt(v * brentq(lambda z2: ratio(z2) - 20, 0, 500, xtol=1e-13))


def expected_rows(log, until=None):
    visitors, values, running, out = list(counted(log, until)), defaultdict(list), {}, []
    for window in sorted({visitor[0] for visitor in visitors}):
        for end, *arm, value in visitors:
            if end == window:
                values[tuple(arm)].append(value)
        family = []
        for key in [key for key in values if key[2] != "control"]:
            control = values.get((*key[:2], "control"), [])
            p, low, high = running.get(key, (1.0, -math.inf, math.inf))
            if found := look(control, values[key]):
                effect, ratio, half = found
                p, low, high = running[key] = (
                    min(p, 1 / ratio),
                    max(low, effect - half),
                    min(high, effect + half),
                )
            shown = math.isfinite(low) and low <= high
            family.append(
                dict(zip(["experiment", "metric", "variant"], key, strict=True))
                | {"window_end": window, "n_control": len(control), "n_variant": len(values[key])}
                | {"mean_variant": np.mean(values[key]), "p_value": p}
                | {"ci_low": low if shown else np.nan, "ci_high": high if shown else np.nan}
            )
        for row, q in zip(
            family, false_discovery_control([row["p_value"] for row in family]).reshape(-1), strict=True
        ):
            out.append(row | {"q_value": q, "family_size": len(family)})
    return pd.DataFrame(out)
