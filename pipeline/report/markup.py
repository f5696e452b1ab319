"""What the templates of the page and of the notebook's fragment can use."""

from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template
from markupsafe import Markup

from ...transforms.errors import listing
from ..terminal import printable
from . import findings, methods, notes, numerals, rows, splits
from .early import SO_FAR
from .segments import EXPLORATORY


def render(template: str, **values: object) -> str:
    """The template of that name in this folder, filled in. Every value is escaped."""
    return compiled(template).render(**values)


def compiled(template: str) -> Template:
    return _environment().get_template(template)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # that would take longer than it saves
    )
    forms = (numerals.change, numerals.count, numerals.percent, numerals.probability, printable, listing)
    of_rows = (numerals.effect_interval, numerals.lift_interval, findings.outcome)
    drawn = (rows.axis, rows.bar, rows.comparisons, rows.levels, rows.periods, rows.so_far, rows.checklist)
    environment.filters.update({form.__name__: form for form in (*forms, *of_rows, *drawn)})
    environment.filters.update(label=rows.LABELS.__getitem__)
    environment.globals.update(findings=findings, methods=methods, notes=notes, splits=splits, asset=_asset)
    environment.globals.update(EXPLORATORY=EXPLORATORY, SO_FAR=SO_FAR)
    return environment


def _asset(name: str) -> Markup:
    return Markup(Path(__file__).with_name(name).read_text("utf-8"))
