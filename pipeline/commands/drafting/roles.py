"""Guesses which column plays each role, by its name and by its values."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from ....stats.arrays import Bools
from ....transforms.check.filters import holds
from ....transforms.check.spelling import loose
from ....transforms.plan import Input
from .balance import Candidate, guess_in_words, ranked
from .columns import Column, Roles, count_pairs, is_quantity
from .outline import Keys
from .times import is_unread_time
from .totals import summary_roles
from .vendors import Vendor, spelled

# For each role, patterns for the last part of a column's name, the best first.
_NAMES = {
    "timestamp": [
        "timestamp",
        "(event|date)?(time|ts)|event(timestamp|datetime)",
        "(created|sent|received|occurred)at|.*(timestamp|tstamp)",
        "(event)?(date|day)|dt",
    ],
    "visitor": [
        "visitor",
        "(visitor|anonymous|anon|distinct|client|cookie|userpseudo)id",
        "(user|customer|player|member|person|device|context)(id|key)|uid|user|customer",
        "(employee|student|patient|participant|subject|respondent|shopper|buyer|subscriber|seat)(id|key)?",
        "account(id|key)?",
    ],
    "experiment": ["(experiment|exp|abtest|test|flag|featureflag)(id|name|key)?"],
    "variant": [
        "(variant|variation)(name|key)?",
        "(variant|variation)id",
        "(test|ab|treatment|experiment)?(group|arm|bucket)(name|id)?|(is)?treat(ment|ed)|condition|assignment",
        "alternative(name)?",
    ],
    "event": ["event(name)?", "eventtype(id)?|eventkey|action|activity|.*step"],
    "value": ["value", "(order|purchase|event)?(revenue|amount|value|total)|price"],
    "event_id": ["(event|message|insert)id"],
}
_WEAK_VARIANT = ["version|segment|cohort|cell"]
_OCCASION = "session|visit|order|event|request|message|transaction|page"  # of which a visitor has several
_CONTROL = r"(control|ctrl)(group)?"
_ARM = r"treat(ment|ed)?\d*|test|(variant|variation).*|[abc]|old|new|original|baseline|holdout"
_EVENT = r"exposure|purchase|order|click|(page)?view|signup|addtocart|checkout|conversion|login"
_MOST_ARMS = 20
_MOST_NAMES = 2000  # of arms or of events, in a whole log


def vendor_roles(vendor: Vendor, columns: dict[str, Column]) -> Roles:
    """The vendor's columns that are filled. The variant, experiment and value are guessed if need be."""
    roles = {role: found[0] for role in vendor.columns if (found := places(vendor, role, columns))}
    if "variant" in roles:
        # An arm's name may be logged for some experiments only, and its number for all.
        exposed = passing(vendor.exposure, columns)
        roles["variant"] = max(
            places(vendor, "variant", columns), key=lambda one: (one.filled & exposed).sum()
        )
    if "visitor" not in roles and "alias" in roles:
        roles["visitor"] = roles.pop("alias")
    elif "visitor" in roles and "alias" not in roles:
        # Without logins to join devices, the tool's own id for a person is the better.
        roles["visitor"] = min(
            places(vendor, "visitor", columns), key=lambda one: (-one.filled.sum(), len(one.counts))
        )
    elif "visitor" in roles:
        # The best id may be missing from rows that have no alias either.
        has_alias = roles["alias"].filled
        roles["visitor"] = max(
            places(vendor, "visitor", columns), key=lambda one: (one.filled | has_alias).sum()
        )
    guess = Guess(columns, roles)
    if "variant" not in roles and not own_columns(vendor, columns):
        guess.variant()
    if "variant" in roles:
        guess.experiment()
    guess.value()
    if "event_id" in roles and not guess.tells_events_apart(roles["event_id"]):
        del roles["event_id"]
    return roles


def places(vendor: Vendor, role: str, columns: dict[str, Column]) -> list[Column]:
    """The filled columns in which the vendor may hold `role`, the best first."""
    filled = {name for name, column in columns.items() if column.filled.any()}
    names = (spelled([place], filled) for place in vendor.columns.get(role, "").split("|"))
    return [columns[name] for name in names if name]


def passing(conditions: Keys, columns: dict[str, Column]) -> Bools:
    """Which rows pass those of the `conditions` whose columns the log has."""
    rows = np.ones(len(next(iter(columns.values())).filled), bool)
    for name, condition in conditions.items():
        if found := spelled([name], columns):
            rows &= holds(columns[found].texts.arrow(), condition, Input())
    return rows


def own_columns(vendor: Vendor | None, columns: dict[str, Column]) -> dict[str, Column]:
    """The experiments whose arms are in a column of their own."""
    if not vendor:
        # Two columns that divide the rows alike are one experiment.
        holding = [column for column in columns.values() if holds_control(column)]
        return {
            column.name: column
            for at, column in enumerate(holding)
            if all(count_pairs(column, other) != len(column.counts) for other in holding[:at])
        }
    if vendor.joined and vendor.joined in columns:
        joined = columns[vendor.joined]
        return {_experiment_of(cell): joined for cell in joined.counts}
    stamped = (name for name in columns if vendor.stamps and name.startswith(vendor.stamps))
    # An experiment that has only a number keeps the words before it.
    prefix = re.sub(r"\w+$", "", vendor.stamps or "")
    return {name.removeprefix(prefix): columns[name] for name in stamped}


def _experiment_of(cell: str) -> str:
    """Of TOOL-EXPERIMENT-ARM. An arm may have its name in brackets."""
    return re.sub(r"-[^-()]*(\([^()]*\))?$", "", cell)


class Guess:
    """Fills in `roles` from `columns`, a role at a time. No column gets two."""

    def __init__(self, columns: dict[str, Column], roles: Roles | None = None) -> None:
        self._columns = columns
        self.roles: Roles = {} if roles is None else roles
        self.doubts: list[str] = []
        self.unread_time: Column | None = None
        self._is_variant_weak = False

    def everything(self, *, anything: bool = True) -> Roles:
        """Every role. With `anything`, a column of few values will do for a variant that nothing shows."""
        self.variant()
        self.timestamp()
        self.event()
        self.experiment()
        if anything:
            self._weigh_variants()
        self.visitor()
        if "visitor" in self.roles:
            self.value()
            self._take("event_id", self._named("event_id"), self.tells_events_apart)
        else:
            self.roles.pop("event", None)
            self.roles |= summary_roles(list(self._free()), self.roles)
        return self.roles

    def variant(self) -> None:
        """A column that holds `control`, or else one with the name, or with values, that arms have."""
        named = list(self._named("variant"))
        self._take("variant", [*named, *self._free()], holds_control)
        named.sort(key=lambda column: not _few(column))  # `group_id` may be a team's
        self._take("variant", named, lambda column: len(column.counts) <= _MOST_NAMES and _repeats(column))
        self._is_variant_weak = self._take("variant", self._hinted(), lambda _: True)

    def _hinted(self) -> list[Column]:
        """The columns whose values or name look only somewhat like arms."""
        by_values = [column for column in self._free() if _few(column) and _holds(column, _ARM, 2)]
        return [*by_values, *filter(_few, self._matching(_WEAK_VARIANT))]

    def candidates(self) -> list[Candidate]:
        """The free columns that might hold the arms, the likeliest first."""
        free = list(self._free())
        visitor = None if "experiment" in self.roles else next(self._named("visitor"), None)
        hinted = [column.name for column in self._hinted()]
        return ranked([column for column in free if _few(column)], free, visitor, hinted)

    def _weigh_variants(self) -> None:
        if "variant" in self.roles and not self._is_variant_weak:
            return
        hinted = self.roles.pop("variant", None)
        if not (candidates := self.candidates()):
            self.roles |= {"variant": hinted} if hinted else {}
            return
        best, *others = candidates
        self.roles["variant"] = best.column
        if best.column is not hinted or (others and others[0].cost < best.cost + 0.3):
            self.doubts.append(guess_in_words(candidates))

    def timestamp(self) -> None:
        """A column of times, by its name if possible. Notes one that cannot be read."""
        self._take("timestamp", self._named("timestamp"), lambda column: column.holds_times)
        # Such as seconds from the start of a simulation.
        self._take("timestamp", self._matching(_NAMES["timestamp"][:1]), lambda one: not one.unread_times)
        if "timestamp" in self.roles:
            return
        dated = [column for column in self._free() if column.holds_times and column.numbers is None]
        dated = [column for column in dated if column.filled.mean() > 0.9]
        dated.sort(key=lambda column: (-column.filled.sum(), -len(column.counts)))
        has_events = any(self._named("event"))
        suspects = [*self._named("timestamp"), *self._free()]
        unread = next((one for one in suspects if is_unread_time(one, has_events=has_events)), None)
        # A date that can be read, such as that of a sign-up, must not stand in for finer times that cannot.
        if unread and not (dated and len(dated[0].counts) >= len(unread.counts)):
            self.unread_time = unread
            self.roles["timestamp"] = unread
        elif self._take("timestamp", dated, lambda _: True) and dated[1:]:
            self.doubts.append(f"Several columns hold times; {dated[0].name!r} is taken as the event's.")

    def event(self) -> None:
        """A column with the name, or with values, that events have; or whose values tell the exposures."""

        def fits(column: Column) -> bool:
            return len(column.counts) <= _MOST_NAMES and not column.is_address and not column.holds_times

        self._take("event", self._named("event"), fits)
        self._take("event", self._free(), lambda column: _few(column, 200) and _holds(column, _EVENT, 2))
        if not (exposed := self._exposed()).all():
            self._take(
                "event", self._free(), lambda column: _few(column, 200) and _tells_apart(column, exposed)
            )

    def experiment(self) -> None:
        """A column with the name, unless each value has only a few rows of one arm, as an id would."""

        def fits(column: Column) -> bool:
            return _repeats(column) or self._pairs(column, "variant") >= 1.5 * len(column.counts)

        exposed = self._exposed()
        self._take(
            "experiment", self._named("experiment"), lambda one: one.filled[exposed].any() and fits(one)
        )

    def visitor(self) -> None:
        """The id that exposures have, and as the alias another that rows without it have."""
        exposed = self._exposed()
        ids = list(self._named("visitor"))
        if "visitor" not in self.roles and all(column.is_group for column in ids):
            ids = self._unnamed_visitors(ids) or ids
        if not ids and "event" not in self.roles:
            ids = [column for column in self._matching(["id"]) if self._stays_in_one_arm(column)]
        ids.sort(key=lambda column: column.filled[exposed].mean() < 0.9)
        self._take("visitor", ids, lambda _: True)
        if visitor := self.roles.get("visitor"):
            self._take("alias", ids, lambda column: (column.filled & ~visitor.filled).any())

    def _unnamed_visitors(self, accounts: list[Column]) -> list[Column]:
        """The columns that look like a visitor's id, the best first. With `accounts`, only their members'."""
        found = [one for one in self._free() if one not in accounts and self._is_like_a_visitor(one)]
        if accounts:
            found = [one for one in found if len(one.counts) > len(accounts[0].counts)]
            found = [one for one in found if not one.has_word(_OCCASION)]
        found.sort(
            key=lambda one: (one.has_word(_OCCASION), one.is_group, -one.filled.sum(), len(one.counts))
        )
        if found:
            self.doubts.append(f"No column is named like a visitor's id; {found[0].name!r} looks like one.")
        return found

    def value(self) -> None:
        """A column of numbers with the name, or the only one that outcomes have and exposures lack."""
        self._take("value", self._named("value"), lambda column: column.numbers is not None)
        if "value" not in self.roles and (spoilt := next(self._named("value"), None)):
            self.doubts.append(f"Not all of {spoilt.name!r} is numbers, so no metric adds it up.")
        elif "value" not in self.roles:
            exposed = self._exposed() if "variant" in self.roles else slice(0)
            others = [one for one in self._free() if not one.filled[exposed].any() and is_quantity(one)]
            self._take("value", others, lambda column: len(others) == 1 and "." not in column.name)

    def tells_events_apart(self, column: Column) -> bool:
        """Whether rows that share a value are one visitor's, and few, as they are for an event's id."""
        distinct = len(column.counts)
        return distinct >= 0.3 * column.filled.sum() and distinct >= 0.9 * self._pairs(column, "visitor")

    def _is_like_a_visitor(self, column: Column) -> bool:
        """Whether it has many values, each in one arm, and some with several events or rows."""
        distinct = len(column.counts)
        if distinct < 20 or column.filled.mean() < 0.9 or column.is_address or column.holds_times:
            return False
        if not self._stays_in_one_arm(column):
            return False
        if "event" in self.roles:
            return self._pairs(column, "event") > distinct
        if column.is_group:  # its rows are different people's, unless it has one for each period
            return self._has_a_row_each_period(column)
        repeats = 0.05 < distinct / column.filled.sum() < 0.9
        return repeats and (not is_quantity(column) or self._numbers_visitors(column))

    def _stays_in_one_arm(self, column: Column) -> bool:
        return "experiment" in self.roles or self._pairs(column, "variant") < 1.1 * len(column.counts)

    def _numbers_visitors(self, column: Column) -> bool:
        """Whether its whole numbers recur and yet never in two arms, which chance would not allow."""
        counts = np.array(list(column.counts.values()))
        if (counts > 1).sum() < 20 or counts.max() >= 0.05 * counts.sum():
            return False
        return self._pairs(column, "variant") == len(counts) and column.mostly_matches(r"^\d+$")

    def _has_a_row_each_period(self, column: Column) -> bool:
        rows = column.filled.sum()
        return any(count_pairs(column, one) == rows > 5 * len(one.counts) for one in self._columns.values())

    def _pairs(self, column: Column, role: str) -> int:
        return count_pairs(column, self.roles[role]) if role in self.roles else 0

    def _exposed(self) -> Bools:
        if "variant" in self.roles:
            return self.roles["variant"].filled
        return np.ones(len(next(iter(self._columns.values())).filled), bool)

    def _take(
        self, role: str, columns: Iterator[Column] | list[Column], fits: Callable[[Column], object]
    ) -> bool:
        """Gives `role`, if it is open, to the first of `columns` that fits."""
        found = None if role in self.roles else next(filter(fits, columns), None)
        if found:
            self.roles[role] = found
        return found is not None

    def _free(self) -> Iterator[Column]:
        taken = {column.name for column in self.roles.values()}
        return (column for name, column in self._columns.items() if name not in taken and column.filled.any())

    def _named(self, role: str) -> Iterator[Column]:
        return self._matching(_NAMES[role])

    def _matching(self, patterns: list[str]) -> Iterator[Column]:
        free = sorted(self._free(), key=lambda column: column.name.count("."))
        return (column for pattern in patterns for column in free if re.fullmatch(pattern, column.key))


def _tells_apart(column: Column, exposed: Bools) -> bool:
    shared = column.counts_in(exposed).keys() & column.counts_in(~exposed).keys()
    return column.numbers is None and bool(column.filled.all()) and not shared


def _holds(column: Column, pattern: str, least: int) -> bool:
    return sum(bool(re.fullmatch(pattern, loose(text))) for text in column.counts) >= least


def holds_control(column: Column) -> bool:
    """Whether at least a hundredth of its cells say `control`, and others do not."""
    if not 2 <= len(column.counts) <= _MOST_NAMES:
        return False
    controls = sum(count for text, count in column.counts.items() if re.fullmatch(_CONTROL, loose(text)))
    return controls >= 0.01 * column.filled.sum()


def _few(column: Column, most: int = _MOST_ARMS) -> bool:
    return 2 <= len(column.counts) <= most and not column.is_address and not column.holds_times


def _repeats(column: Column) -> bool:
    return len(column.counts) <= max(4, column.filled.sum() / 4)
