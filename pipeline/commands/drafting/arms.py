"""Drafts which rows are exposures, and which arm is each experiment's control."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ....stats.arrays import Bools
from ....transforms.check.spelling import loose
from ....transforms.errors import listing
from ....transforms.tables.columns import group
from .columns import Column, Roles
from .outline import Keys, Outline
from .roles import passing
from .vendors import Vendor, spelled

Arms = dict[str, dict[str, int]]  # each experiment's exposures in each arm

_CONTROLS = (
    r"control|ctrl",
    r"(control|baseline|original|default).*|.*(control|\(original\))",
    r"(variant|variation|group)?a|old.*|off|false|disabled|none|no.*|hold(out|back).*",
)
_HOLDOUT = r".*(holdout|holdback|heldout|heldback).*"
_SWITCH = r"true|false|on|off|enabled|disabled"
_EXPOSURE = r".*(experiment|expos|assign|enrol|abtest|variant|impression).*"


class Exposures(NamedTuple):
    """The sampled rows that are exposures, and the events that are no outcome because they are those."""

    rows: Bools
    events: set[str]


def control_among(arms: dict[str, int]) -> str | None:
    """The arm whose name says that it is the control, if any."""
    largest_first = sorted(arms, key=lambda arm: (-arms[arm], arm))
    named = (arm for pattern in _CONTROLS for arm in largest_first if re.fullmatch(pattern, loose(arm)))
    return next(named, None)


def draft_arms(
    outline: Outline, columns: dict[str, Column], roles: Roles, own: dict[str, Column], vendor: Vendor | None
) -> Exposures:
    """Writes the filters and controls into `outline`.

    Args:
        own: The experiments that have a variant column of their own; empty if `roles` has the variant.
    """
    if "count" in roles:
        return _of_totals(outline, roles)
    carriers = list(own.values()) or [roles["variant"]]
    rows, exposure = np.logical_or.reduce([column.filled for column in carriers]), {}
    for name, wanted in vendor.exposure.items() if vendor else ():
        if found := spelled([name], columns):
            exposure[found] = wanted
            rows &= passing({found: wanted}, columns)
        else:
            outline.doubts.append(f"No row has {name!r}, which says who is really in an experiment.")
    events = set()
    if "event" in roles and roles["event"] is not roles.get("experiment"):
        events = _exposure_events(outline, roles, rows, vendor)
        others = roles["event"].counts_in(rows).keys() - events
        if events and others:
            outline.remarks.append(f"No exposures, though they have a variant: {listing(sorted(others), 6)}.")
        if events and (vendor or others):
            exposure["event"] = _one_or_all(events)
            rows &= roles["event"].texts.map(events.__contains__, bool)

    if rule := vendor and vendor.rule and spelled([vendor.rule], columns):
        rows &= _at_random(outline, exposure, columns[rule], roles, rows)

    arms = _own_arms(outline, own, rows) if own else _arms(roles, rows)
    if not (rule or (vendor and vendor.arm_values)):  # those tools say themselves what is an experiment
        exposure |= _without_flags(outline, arms, own)
    exposure |= _without_holdouts(outline, arms, own, vendor.failed if vendor else None)
    if exposure:
        outline.input["exposure"] = exposure
    known = _known_controls(arms, columns, roles, rows, vendor) if vendor else {}
    _controls(outline, arms, known)
    return Exposures(rows, events)


def _of_totals(outline: Outline, roles: Roles) -> Exposures:
    """A table of totals has no exposures to pick, but may end in a row that sums up the arms."""
    variant = roles["variant"]
    sums = [
        arm for arm in variant.counts if loose(arm) in ("total", "totals", "grandtotal", "all", "overall")
    ]
    if sums:
        outline.keep_only({"variant": {"not": sums}})
    rows = variant.filled & ~variant.texts.map(sums.__contains__, bool)
    _controls(outline, _arms(roles, rows), {})
    return Exposures(rows, set())


def _exposure_events(outline: Outline, roles: Roles, rows: Bools, vendor: Vendor | None) -> set[str]:
    """Those that expose a visitor. None, if that cannot be told from the others that have a variant."""
    carrying = roles["event"].counts_in(rows).keys()
    if vendor and (known := carrying & set(vendor.exposures)):
        # These tools have renamed their exposure, so a later file may have the other name.
        return set(vendor.exposures) if vendor.has_people else known
    if vendor and vendor.control:
        return set()  # it stamps the arm on every event from the exposure on
    if (rows & ~roles["event"].filled).any():
        return set()
    if named := {event for event in carrying if re.fullmatch(_EXPOSURE, loose(event))}:
        return named
    if len(carrying) > 1:
        outline.doubts.append(
            f"Several events have a variant ({listing(sorted(carrying), 6)}), so a visitor's first is their "
            'exposure. If only one shows the change, add exposure = { event = "..." } under [input].'
        )
    return set()


def _arms(roles: Roles, rows: Bools) -> Arms:
    variant, experiment = roles["variant"], roles.get("experiment")
    if not experiment:
        return {"experiment": variant.counts_in(rows)}
    at = np.flatnonzero(rows & experiment.filled)
    pair, examples = group(experiment.texts.codes[at], variant.texts.codes[at])
    arms: Arms = {}
    for row, count in zip(at[examples], np.bincount(pair).tolist(), strict=True):
        arms.setdefault(experiment.texts.name(row), {})[variant.texts.name(row)] = count
    return arms


def _own_arms(outline: Outline, own: dict[str, Column], rows: Bools) -> Arms:
    arms: Arms = {}
    for name, column in own.items():
        keys = outline.experiments[name] = {"variant": column.name}
        arms[name] = column.counts_in(rows)
        if not column.name.endswith(name):  # several experiments share the column
            keys["exposure"] = {column.name: {"starts_with": f"{name}-"}}  # pyright: ignore[reportArgumentType]
            arms[name] = {arm: count for arm, count in arms[name].items() if arm.startswith(f"{name}-")}
    return arms


def _at_random(outline: Outline, exposure: Keys, rule: Column, roles: Roles, rows: Bools) -> Bools:
    """Leaves out the targeting rules that give everyone the same arm. Gives the rows that are left."""
    experiment, variant = roles["experiment"].texts, roles["variant"].texts
    at = np.flatnonzero(rows & rule.filled)
    arms: dict[str, Counter[str]] = {}
    for row in at[group(experiment.codes[at], rule.texts.codes[at], variant.codes[at])[1]]:
        arms.setdefault(experiment.name(row), Counter())[rule.texts.name(row)] += 1
    flags = sorted(name for name in arms if max(arms[name].values()) == 1)
    left = np.ones(len(rows), bool)
    if len(flags) == len(arms):
        outline.doubts.append(
            f"No rule in {rule.name!r} gives two arms, so they may not be chosen at random."
        )
        return left
    if flags:
        outline.remarks.append(f"Left out, as flags that choose nobody at random: {listing(flags)}.")
        exposure["experiment"] = {"not": flags}
        left &= ~experiment.map(flags.__contains__, bool)
    for name in sorted(arms.keys() - flags):
        if fixed := sorted(label for label, count in arms[name].items() if count == 1):
            outline.remarks.append(f"Left out of {name!r}, as rules with one arm: {listing(fixed)}.")
            outline.experiments.setdefault(name, {})["exposure"] = {rule.name: {"not": fixed}}
            left &= ~(experiment.equals(name) & rule.texts.map(fixed.__contains__, bool))
    return left


def _without_flags(outline: Outline, arms: Arms, own: dict[str, Column]) -> Keys:
    """Takes on/off flags out of `arms`. Gives the conditions that keep them from being exposures."""
    flags = sorted(name for name in arms if all(re.fullmatch(_SWITCH, loose(arm)) for arm in arms[name]))
    if not flags or len(flags) == len(arms):
        return {}
    outline.remarks.append(f"Left out, as on/off flags and no experiments: {listing(flags)}.")
    for name in flags:
        del arms[name]
        outline.experiments.pop(name, None)
    return {} if own else {"experiment": {"not": flags}}


def _without_holdouts(outline: Outline, arms: Arms, own: dict[str, Column], failed: str | None) -> Keys:
    """The same for the arms that stand beside an experiment."""
    exposure: Keys = {}
    outside = {name: _outside(arms[name], failed) for name in arms}
    for name in arms:
        arms[name] = {arm: count for arm, count in arms[name].items() if arm not in outside[name]}
    if every := set().union(*outside.values()):
        outline.remarks.append(f"Left out, as held out or not enrolled: the arms {listing(sorted(every))}.")
    if every and not own and not any(every & kept.keys() for kept in arms.values()):
        exposure["variant"] = {"not": sorted(every)}
    else:
        for name in filter(outside.get, arms):
            keys = outline.experiments.setdefault(name, {}).setdefault("exposure", {})
            keys.setdefault(own[name].name if own else "variant", {})["not"] = sorted(outside[name])
    return exposure


def _outside(arms: dict[str, int], failed: str | None) -> set[str]:
    """The arms that stand beside an experiment. A holdout is the control where there is no other."""
    holdouts = {arm for arm in arms if re.fullmatch(f"{_HOLDOUT}|false|off|disabled", loose(arm))}
    for outside in ({arm for arm in arms if arm == failed}, holdouts):
        rest = {arm: count for arm, count in arms.items() if arm not in outside}
        if outside and len(rest) >= 2 and control_among(rest):
            return outside
    return set()


def _known_controls(
    arms: Arms, columns: dict[str, Column], roles: Roles, rows: Bools, vendor: Vendor
) -> dict[str, str]:
    """The controls that the tool fixes, or that its other columns show, such as a flag's value `false`."""
    known = {name: vendor.control for name in arms if vendor.control and vendor.control in arms[name]}
    described = [columns[found] for name in vendor.arm_values if (found := spelled([name], columns))]
    for name in arms if "experiment" in roles else ():
        own_rows = rows & roles["experiment"].texts.equals(name)
        for column in described:
            if name not in known and (value := control_among(column.counts_in(own_rows))):
                serving = roles["variant"].counts_in(own_rows & column.texts.equals(value))
                known[name] = max(serving, key=serving.__getitem__)
    return known


def _controls(outline: Outline, arms: Arms, known: dict[str, str]) -> None:
    if not any(arms.values()):
        outline.doubts.append("No sampled row is an exposure.")
    # An experiment that shows one arm says nothing of its control, unless that arm is named so.
    named = {name: control_among(arms[name]) or known.get(name) for name in arms if arms[name]}
    named = {name: control for name, control in named.items() if control or len(arms[name]) > 1}
    controls = {name: control or min(arms[name], key=_naturally) for name, control in named.items()}
    if not controls:
        return
    ((usual, _),) = Counter(controls.values()).most_common(1)
    outline.top["control"] = usual
    for name, control in controls.items():
        if control != usual:
            outline.experiments.setdefault(name, {})["control"] = control
    if guessed := [name for name in named if not named[name]]:
        first = guessed[0]
        others = f" The same goes for {listing(guessed[1:], 5)}." if guessed[1:] else ""
        outline.doubts.append(
            f"No arm of {first!r} is named like a control: {listing(sorted(arms[first]))}. "
            f"{controls[first]!r} is taken as `control`, and a wrong one turns each verdict round.{others}"
        )


def _naturally(name: str) -> list[str]:
    """Sorts gate_9 before gate_10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _one_or_all(names: set[str]) -> str | list[str]:
    return sorted(names) if len(names) > 1 else next(iter(names))
