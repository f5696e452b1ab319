"""The kinds of source, and which of them an address names. A module is imported only when it is used."""

from collections.abc import Sequence
from importlib import import_module

from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ..job.source import Source

# The module for each scheme. It has a function `source(inputs, plan)`.
_MODULES = {
    "kafka": "kafka",
    "pubsub": "pubsub",
    "bigquery": "bigquery",
    "iceberg": "lakes",
    **dict.fromkeys(["", "file", "s3", "gs", "azfs", "hdfs", "http", "https"], "files"),
}
_OTHERWISE = "databases"  # SQLAlchemy may know the scheme


def open_source(inputs: Sequence[str], plan: Plan | None = None) -> Source:
    """The source that `inputs` name. It has no `plan` if it is only to be sampled."""
    names = {_MODULES.get(scheme_of(place), _OTHERWISE): scheme_of(place) for place in inputs}
    if len(names) > 1:
        scheme = next(scheme for name, scheme in names.items() if name != "files")
        raise UserError(
            f"A {scheme}:// address cannot be read along with inputs of another kind. Give one kind."
        )
    return import_module(f".{names.popitem()[0]}", __name__).source(inputs, plan or NO_PLAN)


def scheme_of(address: str) -> str:
    """Gives "" for a path on this machine."""
    scheme, found, _ = address.partition("://")
    return scheme.lower() if found and "/" not in scheme else ""


def refuse_keys(plan: Plan, kind: str, *keys: str) -> None:
    """Raises UserError if the plan has one of these keys under [input], which this `kind` of source lacks."""
    for key in keys:
        if getattr(plan.input, key):
            written = f"`{key}`" if key == "assignments" else f"[[input.{key}]]"
            raise UserError(f"{kind} cannot be read with {written}. Remove it from the plan.")


def refuse_repeats(names: Sequence[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"{twice[0]}: is named twice, so its rows would count twice. Keep one.")


def refuse_other_tables(plan: Plan, named: Sequence[str | None]) -> None:
    """Raises UserError for an entry of [[input.tables]] that is for none of the tables `named`."""
    for rule in plan.input.tables:
        if rule.table not in named:
            raise UserError(
                f"{rule.label}: the address names another table. Remove the entry, or the ?table=."
            )


def only_address(inputs: Sequence[str], plan: Plan) -> str:
    """The address of a stream, which is read alone and as it is."""
    kind = f"A {scheme_of(inputs[0])}:// address"
    if len(inputs) > 1:
        raise UserError(f"{kind} must be the only input.")
    refuse_keys(plan, kind, "assignments", "files", "tables")
    return inputs[0]


NO_PLAN = Plan.model_validate({"metrics": {"any": {"type": "count", "event": "any"}}})
