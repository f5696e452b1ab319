"""Finds the input's files, those inside zips and workbooks too, and opens them through any packing."""

import io
import lzma
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import pyarrow as pa

from ...transforms.errors import UserError
from .. import storage
from ..storage.globs import hidden
from . import content, lakes, sheets

MOST_EXPANSION = 200  # real logs shrink by up to about 50 times
_FREE_BYTES = 1 << 26
_DAMAGE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)


class Unreadable(UserError):
    """The `file` is corrupt, cut short, or of a kind that cannot be read. Other files may be fine."""

    def __init__(self, message: str, file: "File | None" = None) -> None:
        super().__init__(message)
        self.file = file


class _Opened(NamedTuple):
    """A file's unpacked bytes. `kind` is "xlsx" for a sheet, and `name` is its name inside any zip."""

    stream: Any
    packed: bool
    name: str
    kind: str | None = None


class _Seen(NamedTuple):
    kind: str
    packed: bool
    array: bool


@dataclass(frozen=True)
class File:
    """A file of the input, one `member` of a zip that has several, or one `sheet` of a workbook that has.

    `size` is as stored. Only the records from `start` to `stop` are read, which are offsets into the
    unpacked bytes of a file that `grows`, at the starts of records. `assignments` marks the plan's table
    of assignments.
    """

    path: str
    size: int
    modified: float
    assignments: bool = False
    member: str = ""
    sheet: str = ""
    start: int = 0
    stop: int | None = None

    @property
    def name(self) -> str:
        """What messages call it, which is unique within an input."""
        return "/".join(filter(None, [self.path, self.member, self.sheet]))

    @property
    def compressed(self) -> bool:
        """Whether `open` gives other bytes than are stored."""
        return self._seen.packed

    @property
    def kind(self) -> str:
        """Its format, or else a phrase for what it seems to be."""
        return self._seen.kind

    @property
    def format(self) -> str:
        """One of `content.FORMATS`, told from the content. Raises Unreadable if it is none."""
        if scheme := content.DATABASE_SCHEMES.get(self.kind):
            raise self.unreadable(
                f"cannot be read as a file, since it seems to be {self.kind}. "
                f"Give it as {scheme}:///{self.path}?table=NAME."
            )
        if self.kind not in content.FORMATS:
            raise self.unreadable(
                f"cannot be read, since it seems to be {self.kind}. Export it again as Parquet, ORC, "
                "CSV, JSON Lines or Avro, or leave it out with a glob such as 'logs/*.csv'."
            )
        return self.kind

    @property
    def grows(self) -> bool:
        """Whether it is CSV or JSON Lines, for which `start` and `stop` work."""
        return self.kind in ("csv", "json") and not self._seen.array

    @contextmanager
    def open(self) -> Iterator[Any]:
        """All its unpacked bytes, seekable unless it is `compressed`. A sheet's are CSV."""
        with self._opened() as opened:
            yield opened.stream

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        """Turns the errors of a damaged file into Unreadable."""
        try:
            yield
        except _DAMAGE as error:
            raise self.unreadable(
                f"cannot be read ({error}). If it is cut short or corrupt, export it again."
            ) from None

    def unreadable(self, problem: str, place: str = "") -> Unreadable:
        """The error to raise for a `problem`, perhaps at a `place` such as "line 2"."""
        return Unreadable(f"{', '.join(filter(None, [self.name, place]))}: {problem}", self)

    def check_expansion(self, unpacked: int) -> None:
        """Refuses a file that has given so many bytes that it is no real log."""
        if unpacked > max(_FREE_BYTES, MOST_EXPANSION * self.size):
            raise self.unreadable(
                f"expands over {MOST_EXPANSION} times. If it is a real log, unpack it first."
            )

    @cached_property
    def _seen(self) -> _Seen:
        with self._opened() as opened:
            head = opened.stream.read(content.HEAD)
        kind = opened.kind or content.kind_of(head, opened.name, packed=opened.packed)
        return _Seen(kind, opened.packed, content.is_array(head))

    @contextmanager
    def _opened(self) -> Iterator[_Opened]:
        with self.named_errors(), ExitStack() as stack:
            raw, name = None, self.member or self.path
            if self.member:
                stream = stack.enter_context(self._unzipped(_directory(self.path, self.modified), name))
            else:
                stream = raw = _peekable(stack.enter_context(storage.open_file(self.path)))
            archive = _archive(stream)
            if archive and not self.member and not sheets.is_workbook(archive):
                name = self._only([each.filename for each in _members(archive)])
                stream = self._unzipped(archive, name)
                archive = _archive(stream)
            if archive and sheets.is_workbook(archive):
                self.check_expansion(sum(each.file_size for each in archive.infolist()))
                yield _Opened(io.BytesIO(self._sheet_text(stream)), True, name, "xlsx")
            else:
                stream = content.unpacked(stream)
                yield _Opened(stream, stream is not raw, name)

    def _unzipped(self, archive: zipfile.ZipFile, name: str) -> Any:
        try:
            return archive.open(name)
        except (KeyError, RuntimeError) as error:  # gone, encrypted, or packed by a rare method
            raise self.unreadable(f"cannot be taken out of its zip ({error}). Unpack it first.") from None

    def _sheet_text(self, stream: Any) -> bytes:
        # A file is opened several times, and a workbook can only be read whole.
        key = replace(self, assignments=False)
        if (text := _last_sheet.get(key)) is None:
            text = sheets.as_csv(stream, self.name, self.sheet or self._only(sheets.names(stream, self.name)))
            _last_sheet.clear()
            _last_sheet[key] = text
        return text

    def _only(self, names: list[str]) -> str:
        if len(names) != 1:
            raise self.unreadable(
                f"is a zip or a document of {len(names)} parts. If it is a zip, name it .zip."
            )
        return names[0]


_last_sheet: dict[File, bytes] = {}


@lru_cache(maxsize=2)
def _directory(path: str, modified: float) -> zipfile.ZipFile:
    """Kept open, since a zip may have thousands of members, and each would list them all again."""
    stream = storage.open_file(path)
    archive = zipfile.ZipFile(stream)
    weakref.finalize(archive, stream.close)
    return archive


def _peekable(stream: Any) -> Any:
    return stream if hasattr(stream, "peek") else io.BufferedReader(stream)


def _archive(stream: Any) -> zipfile.ZipFile | None:
    if not content.is_zip(stream.peek(4)):
        return None
    archive = zipfile.ZipFile(stream)
    stream.seek(0)
    return archive


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = (each for each in archive.infolist() if each.file_size and not each.is_dir())
    return [each for each in members if not hidden(each.filename.removeprefix("./").lstrip("/"))]


def list_files(inputs: Sequence[str], *, assignments: bool = False, missing_ok: bool = False) -> list[File]:
    """Each non-empty file once, from files, folders and globs, in the order of their paths.

    A zip of several files gives each of them, and a workbook each of its sheets. An input that stands
    for no file raises UserError, unless `missing_ok`. So do the files of a Delta, Iceberg or Hudi table.
    """
    files: dict[str, File] = {}
    for place in inputs:
        found = storage.find(place)
        if not found.files and not missing_ok:
            raise UserError(f"{place}: no such file, and no file in or matching it. Check the path.")
        lakes.refuse_lake_files(place, found, following=missing_ok)
        files |= {each.path: File(*each, assignments) for each in found.files if each.size}
    return [inner for path in sorted(files) for inner in _opened_up(files[path])]


def _opened_up(file: File) -> Sequence[File]:
    # A followed folder is listed every second, so a name that speaks for itself spares the look inside.
    if content.named_format(file.path) or content.named_packed(file.path):
        return [file]
    with suppress(Unreadable):  # it is raised again when the file is read
        return _inside(file)
    return [file]


@lru_cache(maxsize=1 << 16)
def _inside(file: File) -> Sequence[File]:
    with file.named_errors(), storage.open_file(file.path) as stream:
        if not content.is_zip(stream.read(4)):
            return [file]
        archive = zipfile.ZipFile(stream)
        if sheets.is_workbook(archive):
            return _sheets(file, stream)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return [file]  # some other program's document
        lakes.refuse_zipped_lake(file.path, archive.namelist())
        members, files = sorted(_members(archive), key=lambda each: each.filename), []
        for each in members:
            inner = replace(file, member=each.filename, size=each.compress_size) if members[1:] else file
            is_workbook = each.filename.lower().endswith((".xlsx", ".xlsm"))
            files += _sheets(inner, io.BytesIO(archive.read(each))) if is_workbook else [inner]
        return files


def _sheets(file: File, stream: Any) -> list[File]:
    names = sheets.names(stream, file.name)
    return [file] if len(names) == 1 else [replace(file, sheet=name) for name in names]
