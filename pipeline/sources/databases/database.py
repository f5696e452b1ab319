"""What reading needs of a database: its way of writing SQL, and a stream of Arrow tables for a statement."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, Self
from urllib.parse import quote, unquote

import pyarrow as pa

from ....transforms.check.records import column_of
from ....transforms.errors import UserError

PASSWORD = "PEEKPROOF_INPUT_PASSWORD"
_SINKS_PASSWORD = "PEEKPROOF_SQL_PASSWORD"
ROWS_AT_A_TIME = 1 << 16
_NAME_PART = re.compile(r'"((?:[^"]|"")+)"|`([^`]+)`|([^.]+)')


class Syntax(NamedTuple):
    """How a database quotes a name, and writes a time with and without a zone.

    A time is never compared in a database that has no form for it here. Without `has_limit`, a sample
    is cut short by the client.
    """

    quotes: str = '""'
    zoned: str | None = None
    local: str | None = None
    date: str | None = None
    backslash: bool = False  # escapes within a quoted name
    upper_case: bool = False  # names that were made without quotes are stored so
    has_limit: bool = True

    def name(self, name: str) -> str:
        opening, closing = self.quotes
        if self.backslash:
            return opening + name.replace("\\", "\\\\").replace(closing, f"\\{closing}") + closing
        return opening + name.replace(closing, closing * 2) + closing

    def steps(self, dotted: str) -> list[str]:
        """The schema and table of a name such as `web.events` or `web."Events.2026"`."""
        steps = []
        for quoted, ticked, bare in _NAME_PART.findall(dotted):
            folds = self.upper_case and re.fullmatch(r"[a-z_][a-z0-9_$]*", bare)
            steps.append(quoted.replace('""', '"') or ticked or (bare.upper() if folds else bare))
        return steps

    def table(self, dotted: str) -> str:
        return ".".join(map(self.name, self.steps(dotted)))


STANDARD = Syntax(zoned="TIMESTAMP WITH TIME ZONE '{}+00:00'", local="TIMESTAMP '{}'", date="DATE '{}'")


class Refusal(Exception):
    """The database's own message for a statement or a login that will not work on a second try."""


@dataclass(frozen=True)
class Database(ABC):
    """It travels in the job's graph, so it holds no connection, and no password from the environment."""

    name: str  # its address, without a secret
    syntax: Syntax

    def __str__(self) -> str:
        return self.name

    def paths(self) -> Sequence[str]:
        """The files that a worker must reach."""
        return ()

    def fetch(self, sql: str) -> Generator[pa.Table]:
        """Runs a query on a connection of its own, and gives at least one table.

        Raises ConnectionError for a fault that may pass, and Refusal for any other.
        """
        with self.translating():
            yield from self._fetch(sql)

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        """A small result."""
        return [row for table in self.fetch(sql) for row in zip(*table.to_pydict().values(), strict=True)]

    def columns(self, relation: str) -> list[tuple[str, Any]]:
        """The name of each column, and its type as `expression` takes it."""
        with closing(self.fetch(f"SELECT * FROM {relation} WHERE 1 = 0")) as tables:
            return [(field.name, field) for field in next(tables).schema]

    def expression(self, column: str, kind: Any, *, is_amount: bool) -> str:
        """What to select for a quoted column, so that it arrives in a type that stage 1 reads rightly."""
        return column

    def holds_numbers(self, kind: Any) -> bool:
        """Whether a column that arrives as text is compared as a number."""
        return False

    def preview(self, table: str, rows: int) -> pa.Table | None:
        """The table's first rows, if there is a cheaper way to them than a query."""
        return None

    def is_divisible(self, table: str) -> bool:
        """Whether to read it in parts. Never a view, which may give other rows each time that it is read."""
        return False

    def thinned(self, table: str) -> tuple[str, float] | None:
        """SQL for a random share of a large table, and that share, if it is much quicker to scan."""
        return None

    def pinned(self) -> AbstractContextManager[Self]:
        """The database as it is now, to every connection, if it can do that."""
        return nullcontext(self)

    @abstractmethod
    def tables(self) -> list[str]:
        """The tables and views that need no schema before their names."""

    @contextmanager
    def reachable(self, place: object = None) -> Iterator[None]:
        """For a run's first question, when a database that does not answer is most likely misnamed."""
        try:
            yield
        except (ConnectionError, Refusal) as error:
            login = re.search("(?i)password|authenticat|access denied", str(error))
            cure = f"the user in the address, and {PASSWORD}" if login else "the address and the plan"
            raise UserError(f"{place or self}: {error}. Check {cure}.") from None

    @contextmanager
    def translating(self) -> Iterator[None]:
        """Turns whatever a driver raises into ConnectionError or Refusal, without the password."""
        try:
            yield
        except UserError:
            raise
        except Exception as error:
            message = self._message(error).rstrip(". ")
            if secret := self._secret():
                for form in {secret, quote(secret, "")}:
                    message = re.sub(rf"(?<!\w){re.escape(form)}(?!\w)", "***", message)
            raise (ConnectionError if self._passes(error) else Refusal)(message) from None

    @abstractmethod
    def _fetch(self, sql: str) -> Iterator[pa.Table]: ...

    def _passes(self, error: Exception) -> bool:
        """Whether the same statement may succeed later."""
        return False

    def _secret(self) -> str | None:
        return None

    def _message(self, error: Exception) -> str:
        """The database's words on one line, without the statement that it may quote after them."""
        words = re.split(r"\n+\s*(?:LINE \d+:|Query was:|\[SQL:)", str(error).strip())[0]
        return " ".join(words.split())[:500] or type(error).__name__


def password(given: str | None) -> str | None:
    """The one in the address, or else the input's own, or else the sink's."""
    return given or os.environ.get(PASSWORD) or os.environ.get(_SINKS_PASSWORD)


def missing(library: str, extra: str) -> UserError:
    return UserError(f"This database needs {library}. Install it, or peekproof's `{extra}` extra.")


def tables_from_rows(names: Sequence[str], chunks: Iterable[Sequence[Any]]) -> Iterator[pa.Table]:
    """For a driver that gives Python's values, a list of rows at a time."""
    yield pa.table([pa.nulls(0) for _ in names], names=list(names))
    for rows in chunks:
        yield pa.table(list(map(column_of, zip(*rows, strict=True))), names=list(names))


def tables_from_reader(reader: pa.RecordBatchReader) -> Iterator[pa.Table]:
    yield reader.schema.empty_table()
    yield from (pa.Table.from_batches([batch]) for batch in reader)


def file_of(address: str, example: str) -> str:
    """The full path of the file that an address such as `example` names. It must be there."""
    _, slashes, path = address.partition("?")[0].partition(":///")
    if not slashes or path in ("", ":memory:"):
        raise UserError(f"Name the database's file, as in {example}. A full path makes four slashes.")
    path = path if os.path.exists(path) else unquote(path.removeprefix("file:"))
    if not os.path.isfile(path):
        raise UserError(f"{path}: no such file. Check the address; a full path makes four slashes.")
    return os.path.abspath(path)
