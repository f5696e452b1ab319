"""What a file's path says about its rows: the `[[input.files]]` entry that matches, and Hive's folders."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

from ...transforms.check.roles import roles, wanted
from ...transforms.check.spelling import loose, match_names
from ...transforms.errors import UserError, listing, suggestion
from ...transforms.plan import Plan
from ...transforms.plan.files import FileRule, Rule
from ..storage.globs import ends_like
from .files import File


@dataclass(frozen=True)
class Overrides:
    """An entry of `[[input.files]]`, by the plan's names for the columns.

    `sources` has the file's own name for a column, or None if the file must not supply it. A role that
    shares its column with another gets a name of its own in `apart`, so that it alone is overridden.
    """

    rule: FileRule | None = None
    sources: Mapping[str, str | None] = field(default_factory=dict)
    constants: Mapping[str, str | bool | int | float] = field(default_factory=dict)
    apart: Mapping[str, str] = field(default_factory=dict)

    def own_names(self, names: Sequence[str]) -> dict[str, str]:
        """For each of the plan's `names` that is read from the file, what the file calls it."""
        sources = {name: self.sources.get(name, name) for name in [*names, *self.apart.values()]}
        return {name: own for name, own in sources.items() if own and name not in self.constants}

    def plan(self, plan: Plan) -> Plan:
        """The plan by which such a file's rows are checked."""
        if not self.apart:
            return plan
        return plan.model_copy(update={"columns": plan.columns.model_copy(update=self.apart)})


def overrides_for(file: File, plan: Plan) -> Overrides:
    """Those of the first entry that matches `file`. Raises UserError for an unknown key."""
    rule = next((rule for rule in plan.input.files if _matches(rule, file)), None)
    return overrides_of(rule, plan) if rule else Overrides()


def _matches(rule: FileRule, file: File) -> bool:
    """A zip or a workbook is matched by its own name, as well as by those inside it."""
    names = (file.path, f"{file.path}/{file.member}", file.name)
    return any(ends_like(name.replace(os.sep, "/"), rule.match) for name in names)


def overrides_of(rule: Rule, plan: Plan) -> Overrides:
    """What an entry of the plan overrides. Raises UserError for an unknown key."""
    role_columns, names, apart = roles(plan), {}, {}
    for key in [*rule.columns, *rule.set]:
        if key in role_columns:
            if list(role_columns.values()).count(role_columns[key]) > 1:
                apart[key] = f"{key} under {rule.label}"
            names[key] = apart.get(key, role_columns[key])
        elif (name := match_names([key], wanted(plan))[0]) in wanted(plan):
            names[key] = name
        else:
            known = list(dict.fromkeys([*role_columns, *wanted(plan)]))
            raise UserError(
                f"{rule.label}: {key!r} is neither a role nor a column that the plan "
                f"reads.{suggestion(key, known)} Use one of {listing(known, 30)}."
            )
    # A column that the entry gives to one role is not also another's default.
    given = {loose(own) for key, own in rule.columns.items() if key in role_columns}
    defaults = (name for role, name in role_columns.items() if role not in plan.columns.model_fields_set)
    sources: dict[str, str | None] = dict.fromkeys(name for name in defaults if loose(name) in given)
    sources |= {names[key]: own for key, own in rule.columns.items()}
    constants = {names[key]: value for key, value in rule.set.items()}
    return Overrides(rule if isinstance(rule, FileRule) else None, sources, constants, apart)


def check_matches(files: Sequence[File], plan: Plan) -> None:
    """Refuses an entry of `[[input.files]]` that applies to none of `files`, the whole input."""
    used = {id(overrides_for(file, plan).rule) for file in files} if plan.input.files else set()
    for rule in plan.input.files:
        if id(rule) in used:
            continue
        if any(_matches(rule, file) for file in files):
            raise UserError(
                f"[[input.files]]: an earlier entry takes every file that {rule.match!r} matches. "
                "Only the first match applies, so move this one up, or join the two."
            )
        names = [file.name.replace(os.sep, "/") for file in files]
        *folders, _ = names[0].split("/") if names else [""]
        while folders and not all(name.startswith("/".join([*folders, ""])) for name in names):
            folders.pop()
        shared = "/".join(folders)
        raise UserError(
            f"[[input.files]]: {rule.match!r} matches no file. It is a glob on the end of a path, and "
            f"the files are {listing((name.removeprefix(shared + '/') for name in names), 30)}."
        )


def partition(file: File, names: Sequence[str]) -> dict[str, str]:
    """The columns that Hive-style folders, such as experiment=checkout, give; spelled as in `names`."""
    pairs = re.findall(r"/([^/=]+)=([^/]*)(?=/)", file.name.replace(os.sep, "/"))
    values = (unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for _, value in pairs)
    return dict(zip(match_names([name for name, _ in pairs], names), values, strict=True))


def path_values(file: File, plan: Plan) -> str:
    """A stable text of all that the file's path adds to its content; "" if it adds nothing.

    Two files with equal content give the same rows only if this is equal too.
    """
    overrides = overrides_for(file, plan)
    own = list(overrides.own_names(wanted(plan)).values())
    values = {
        "folders": {name: value for name, value in partition(file, own).items() if name in own},
        "entry": overrides.rule and overrides.rule.model_dump(exclude={"match"}, exclude_defaults=True),
    }
    values = {key: value for key, value in values.items() if value}
    return json.dumps(values, sort_keys=True) if values else ""
