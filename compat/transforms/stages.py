from ...transforms.graph import folding_stages
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.stages import FoldShards


def _stage(name: str, plan: Plan, layout: Layout) -> FoldShards:
    return next(stage for stage in folding_stages(plan, layout) if stage.name == name)


def attribute_stage(plan: Plan, layout: Layout) -> FoldShards:
    return _stage("attribute", plan, layout)


def accumulate_stage(plan: Plan, layout: Layout) -> FoldShards:
    return _stage("accumulate", plan, layout)


def compare_stage(plan: Plan, layout: Layout) -> FoldShards:
    return _stage("compare", plan, layout)


def correct_stage(plan: Plan, layout: Layout) -> FoldShards:
    return _stage("correct", plan, layout)
