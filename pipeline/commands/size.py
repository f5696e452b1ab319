import argparse
import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ...transforms.errors import UserError, listing

if TYPE_CHECKING:
    from ...transforms.plan import Plan


class _Split(NamedTuple):
    """The shares of all visitors that the control and the smallest variant get."""

    control: float
    variant: float

    @property
    def per_arm(self) -> float:
        """What one more visitor adds to the harmonic mean of the two arms."""
        return 2 / (1 / self.control + 1 / self.variant)


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--baseline", type=float, required=True, help="the control's mean, such as 0.1")
    parser.add_argument("--effect", required=True, help="the change to find: 0.005, or 5%% of the baseline")
    parser.add_argument("--power", type=float, default=0.8, help="default: %(default)s")
    parser.add_argument("--sd", type=float, help="a visitor's standard deviation; not needed for a rate")
    parser.add_argument("--per-day", type=float, help="new visitors a day, in all arms together")
    parser.add_argument(
        "--split", help="the arms' shares, the control's first, such as 90/10; default: 50/50"
    )
    parser.add_argument("--comparisons", type=int, default=1, help="the family's size; default: %(default)s")
    parser.add_argument("--plan", help="take alpha, the prior, the correction and the windows from this plan")
    parser.add_argument("--metric", help="the plan's metric; default: its first")


def main(args: argparse.Namespace) -> None:
    from ...stats import power
    from ...stats.multiplicity import correct
    from ...transforms.tables.instants import DAY

    plan, metric = _plan(args)
    split = _split(args.split or "50/50")
    assumptions = list(_assumptions(plan, metric, has_sd=args.sd is not None))
    if args.sd is None and not plan.metrics[metric].kind.is_rate:
        raise UserError(" ".join([f"--sd is needed, since {metric!r} is not a rate.", *assumptions]))
    effect, noise = _standardised(args, split)
    if not 0.1 <= args.power <= 0.995:
        raise UserError("--power: use a number from 0.1 to 0.995, such as 0.8.")
    if not 1 <= args.comparisons <= 10**6 or not (args.per_day is None or 0 < args.per_day < math.inf):
        raise UserError("--comparisons and --per-day: use numbers above 0.")

    # The level that a comparison must reach when no other in its family is significant.
    family = [1.0] * (args.comparisons if plan.metrics[metric].role == "goal" else 1)
    level = float(correct(family, alpha=plan.alpha, correction=plan.correction).level[0])
    test = {"power": args.power, "alpha": level, "noise": noise}
    looks = {
        "scales": plan.scales(metric),
        "per_look": args.per_day * split.per_arm * plan.window_length / DAY if args.per_day else 1,
        "minimum": _fewest(plan, metric) / min(split) * split.per_arm,
    }

    def run(visitors: int, noun: str = "") -> str:
        everyone = visitors / split.per_arm
        words = [f"{visitors:,} {noun}per arm"]
        if split != (0.5, 0.5):
            words.append(f"{math.ceil(everyone):,} in all")
        if args.per_day:
            words.append(f"{everyone / args.per_day + plan.delay(metric) / DAY:,.1f} days")
        return ", ".join(words)

    arms = "two equal arms" if split == (0.5, 0.5) else f"a {args.split} split"
    heading = f"For {args.power:.0%} power at level {level:.3g}, with {arms}"
    if plan.correction == "ebh":
        print(f'{heading} (correction = "ebh" allows no planned size):')
    else:
        size = power.planned_size(effect, **test, **looks)
        print(f"{heading}, put this in the plan before the start:\n\nplanned_visitors = {size.visitors}\n")
        print(f"  planned:       {run(size.visitors)}")
        print(f"  expected run:  {run(size.expected)}, if you stop once the effect is found")
    print(
        f"  always valid:  {run(power.sequential_size(effect, **test, **looks), 'visitors ')}, without a plan"
    )
    print(f"  fixed horizon: {run(power.fixed_size(effect, **test), 'visitors ')}, for one look only")
    if split.control != split.variant:
        print("Per arm is the harmonic mean of the control's and the smallest variant's counts.")
    if not args.per_day:
        print("Add --per-day for the days that it takes.")
    elif plan.measurements[metric].wait.to_end:
        print("Days are those of enrolment. Nobody is counted before the experiment's end.")
    else:
        print("Days include the conversion window.")
    for assumption in assumptions:
        print(assumption)


def _fewest(plan: "Plan", metric: str) -> float:
    """How many visitors an arm needs before it is tested."""
    quantile = plan.metrics[metric].quantile
    return max(plan.min_visitors, 2, 10 / min(quantile, 1 - quantile) if quantile else 0)


def _assumptions(plan: "Plan", metric: str, *, has_sd: bool) -> Iterator[str]:
    """What the sizes take for granted of a metric that is not a plain mean over visitors."""
    from ..report.methods import is_time, statistic

    settings, measurement = plan.metrics[metric], plan.measurements[metric]
    figure, is_modelled = statistic(plan, metric), settings.kind.is_rate and not has_sd
    if settings.quantile:
        yield (
            f"This assumes that --baseline and --effect are of the {figure}, that few values are tied "
            "near it, and that --sd comes from its standard error, not from the spread of the values."
        )
    elif figure == "ratio":
        yield "This assumes that --sd is that of the ratio by the delta method, and not of its numerator."
    if is_time(plan, metric):
        yield "This assumes seconds, with the whole conversion window for a visitor without the event."
    if "otherwise" in type(settings.kind).model_fields:
        yield f"This assumes that a visitor without the event counts as {settings.otherwise or 0:g}."
    if settings.at_least is not None:
        yield f"This assumes that --baseline is the share of visitors who reach {settings.at_least:g}."
    if isinstance(settings.cap, str):
        yield f"This assumes that --baseline, --effect and --sd are of values capped at {settings.cap}."
    if measurement.covariates and is_modelled:
        yield "This assumes that the covariates remove no variance, so fewer visitors may do."
    elif measurement.covariates:
        yield "This assumes that --sd is what the covariates leave. The plain one gives too large a size."
    if measurement.clustered:
        alike = f"visitors of one {plan.columns.cluster!r} being alike"
        if is_modelled:
            yield f"Without --sd this ignores {alike}, so the sizes are too small, often several times."
        else:
            yield f"This assumes that --sd allows for {alike}. The plain one gives too small a size."
        yield "With clusters the sizes are rough, and an arm also needs the worth of 10 even clusters."
    if figure != "mean" or measurement.buckets or measurement.covariates or measurement.clustered:
        yield "To find --sd, take an earlier run's row: std_error / sqrt(1/n_control + 1/n_variant)."


def _plan(args: argparse.Namespace) -> tuple["Plan", str]:
    from ..plan import load_plan, parse_plan

    default = {"metrics": {"rate": {"type": "binary", "event": "any"}}}
    plan = load_plan(args.plan) if args.plan else parse_plan(default)
    metric = args.metric or next(iter(plan.metrics))
    if metric not in plan.metrics:
        raise UserError(f"--metric {metric}: the plan's metrics are {listing(plan.metrics)}.")
    return plan, metric


def _split(text: str) -> _Split:
    try:
        weights = [float(part.strip().removesuffix("%")) for part in re.split("[/:,]", text)]
    except ValueError:
        weights = []
    total = sum(weights)
    if len(weights) < 2 or not all(0 < 1e-6 * total < weight for weight in weights):
        raise UserError(f"--split {text}: give each arm's share, the control's first, such as 90/10.")
    return _Split(weights[0] / total, min(weights[1:]) / total)


def _standardised(args: argparse.Namespace, split: _Split) -> tuple[float, float]:
    """The effect and the noise, as `stats.power` takes them."""
    from ...stats.power import rate_effect

    try:
        change = float(args.effect.removesuffix("%"))
    except ValueError:
        raise UserError(f"--effect {args.effect}: write a number, or a percentage such as 5%.") from None
    if args.effect.endswith("%"):
        change *= abs(args.baseline) / 100
    if args.sd is not None:
        effect, noise = (change / args.sd if args.sd > 0 else math.nan), 1.0
    elif 0 < args.baseline < 1 and 0 < args.baseline + change < 1:
        effect, noise = rate_effect(args.baseline, args.baseline + change, split.variant / sum(split))
    else:
        raise UserError("--sd is needed, unless the metric is a rate and both rates lie between 0 and 1.")
    if not 1e-7 < abs(effect) < math.inf:
        raise UserError("--effect must not be 0 or vanishingly small, and --sd must be above 0.")
    return effect, noise
