"""`[[input.files]]` and `[[input.tables]]`: how to read each file or table under the plan's names."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, StrictBool, StrictFloat, StrictInt, StrictStr, model_validator

from ..keys.fields import Name, Section


def _flat(table: Any) -> Any:
    """TOML reads a dotted name without quotes as nested tables, which are joined again here."""
    if not isinstance(table, dict):
        raise ValueError('write a table, such as { event = "purchase" }')
    flat = {}
    for key, value in table.items():
        if isinstance(value, dict) and value:
            flat |= {f"{key}.{rest}": inner for rest, inner in _flat(value).items()}
        elif isinstance(value, str | int | float):
            flat[key] = value
        else:
            raise ValueError(f"{key!r} takes one text in quotes, a number, or true or false")
    return flat


def _header(value: Any) -> Any:
    if isinstance(value, bool):
        return value
    if (
        not isinstance(value, list | tuple)
        or not value
        or not all(isinstance(name, str) and name for name in value)
    ):
        raise ValueError('write false, or a name for each column, such as ["visitor", "variant"]')
    if twice := [name for name in value if value.count(name) > 1]:
        raise ValueError(f"two columns are named {twice[0]!r}; rename one")
    return value


class Rule(Section):
    """`columns` gives the file's or table's own name for a role or column, and `set` a constant for one."""

    columns: Annotated[dict[Name, Name], BeforeValidator(_flat)] = {}
    set: Annotated[dict[Name, StrictStr | StrictBool | StrictInt | StrictFloat], BeforeValidator(_flat)] = {}

    @property
    def label(self) -> str:
        """How a message names this entry of the plan."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if both := self.columns.keys() & self.set.keys():
            raise ValueError(f"{min(both)!r} is under both `columns` and `set`; keep one")
        return self


class FileRule(Rule):
    """The rule for the files whose paths end like `match`."""

    match: Name
    header: Annotated[StrictBool | tuple[Name, ...], BeforeValidator(_header)] = True
    format: Literal["csv", "json", "parquet", "orc", "avro", "xlsx"] | None = None

    @property
    def label(self) -> str:
        return f"[[input.files]] for {self.match!r}"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.header is not True and self.format in ("json", "parquet", "orc", "avro"):
            raise ValueError(f"`header` is for CSV files and sheets, not for {self.format}; leave it out")
        return self


class TableRule(Rule):
    """A database's `table`, or the rows of an `sql` query."""

    table: Name | None = None
    sql: Name | None = None

    @property
    def label(self) -> str:
        return f"[[input.tables]] for {self.table or self.sql!r}"

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if bool(self.table) == bool(self.sql):
            raise ValueError('give either table = "NAME" or sql = "select ..."')
        return self
