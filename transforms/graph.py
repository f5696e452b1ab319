"""The whole graph, for the command and for `Analyze`. docs/beam.md says what passes between the stages."""

from typing import Any

import apache_beam as beam

from .accumulate import accumulate
from .attribute.aliases import identify
from .attribute.clusters import count_clusters
from .attribute.fold import attribute
from .attribute.logins import merge_logins
from .attribute.summaries import place
from .compare.fold import compare
from .correct.fold import correct
from .plan import Plan
from .steps.layout import Layout
from .steps.routing import by_alias, by_arm, by_cluster, by_device, by_experiment, by_family, by_visitor
from .steps.stages import FoldShards, Stage, chained


def graph(start: Any, *, read: beam.PTransform, write: beam.PTransform, plan: Plan, layout: Layout) -> Any:
    """Applies every stage to `start`, which is a pipeline or a collection, and gives the output of `write`.

    `read` checks the rows and sends them to their shards. `write` gets all result rows under one key.
    """
    messages = start | read
    for stage in folding_stages(plan, layout):
        messages = messages | stage
    return messages | write


def folding_stages(plan: Plan, layout: Layout) -> list[FoldShards]:
    """The stateful stages between reading and writing. Each groups by its `key`, and runs its pure `fold`."""
    many, few = layout.shards, layout.later_shards
    stages = []
    if plan.input.merge_logins:
        stages.append(Stage("login", key=by_device, shards=many, fold=merge_logins))
    if plan.columns.alias:
        stages.append(Stage("alias", key=by_alias, shards=many, fold=identify))
    if plan.summaries:
        stages.append(Stage("attribute", key=by_arm, shards=many, fold=place))
    else:
        stages.append(Stage("attribute", key=by_visitor, shards=many, fold=attribute, timed=True))
    if plan.columns.cluster:
        stages.append(Stage("cluster", key=by_cluster, shards=many, fold=count_clusters))
    stages.append(Stage("accumulate", key=by_arm, shards=few, fold=accumulate))
    stages.append(Stage("compare", key=by_experiment, shards=few, fold=compare))
    stages.append(Stage("correct", key=by_family, shards=few, fold=correct))
    return chained(stages, plan, layout)
