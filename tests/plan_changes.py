"""A change to each key of the plan, for the random histories. Each is TOML that is laid over a plan.

NOW stands for a time that the history picks, and NEW for a name that it has not used. The experiments x and y
have visitors from the start, z has them later, and w has its arms in the column `arm`.
"""

import copy
import tomllib
import typing

from pydantic import BaseModel

BASE = """
window = "1h"
conversion_window = "3h"
lateness = "4h"
min_visitors = 5
metrics.bought = { type = "binary", event = "buy" }
metrics.large = { type = "count", event = "buy", where = { value = { above = 1 } }, conversion_window = "2h" }
input.max_rejected = 0.0
input.files = [{ match = "a*", set = { shop = "north" } }, { match = "b*", set = { shop = "south" } }]
metrics.north = { type = "count", event = "click", where = { shop = "north" } }
"""

_TOP_LEVEL = """
alpha = 0.1
window = "2h"
conversion_window = "4h"
lateness = "6h"
correction = "by"
prior_sd = 0.3
horizon = 500; prior_sd = 0.3
planned_visitors = 300
split = "changing"
segments = ["country"]
min_visitors = 3
control = "b"
name = "other"
conversion_window = "end"; metrics.large = { type = "count", event = "buy" }
adjust.history = "2h"
adjust = { numbers = ["price"], categories = { country = ["US"] } }
input.shape = "summaries"; input.cumulative = true; metrics = "only y"
input.timezone = "Asia/Tokyo"
input.timestamp_format = "%Y-%m-%d %H:%M:%S%z"
input.date_order = "dmy"
input.decimal = "."
input.encoding = "cp1250"
input.missing = ["FR"]
input.assignments = "assigned.csv"
input.max_rejected = 1e-9
input.where = { country = { not = "FR" } }
input.exposure = { country = { not = "FR" } }
input.merge_logins = true; columns.alias = "login"
input.once_per = { buy = "sku" }
input.ignore_unidentified = true
input.files = [{ match = "a*", set = { shop = "south" } }]
input.files = [{ match = "a*", set = { shop = "north" } }, { match = "b*", columns = { shop = "country" } }]
input.files = [{ match = "[ac]*", set = { shop = "north" } }, { match = "b*", set = { shop = "south" } }]
input.files = [{ match = "a*", header = ["timestamp", "visitor"], format = "csv" }]
input.tables = [{ table = "events", columns = { visitor = "login" }, set = { shop = "west" } }]
input.tables = [{ sql = "select * from events" }]
columns.timestamp = "sent"
columns.visitor = "account"
columns.experiment = "country"
columns.variant = "arm"
columns.event = "sku"
columns.value = "price"
columns.event_id = "sku"
columns.alias = "login"
columns.cluster = "account"
columns = { metric = "a", count = "b", mean = "c", variance = "d", sum = "e", sum_squares = "f" }
"""
# Each is tried in a metric that has results, and in a new one.
_METRICS = """
type = "count", event = "click"
type = "sum", event = "buy"
type = "sum", event = "click", value = "price", cap = 5.0
type = "sum", event = "buy", minus = "click"
type = "count", event = "buy", where = { country = "US" }
type = "distinct", event = "click", value = "sku"
type = "funnel", steps = ["click", "buy"]
type = "mean", column = "age"
type = "count", event = "buy", covariate = "age"
type = "count", event = "click", cuped = "2h"
type = "ratio", numerator = { type = "sum", event = "buy" }, denominator = "bought"
type = "binary", event = "click", after = "1h", conversion_window = "6h"
type = "binary", event = "click", prior_sd = 0.2, horizon = 400
type = "binary", event = "click", direction = "down", role = "guardrail", margin = 0.1
type = "count", event = "click", after = "-1h", adjust = false
type = "count", event = "click", conversion_window = "end"
type = "count", event = "click", by_age = "1h"
type = "count", event = "click", at_least = 2
type = "sum", event = "buy", cap = "90%"
type = "max", event = "click", otherwise = 1.0
type = "min", event = "buy"
type = "first", event = "click", value = "price"
type = "last", event = "buy"
type = "time", event = "buy"
type = "quantile", quantile = 0.5, event = "click"
type = "quantile", quantile = 0.5, of = { type = "sum", event = "click" }
"""
# Each is tried in an experiment that has visitors, and in one that is to get them.
_EXPERIMENTS = """
control = "b"
family = "apart"
metrics = ["bought"]
start = NOW
end = NOW
exposure = { country = "US" }
split = { control = 0.45, b = 0.4, c = 0.15 }
split = [{ from = 2025-01-01, shares = { control = 1, b = 1 } }, { from = NOW, shares.control = 1 }]
interactions = ["y"]
planned_visitors = 200
segments = ["country"]
"""


def _lines(text):
    return text.strip().splitlines()


CHANGES = [
    *(line.replace("; ", "\n") for line in _lines(_TOP_LEVEL)),
    *(f"metrics.large = {{ {keys} }}" for keys in _lines(_METRICS)),
    *(f"metrics.NEW = {{ {keys}, start = NOW }}" for keys in _lines(_METRICS)),
    *(f"experiments.{name}.{keys}" for keys in _lines(_EXPERIMENTS) for name in "xz"),
    'experiments.w = { variant = "arm", start = NOW }',
]


def changed(plan, change, now="2026-01-01T12:00:00Z", new="new"):
    """`plan`, which is a dict, with the change. A metric is replaced whole."""
    plan, change = copy.deepcopy(plan), tomllib.loads(change.replace("NOW", now).replace("NEW", new))
    if change.get("metrics") == "only y":
        plan["metrics"], change["metrics"] = {}, {"y": {"type": "mean"}}
    for name, keys in change.pop("experiments", {}).items():
        plan.setdefault("experiments", {}).setdefault(name, {}).update(keys)
    for key, value in change.items():
        plan[key] = plan.get(key, {}) | value if isinstance(value, dict) else value
    return plan


def sections_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {annotation}
    return {section for part in typing.get_args(annotation) for section in sections_in(part)}


def all_keys(section, found=None):
    """Each key that a section has, or one within it, as a pair of the section's class and the key."""
    found = set() if found is None else found
    for name, field in section.model_fields.items():
        if (section, name) not in found:
            found.add((section, name))
            for inner in sections_in(field.annotation):
                all_keys(inner, found)
    return found


def differing_keys(old, new):
    """The keys that differ between two plans, or parts of them, as `all_keys` gives them."""
    if isinstance(new, BaseModel):
        for name, field in type(new).model_fields.items():
            before = getattr(old, name, field.default)
            if before != getattr(new, name):
                yield type(new), name
                yield from differing_keys(before, getattr(new, name))
    elif isinstance(new, dict | tuple):
        before = dict(enumerate(old)) if isinstance(old, tuple) else old if isinstance(old, dict) else {}
        for key, value in new.items() if isinstance(new, dict) else enumerate(new):
            yield from differing_keys(before.get(key), value)
