"""The summary of a metric that needs more than moments: some columns for each bucket of values."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Floats, Ints
from .assessed import Assessed

if TYPE_CHECKING:
    from .measurement import Measurement

Columns = dict[str, Floats]


class Cells(NamedTuple):
    """Rows of a summary, each for one bucket of one cell of visitors."""

    cell: Ints
    bucket: Ints
    columns: Columns


class Arrivals(NamedTuple):
    """What some arms have gained in each of some windows. Arm 0 is the control."""

    arm: Ints
    window: Ints
    bucket: Ints
    columns: Columns

    def take(self, rows: NDArray | slice) -> "Arrivals":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Arrivals(self.arm[rows], self.window[rows], self.bucket[rows], columns)


class Buckets(Protocol):
    description: ClassVar[str]  # names it in a message

    def summarise(self, measurement: "Measurement", visitors: pa.Table, cell: Ints) -> Cells:
        """The rows for `visitors`, who each lie in a `cell`."""
        ...

    def columns(self, measurement: "Measurement", table: pa.Table) -> Columns:
        """Its columns of a table of such rows."""
        ...

    def merge(self, columns: Columns, group: Ints, groups: int) -> Columns:
        """One row for each of the `groups`, which `group` numbers."""
        ...

    def assess(self, measurement: "Measurement", arrivals: Arrivals, n: Floats) -> Assessed:
        """The estimates by variant and window. `n` is the visitors so far, by arm and window."""
        ...
