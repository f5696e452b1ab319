"""Which of a log's columns the plan reads, and whether they are there."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import UserError, listing, suggestion
from ..plan import Filter, Plan
from ..plan.whole import SUMMARY_NUMBERS

_NAME_ROLES = ("experiment", "variant", "event", "metric")


@dataclass(frozen=True)
class Present:
    """Which of the optional columns a log has. A row that lacks one that the log has is rejected.

    Attributes:
        timestamp: If false, the whole log is one look.
        visitor: If false, each row is a visitor.
        experiment: If false, there is one experiment, with the plan's `name`. None means that it
            cannot be known in advance, and then a `name` that the plan sets fills in.
    """

    timestamp: bool = True
    visitor: bool = True
    experiment: bool | None = True


UNSEEN = Present(experiment=None)  # for a source whose columns cannot be seen in advance


class PlacedFilter(NamedTuple):
    key: str  # where the plan has it
    conditions: Filter
    experiment: str | None = None
    metric: str | None = None


def roles(plan: Plan) -> dict[str, str]:
    """The log's name for each role."""
    return plan.roles()


def own_variants(plan: Plan) -> dict[str, str]:
    """The column of each experiment that has its arms in one of its own."""
    return {name: experiment.variant for name, experiment in plan.experiments.items() if experiment.variant}


def filters(plan: Plan) -> Iterator[PlacedFilter]:
    if plan.input.where:
        yield PlacedFilter("`where` under [input]", plan.input.where)
    if plan.input.exposure:
        yield PlacedFilter("`exposure` under [input]", plan.input.exposure)
    for name, experiment in plan.experiments.items():
        if experiment.exposure:
            yield PlacedFilter(f"`exposure` of the experiment {name!r}", experiment.exposure, name)
    for name in plan.metrics:
        for part in plan.parts(name):
            if part.where:
                yield PlacedFilter(f"`where` of the metric {name!r}", part.where, metric=name)


def filter_column(plan: Plan, name: str, experiment: str | None = None) -> str:
    """A filter may name a role. For an experiment with a column of its own, `variant` is that column."""
    if name == "variant" and experiment in (own := own_variants(plan)):
        return own[experiment]
    return roles(plan).get(name, name)


def _named(plan: Plan) -> dict[str, str]:
    """The columns that the plan names outside [columns], each with the key that does."""
    keys = dict.fromkeys(plan.value_columns, "the metric's `column` or `covariate`")
    if plan.adjust:
        keys |= dict.fromkeys(
            [*(plan.adjust.numbers or ()), *plan.adjust.categories], "the column in [adjust]"
        )
    keys |= {part.value: "the metric's `value`" for part in plan.measured if part.value}
    keys |= {column: f"`variant` of the experiment {name!r}" for name, column in own_variants(plan).items()}
    keys |= dict.fromkeys(plan.segment_columns, "`segments`")
    keys |= dict.fromkeys(plan.input.once_per.values(), "the column in `once_per`")
    for placed in filters(plan):
        for name in placed.conditions:
            if not (name == "variant" and own_variants(plan)):
                keys.setdefault(filter_column(plan, name), f"the column in {placed.key}")
    return keys


def wanted(plan: Plan) -> list[str]:
    """Every column or path that stage 1 reads."""
    return list(dict.fromkeys([*roles(plan).values(), *_named(plan)]))


def repeating(plan: Plan) -> list[str]:
    """The columns that hold a few names, over and over."""
    names = [column for role, column in roles(plan).items() if role in _NAME_ROLES]
    return list(dict.fromkeys([*names, *own_variants(plan).values(), *plan.text_columns]))


def numeric(plan: Plan) -> list[str]:
    """The columns that are read only as numbers."""
    role = roles(plan)
    numbers = [column for name, column in role.items() if name in ("value", *SUMMARY_NUMBERS)]
    numbers += [*plan.value_columns, *(part.value for part in plan.measured if part.value)]
    texts = {column for name, column in role.items() if name not in ("value", *SUMMARY_NUMBERS)}
    texts |= {*repeating(plan), *(measure.logged for measure in plan.measures if measure.kind.reads == "ids")}
    texts |= set(plan.input.once_per.values())
    return [column for column in dict.fromkeys(numbers) if column not in texts]


def required(plan: Plan) -> dict[str, str]:
    """Each column that must exist, with the plan key that names it."""
    role = roles(plan)
    needed = plan.columns.model_fields_set & role.keys()
    if not own_variants(plan):
        needed.add("variant")
    if plan.summaries:
        needed |= {"count", "metric"} if len(plan.metrics) > 1 else {"count"}
    if any(part.events for part in plan.measured):
        needed.add("event")
    if any(measure.source == "value" for measure in plan.measures):
        needed.add("value")
    if plan.input.assignments:
        needed |= {"visitor", "timestamp"}
    if any(it.kind.measures_time for it in plan.measures) or any(it.by_age for it in plan.metrics.values()):
        needed.add("timestamp")
    if plan.columns.alias:
        needed.add("visitor")
    keys = {role[name]: f"`{name}` under [columns]" for name in sorted(needed)}
    return keys | {column: key for column, key in _named(plan).items() if column not in keys}


def check_columns(plan: Plan, found: Collection[str], source: str) -> Present:
    if not found:
        raise UserError(f"{source}: has no columns. It must begin with a header, or with JSON objects.")
    for name, key in required(plan).items():
        if name not in found:
            free = set(found) - set(wanted(plan))
            raise UserError(
                f"{source}: there is no column {name!r}.{suggestion(name, free)} "
                f"Set {key} to one of {listing(found, 40)}."
            )
    role = roles(plan)
    if plan.summaries and role["mean"] not in found and role["sum"] not in found:
        raise UserError(
            f"{source}: summaries need `mean` or `sum`. Name one of {listing(found)} under [columns]."
        )
    return Present(role["timestamp"] in found, role.get("visitor") in found, role["experiment"] in found)
