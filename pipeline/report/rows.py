"""The HTML of the page's rows, and of their bars. There may be 20,000, too many for a template."""

from html import escape

from markupsafe import Markup

from ...transforms.plan import Metric
from ..terminal import printable
from . import methods
from .ages import Ages
from .bars import Scale
from .checks import Checks
from .early import TITLES, arms, of_each_variant
from .findings import outcome
from .numerals import amount, change, count, effect_interval, lift_interval, percent, probability
from .overview import Shown
from .records import Comparison, EarlyRow, Level, Row
from .segments import Breakdown

# A sign and a word for each, so that none depends on colour.
LABELS = {
    "better": "▲ Better",
    "worse": "▼ Worse",
    "mixed": "◆ Mixed",
    "negligible": "≈ Negligible",
    "safe": "✓ Safe",
    "check_split": "! Check split",
    "check_drift": "! Check drift",
    "undecided": "○ Undecided",
    "collecting": "○ Collecting",
    "no_variance": "○ No variance",
    "no_control": "○ No control",
}


def comparisons(shown: Shown) -> Markup:
    """A line of titles, and a row that opens for each comparison."""
    lines = (_comparison(row, shown) for row in shown.rows)
    return Markup(_titles("Metric and variant", shown.scale) + "".join(lines))


def levels(breakdown: Breakdown, shown: Shown) -> Markup:
    """A line of titles, and a row for each level."""
    lines = (_level(row["level"], row, shown) for row in breakdown.rows)
    return Markup(_titles(f"{breakdown.metric}, for {breakdown.variant}", shown.scale) + "".join(lines))


def periods(ages: Ages, shown: Shown) -> Markup:
    """A line of titles, and a row for each period after exposure."""
    lines = (_level(ages.name(row), row, shown) for row in ages.rows)
    return Markup(_titles(f"{ages.metric}, for {ages.variant}", shown.scale) + "".join(lines))


def so_far(shown: Shown, rows: list[EarlyRow]) -> Markup:
    """A table of early rows. It has no bars and no colour but that of harm, so nothing looks like a win."""
    plan, titles = shown.finding.plan, "".join(f"<th>{title.capitalize()}</th>" for title in TITLES)
    lines = []
    for own in of_each_variant(rows).values():
        lines.append(f"<tr><th>{_text(arms(own[0], shown.finding.control))}</th>{titles}</tr>\n")
        for row in own:
            name = f"<bdi>{_text(row.metric)}</bdi>{_remarks(methods.remarks(plan, row.metric))}"
            cells = "".join(f"<td>{escape(cell)}</td>" for cell in shown.figures(row))
            lines.append(f'<tr class="{"harmed" if row.harm else ""}"><td>{name}</td>{cells}</tr>\n')
    return Markup(f'<table class="so-far">{"".join(lines)}</table>')


def checklist(checks: Checks) -> Markup:
    """A list of the checks under each outcome."""
    headings = ("✗ Failed", "✓ Passed", "○ Could not be made")
    lists = (
        f"<dt>{heading}</dt>" + "".join(f"<dd>{_text(title)}</dd>" for title in titles)
        for heading, titles in zip(headings, checks, strict=True)
        if titles
    )
    return Markup(f"<dl>{''.join(lists)}</dl>")


def bar(row: Row, scale: Scale, metric: Metric) -> str:
    """The lift, its interval and the metric's margin, for bars.css to draw. It holds no name."""
    parts = []
    if metric.margin and metric.margin <= scale.reach:
        harm = -metric.margin if metric.direction == "up" else metric.margin
        for lift in [harm] if metric.role == "guardrail" else [harm, -harm]:
            parts.append(f'<span class="margin" style="left:{_along(scale.place(lift))}"></span>')
    if drawn := scale.bar(row):
        kind = "span" + (" cut-low" if drawn.cut_low else "") + (" cut-high" if drawn.cut_high else "")
        parts.append(
            f'<span class="{kind}" style="left:{_along(drawn.low)};right:{_along(-drawn.high)}"></span>'
        )
        if drawn.estimate is not None:
            parts.append(f'<span class="estimate" style="left:{_along(drawn.estimate)}"></span>')
    return f'<span class="bar {escape(row["decision"])}">{"".join(parts)}</span>'


def axis(scale: Scale) -> str:
    """The heading of a column of bars."""
    low, high = scale.ends
    return f'<span class="axis"><span>{low}</span><span>0</span><span>{high}</span></span>'


def _titles(heading: str, scale: Scale) -> str:
    return (
        f'<div class="row head"><span>{_text(heading)}</span><span>Lift</span>{axis(scale)}'
        "<span>Effect</span><span>q-value</span><span>Decision</span></div>\n"
    )


def _comparison(row: Comparison, shown: Shown) -> str:
    plan, metric = shown.finding.plan, row["metric"]
    remarks = _remarks(methods.remarks(plan, metric) + methods.about_cap(row))
    statistic, unit = methods.statistic(plan, metric), " s" if methods.is_time(plan, metric) else ""
    about = list(methods.about_metric(plan, metric))
    if saving := shown.finding.saving(row):
        about.append(saving.sentence())

    def arm(name: str, figure: float | None, visitors: int) -> str:
        return f"{name}: {statistic} {amount(figure)}{unit} over {count(visitors, 'visitor')}. "

    return (
        f'<details class="comparison" data-statistic="{statistic}"><summary class="row">'
        f"<span><bdi>{_text(metric)}</bdi>{remarks}<small><bdi>{_text(row['variant'])}</bdi></small></span>"
        f"{_numbers(row, shown.scale, plan.metrics[metric])}</summary>"
        f"<p>{arm('Control', row['mean_control'], row['n_control'])}"
        f"{arm('Variant', row['mean_variant'], row['n_variant'])}"
        f"{_text(' '.join([*about, 'p-value']))}: {_probability(row['p_value'])}; "
        f'<a href="#fixed">fixed p-value</a>: {_probability(row["fixed_p_value"])}.</p></details>\n'
    )


def _level(name: str, row: Level, shown: Shown) -> str:
    mark = " <mark>differs</mark>" if row["differs"] else ""
    visitors = count(row["n_control"] + row["n_variant"], "visitor")
    label = f"<span><bdi>{_text(name)}</bdi>{mark}<small>{visitors}</small></span>"
    numbers = _numbers(row, shown.scale, shown.finding.plan.metrics[row["metric"]])
    return f'<div class="row level">{label}{numbers}</div>\n'


def _remarks(remarks: list[str]) -> str:
    return f" <i>{', '.join(remarks)}</i>" if remarks else ""


def _numbers(row: Row, scale: Scale, metric: Metric) -> str:
    return (
        f"<span>{percent(row['lift'])}<small>{lift_interval(row)}</small></span>{bar(row, scale, metric)}"
        f"<span>{change(row['effect'])}<small>{effect_interval(row)}</small></span>"
        f'<span>{_probability(row["q_value"])}</span><b class="{outcome(row)}">{LABELS[outcome(row)]}</b>'
    )


def _probability(value: float | None) -> str:
    return escape(probability(value))


def _text(name: str) -> str:
    return escape(printable(name))


def _along(place: float) -> str:
    return f"{50 + 50 * place:.1f}%"
