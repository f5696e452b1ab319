"""What each column of a sample holds, judged by its values."""

import re
from functools import cached_property

import numpy as np
import pyarrow as pa

from ....stats.arrays import Bools, Floats, Ints
from ....transforms.check import cells
from ....transforms.check.spelling import loose
from ....transforms.plan import Input
from ....transforms.tables.columns import Names, group
from ....transforms.tables.kernels import pc

# What databases and data frames write for an empty cell.
NULLS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "None", "undefined", "(not set)", "-")

SOURCE = "(source)"  # a column that the drafting adds, with the name of each row's file or table

_GROUP = (
    r"(account|store|shop|branch|outlet|location|site|school|class|classroom|clinic|hospital|team|company"
    r"|org|organi[sz]ation|tenant|workspace|household|city|village|cluster)(id|key|no|number|code|name)?"
)
_ID = r"^unnamed|^_|(\b|_)(id|uuid|guid|index)$|^$"
_ADDRESS = (
    r"(\b|_)(ip|ipaddress|address|zip|zipcode|postcode|postal|lat|latitude|lon|lng|longitude|url)(\b|_)"
)
_ADDRESS_TEXT = r"\d+\.\d+\.\d+\.\d+|[\da-f]*:[\da-f]*:[\da-f:]*:[\da-f]*|\S+@\S+\.\S+|\w+://.*"
_CALENDAR = ("year", "month", "week", "weekday", "dayofweek", "day", "hour", "minute")
_EXAMPLES = 200  # of a column's different values, to judge their form by


class Column:
    """One column or path. Its cells are `codes` into `values`, and "" is an empty one."""

    def __init__(
        self, name: str, array: pa.ChunkedArray, missing: tuple[str, ...], time_format: str | None = None
    ) -> None:
        self.name = name
        self.key = loose(name.rpartition(".")[2]).lstrip("$")
        self._array = array
        self._missing = missing
        self._time_format = time_format

    def has_word(self, pattern: str) -> bool:
        """Whether a word of its name matches `pattern`."""
        return any(re.fullmatch(pattern, word) for word in re.split(r"[\W_]+", self._words))

    @property
    def is_calendar(self) -> bool:
        """Whether it is named as a part of a date."""
        return self.key in _CALENDAR

    @property
    def is_group(self) -> bool:
        """Whether it is named like something that visitors belong to."""
        return bool(re.fullmatch(_GROUP, self.key))

    @property
    def is_flag(self) -> bool:
        """Whether it holds both 0 and 1, and no other number."""
        return self.numbers is not None and np.unique(self.numbers[~np.isnan(self.numbers)]).tolist() == [
            0,
            1,
        ]

    @cached_property
    def texts(self) -> Names:
        """The cells as a run would read them."""
        return cells.names(self._array.combine_chunks(), Input(missing=self._missing))

    @cached_property
    def filled(self) -> Bools:
        """Which cells hold something."""
        return ~self.texts.equals("")

    @cached_property
    def counts(self) -> dict[str, int]:
        """How often each value occurs."""
        return self.counts_in(self.filled)

    def counts_in(self, rows: Bools) -> dict[str, int]:
        """How often each value occurs in `rows`."""
        return self.texts[rows & self.filled].counts()

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark with which nearly all cells are numbers, if there is one."""
        for mark in (".", ",") if self.counts else ():
            settings = Input.model_validate({"decimal": mark})
            # A few examples spare reading a whole column of ids or of text.
            if cells.number(pa.array(self._examples), settings)[1].mean() < 0.9:
                _, bad = cells.number(self._distinct, settings)
                if bad[self.texts.codes].sum() <= 0.01 * self.filled.sum():
                    return mark
        return None

    @cached_property
    def numbers(self) -> Floats | None:
        """The values, if nearly all are numbers."""
        if not self.decimal:
            return None
        values, bad = cells.number(self._distinct, Input.model_validate({"decimal": self.decimal}))
        return np.where(bad, np.nan, values)[self.texts.codes]

    @cached_property
    def holds_times(self) -> bool:
        """Whether most cells read as times between 1998 and 2100."""
        for order in ("dmy", "mdy") if self.counts else ():
            times, bad = cells.time(pa.array(self._examples), self._time_settings(order))
            if (~bad & (times > 9e14) & (times < 4.1e15)).mean() >= 0.9:
                return True
        return False

    @cached_property
    def date_orders(self) -> list[str | None]:
        """The values of `date_order` under which most cells are times; [None] if none is needed."""

        def unread(order: str | None) -> int:
            return int(
                cells.time(pa.array(list(self.counts), pa.string()), self._time_settings(order))[1].sum()
            )

        if (
            self._time_format
            or not pc.any(pc.match_substring_regex(self._distinct, r"^\d\d?[/.]\d\d?[/.]\d{4}")).as_py()
        ):
            return [None]
        failures = {order: unread(order) for order in ("dmy", "mdy")}
        return [order for order in failures if failures[order] == min(failures.values())]

    @property
    def times(self) -> Ints:
        """Each cell as microseconds since 1970."""
        return cells.time(self._distinct, self._time_settings(self.date_orders[0]))[0][self.texts.codes]

    @cached_property
    def unread_times(self) -> list[str]:
        """Some of its values that a run would not read as times of any year."""
        settings = self._time_settings(self.date_orders[0])
        _, bad = cells.time(pa.array(self._examples, pa.string()), settings)
        return [self._examples[at] for at in np.flatnonzero(bad)]

    def mostly_matches(self, pattern: str) -> bool:
        """Whether `pattern` is found in over half of its values."""
        return sum(bool(re.search(pattern, text)) for text in self._examples) > len(self._examples) / 2

    def _time_settings(self, date_order: str | None) -> Input:
        return Input.model_validate({"date_order": date_order, "timestamp_format": self._time_format})

    @cached_property
    def is_address(self) -> bool:
        """Whether it says where someone is, or how to reach them."""
        return bool(re.search(_ADDRESS, self._words)) or self.mostly_matches(f"^({_ADDRESS_TEXT})$")

    @cached_property
    def is_id(self) -> bool:
        """Whether its name says so, or its values are row numbers or long codes that never repeat."""
        if re.search(_ID, self._words) or self.key in ("userid", "uid", "guid"):
            return True
        if len(self.counts) < max(20, self.filled.sum()):
            return False
        if not all(text.isascii() and text.isdigit() for text in self._examples):
            return self.numbers is None and not self.holds_times
        ordered = self.numbers is not None and (np.diff(self.numbers[self.filled]) == 1).mean() > 0.9
        return bool(ordered) or min(map(len, self._examples)) >= 6

    @property
    def _words(self) -> str:
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", self.name).lower()

    @property
    def _distinct(self) -> pa.Array:
        return pa.array(self.texts.vocabulary, pa.string())

    @cached_property
    def _examples(self) -> list[str]:
        return list(self.counts)[:: len(self.counts) // _EXAMPLES + 1]


Roles = dict[str, Column]


def is_quantity(column: Column) -> bool:
    """Whether its numbers measure something, and are no ids, addresses or times."""
    return column.numbers is not None and not (column.is_id or column.is_address or column.holds_times)


def count_pairs(column: Column, other: Column) -> int:
    """How many different pairs their values make."""
    rows = column.filled & other.filled
    return len(group(column.texts.codes[rows], other.texts.codes[rows])[1])


def columns_of(
    table: pa.Table, missing: tuple[str, ...] = NULLS, time_format: str | None = None
) -> dict[str, Column]:
    """Each column of single values that is not all null, with the texts in `missing` read as empty."""
    return {
        field.name: Column(field.name, table[field.name], missing, time_format)
        for field in table.schema
        if field.name not in ("", SOURCE)
        and not pa.types.is_nested(field.type)
        and table[field.name].null_count < len(table)
    }
