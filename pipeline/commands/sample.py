"""A generated shop log whose true effects are known."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Floats, Ints
from ...transforms.tables.instants import DAY, SECOND

_START = 20_458 * DAY  # 2026-01-05
_DAYS = 14
_MINUTE = 60 * SECOND
# By then the others' conversion windows have all closed.
_END = _START + (_DAYS + 1) * DAY + 30 * _MINUTE


class Truth(NamedTuple):
    """What really goes on in an experiment."""

    variant: str
    share: float  # of the visitors, which the variant gets
    factor: float  # on the variant's purchases


EXPERIMENTS = {
    "one-page-checkout": Truth("one-page", 0.5, 1.25),
    "popup": Truth("popup", 0.5, 0.75),
    "a-a": Truth("same", 0.5, 1.0),
    "broken-redirect": Truth("redirect", 0.46, 1.0),
    "new-font": Truth("serif", 0.5, 1.0),
}
_ONLY_ON_PHONES = "one-page-checkout"
_PHONES = 0.5
# It began six hours before the log ends, so all of its visitors are pending.
_JUST_BEGUN, _BEGAN = "new-payment-form", _END - 360 * _MINUTE
_BROKEN = Truth("new-form", 0.5, 0.4)

PLAN = """\
window = "6h"
conversion_window = "24h"

[metrics.purchased]
type = "binary"
event = "purchase"

[metrics.revenue]
type = "sum"
event = "purchase"
cap = 500

[metrics.order_value]
type = "ratio"
numerator = "revenue"
denominator = { type = "count", event = "purchase" }
role = "monitor"

[metrics.page_views]
type = "count"
event = "view"
cuped = "7d"
role = "guardrail"
margin = 0.1

[metrics.browsed]
type = "binary"
event = "view"
margin = 0.05  # a smaller change is negligible

[experiments.one-page-checkout]
metrics = ["purchased", "revenue", "page_views", "order_value"]
split = { control = 0.5, one-page = 0.5 }
segments = ["device"]

[experiments.popup]
metrics = ["purchased", "revenue", "page_views", "order_value"]
split = { control = 0.5, popup = 0.5 }

[experiments.a-a]
metrics = ["purchased", "revenue", "page_views", "order_value"]
split = { control = 0.5, same = 0.5 }
planned_visitors = 15000

[experiments.broken-redirect]
metrics = ["purchased", "revenue", "page_views", "order_value"]
split = { control = 0.5, redirect = 0.5 }

[experiments.new-font]
metrics = ["browsed"]
split = { control = 0.5, serif = 0.5 }

[experiments.new-payment-form]
metrics = ["purchased", "revenue"]
split = { control = 0.5, new-form = 0.5 }
"""


def shop_log(visitors: int = 100_000, seed: int = 1) -> pa.Table:
    """Each visitor is in one experiment, views pages before and after, and may buy."""
    random = np.random.default_rng(seed)
    variants, shares, factors = map(np.array, zip(*EXPERIMENTS.values(), strict=True))
    experiment = random.integers(len(EXPERIMENTS), size=visitors)
    treated = random.random(visitors) < shares[experiment]
    exposed = _START + random.integers(_DAYS * DAY, size=visitors)
    habit = random.gamma(2, 1, visitors)
    names, on_phone = np.array(list(EXPERIMENTS))[experiment], random.random(visitors) < _PHONES
    lift = (factors[experiment] - 1) * np.where(names == _ONLY_ON_PHONES, on_phone / _PHONES, 1)

    def events(name: str, who: Ints, offset: Ints | int, **columns: Floats) -> pa.Table:
        return _events(name, who, exposed[who] + offset, **columns)

    def outcomes(rate: Floats, length: int) -> tuple[Ints, Ints]:
        who = np.repeat(np.arange(visitors), random.poisson(rate))
        return who, np.sign(length) * random.integers(1, abs(length), size=len(who))

    buyers, delays = outcomes(0.2 * np.where(treated, 1 + lift, 1), DAY)
    arms = {
        "experiment": names,
        "variant": np.where(treated, variants[experiment], "control"),
        "device": np.where(on_phone, "phone", "desktop"),
    }
    tables = [
        events("exposure", np.arange(visitors), 0, **arms),
        events("purchase", buyers, delays, value=_prices(random, len(buyers))),
        events("view", *outcomes(habit, DAY)),
        events("view", *outcomes(habit * 2, -7 * DAY)),
        *_just_begun(random, visitors + np.arange(visitors // 25)),
    ]
    return pa.concat_tables(tables, promote_options="default").sort_by("timestamp")


def _just_begun(random: np.random.Generator, visitors: Ints) -> list[pa.Table]:
    """The events so far of the experiment whose variant does harm."""
    treated = random.random(len(visitors)) < _BROKEN.share
    exposed = random.integers(_BEGAN, _END, len(visitors))
    bought = exposed + 1 + random.exponential(20 * _MINUTE, len(visitors)).astype(np.int64)
    buys = (random.random(len(visitors)) < 0.18 * np.where(treated, _BROKEN.factor, 1)) & (bought < _END)
    arms = {
        "experiment": np.full(len(visitors), _JUST_BEGUN),
        "variant": np.where(treated, _BROKEN.variant, "control"),
        "device": np.where(random.random(len(visitors)) < _PHONES, "phone", "desktop"),
    }
    return [
        _events("exposure", visitors, exposed, **arms),
        _events("purchase", visitors[buys], bought[buys], value=_prices(random, int(buys.sum()))),
        _events("view", visitors, exposed + 1),
    ]


def _events(name: str, visitors: Ints, times: Ints, **columns: Floats) -> pa.Table:
    time = pa.array(times, pa.timestamp("us", "UTC"))
    return pa.table({"timestamp": time, "visitor": visitors, "event": np.full(len(times), name), **columns})


def _prices(random: np.random.Generator, orders: int) -> Floats:
    return random.lognormal(3.5, 0.6, orders).round(2)
