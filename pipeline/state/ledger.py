"""The ledger: which files have been read, known by their content."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple, Self

import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.errors import listing
from .. import storage
from ..output.stored import LEDGER_FILE
from ..readers.files import File
from ..readers.learned import Learned
from .checksums import Digest, damaged, read_verified
from .manifest import Json, Saved, file_name


class Entry(NamedTuple):
    """The first `length` unpacked bytes of this file have been read, here or under another name.

    An entry of the first format has no `signs`, and its digest is of the packed bytes.
    """

    name: str
    size: int
    modified: float
    length: int = 0
    checksum: int = 0
    signs: list[int] = []  # noqa: RUF012
    values: str = ""  # what its path adds to its rows
    repeats: str = ""  # the file that had all of it, or its start, before
    unfinished: bool = False
    fault: str = ""  # why a live run has set it aside
    was: str = ""  # its name before it moved
    order: int = 0
    path: str = ""  # of the zip or workbook that it lies in

    @property
    def digest(self) -> Digest:
        return Digest(self.length, self.checksum)

    @property
    def place(self) -> File:
        """The file as far as its name goes, which decides how it is read."""
        member = self.name.removeprefix(f"{self.path}/") if self.path else ""
        return File(self.path or self.name, 0, 0, assignments=self.values.startswith("1"), member=member)

    def describes(self, file: File) -> bool:
        return (self.size, self.modified) == (file.size, file.modified)


class Ledger:
    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries: dict[str, Entry] = {}
        self._unindexed: list[Entry] = []  # stage 6 only adds to a ledger, and never asks it
        self._by_sign: dict[tuple[int, int], set[str]] = defaultdict(set)
        self._by_last_sign: dict[tuple[int, int], set[str]] = defaultdict(set)
        for entry in entries:
            self.put(entry._replace(was=""))

    @classmethod
    def of_format_1(cls, files: dict[str, list[Any]]) -> Self:
        return cls(Entry(path, size, modified, size, crc) for path, (size, modified, crc) in files.items())

    @classmethod
    def saved_in(cls, folder: str, saved: Saved) -> Self:
        if LEDGER_FILE not in saved.files:
            return cls.of_format_1(saved.position.get("files", {}))
        path = storage.join(folder, file_name(saved.step, saved.run, LEDGER_FILE))
        return cls.read(path, saved.digests.get(LEDGER_FILE))

    @classmethod
    def read(cls, path: str, digest: Digest | None = None) -> Self:
        try:
            file = pq.ParquetFile(
                pa.BufferReader(read_verified(path, digest)), page_checksum_verification=True
            )
            return cls(Entry(**row) for row in file.read().to_pylist())
        except (OSError, ValueError, TypeError, pa.ArrowException):
            raise damaged(path) from None

    def write(self, file: IO[bytes]) -> None:
        table = pa.Table.from_pylist([entry._asdict() for entry in self.entries.values()])
        table = table.replace_schema_metadata({"peekproof.format_version": "3"})
        pq.write_table(table, file, compression="zstd", write_page_checksum=True)

    def put(self, entry: Entry) -> None:
        # Its old name may have gone to a new file by now.
        if (old := self.entries.get(entry.was)) and old.signs == entry.signs[: len(old.signs)]:
            del self.entries[entry.was]
        self.entries[entry.name] = entry
        if entry.signs:
            self._unindexed.append(entry)

    def add(self, entries: Iterable[Sequence[Any]]) -> None:
        """Enters what has travelled with a step's rows, in the order in which it was read."""
        for entry in sorted((Entry(*fields) for fields in entries), key=lambda entry: entry.order):
            self.put(entry)

    def alike(self, signs: list[int]) -> list[Entry]:
        """The entries that may be the start of a file with these signs, or begin with it."""
        while self._unindexed:
            entry = self._unindexed.pop()
            for sign in enumerate(entry.signs):
                self._by_sign[sign].add(entry.name)
            self._by_last_sign[len(entry.signs) - 1, entry.signs[-1]].add(entry.name)
        names = set(self._by_sign.get((len(signs) - 1, signs[-1]), ())) if signs else set()
        names.update(*(self._by_last_sign.get(sign, ()) for sign in enumerate(signs)))
        found = (self.entries[name] for name in sorted(names) if name in self.entries)
        return [entry for entry in found if all(map(int.__eq__, entry.signs, signs))]

    def warnings(self) -> Iterator[str]:
        entries = self.entries.values()
        if copies := [entry for entry in entries if entry.repeats]:
            yield (
                f"What {listing((copy.name for copy in copies), 3)} repeats of "
                f"{listing(dict.fromkeys(copy.repeats for copy in copies), 3)} was read only once."
            )
        if names := [entry.name for entry in entries if entry.unfinished]:
            yield f"The last line of {listing(names, 3)} is unfinished, and waits for more or --complete."
        for entry in entries:
            if entry.fault:
                yield f"Set aside until it changes, with its rows in no result: {entry.fault}"


def learned_by(position: Json, ledger: Ledger) -> Learned:
    """What the readers have learnt from the ledger's files. Formats 1 and 2 kept only their columns."""
    if "learned" in position:
        return Learned.of(position["learned"])
    return Learned(files=position.get("serial", len(ledger.entries)), columns=position.get("columns", []))
