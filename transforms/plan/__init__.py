"""The plan: what to measure and how to test it. docs/plan.md describes each key."""

from ..keys.filters import Filter
from .experiments import Experiment, Phase
from .files import FileRule
from .input import Columns, Input
from .metrics import Metric
from .whole import Plan

__all__ = ["Columns", "Experiment", "FileRule", "Filter", "Input", "Metric", "Phase", "Plan"]
