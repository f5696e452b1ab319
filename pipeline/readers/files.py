"""Finds the input's files, and opens them through any compression."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from ...transforms.errors import UserError
from .. import storage

_FORMATS = {
    "parquet": (".parquet", ".pq"),
    "csv": (".csv", ".tsv", ".txt"),
    "avro": (".avro",),
    "json": (".jsonl", ".ndjson", ".json"),
}
_COMPRESSED = (".gz", ".zst", ".zip")


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: float
    assignments: bool = False

    @property
    def compressed(self) -> bool:
        return self.path.lower().endswith(_COMPRESSED)

    @property
    def format(self) -> str:
        name = self.path.lower()
        if name.endswith(".zip"):
            with self.named_errors(), zipfile.ZipFile(storage.open_file(self.path)) as archive:
                name = self._member(archive).lower()
        name = name.removesuffix(".gz").removesuffix(".zst")
        for kind, endings in _FORMATS.items():
            if name.endswith(endings):
                return kind
        raise UserError(
            f"{self.path}: cannot tell the format from the name. "
            "Name it .parquet, .csv, .jsonl or .avro, or leave it out with a glob such as 'logs/*.csv'."
        )

    @contextmanager
    def open(self) -> Iterator[Any]:
        name = self.path.lower()
        with self.named_errors(), storage.open_file(self.path) as raw:
            stream: IO[bytes] | gzip.GzipFile = raw
            if name.endswith(".gz"):
                stream = gzip.GzipFile(fileobj=raw)
            elif name.endswith(".zst"):
                stream = io.BufferedReader(pa.CompressedInputStream(raw, "zstd"))
            elif name.endswith(".zip"):
                archive = zipfile.ZipFile(raw)
                stream = archive.open(self._member(archive))
            yield stream

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, UnicodeError, zlib.error, zipfile.BadZipFile, pa.ArrowInvalid) as error:
            raise UserError(
                f"{self.path}: cannot be read ({error}). If it is cut short or corrupt, export it again."
            ) from None

    def _member(self, archive: zipfile.ZipFile) -> str:
        members = [name for name in archive.namelist() if not name.endswith("/") and not _hidden(name)]
        if len(members) != 1:
            raise UserError(
                f"{self.path}: holds {len(members)} files, not one. Unpack it and give the folder."
            )
        return members[0]


def list_files(inputs: Sequence[str], *, assignments: bool = False, missing_ok: bool = False) -> list[File]:
    """Each non-empty file once, from files, folders and globs."""
    sizes: dict[str, tuple[int, float]] = {}
    for place in inputs:
        found = dict(_local(place) if storage.is_local(place) else _remote(place))
        if not found and not missing_ok:
            raise UserError(f"{place}: no such file, and no file in or matching it. Check the path.")
        sizes |= found
    return [File(path, size, time, assignments) for path, (size, time) in sorted(sizes.items()) if size]


def _hidden(relative: str) -> bool:
    """Markers and scratch files that writers leave beside the data, such as _SUCCESS."""
    *folders, name = relative.split("/")
    skipped = [name, *(folder for folder in folders if "=" not in folder)]
    return name.endswith(".tmp") or any(part.startswith(("_", ".")) for part in skipped)


def _local(place: str) -> Iterator[tuple[str, tuple[int, float]]]:
    for match in [place] if os.path.exists(place) else glob.glob(place, recursive=True):
        if os.path.isdir(match):
            inside = glob.glob("**", root_dir=match, recursive=True)
            paths = [os.path.join(match, name) for name in inside if not _hidden(name.replace(os.sep, "/"))]
        else:
            paths = [] if match != place and _hidden(os.path.basename(match)) else [match]
        for path in filter(os.path.isfile, paths):
            with suppress(FileNotFoundError):  # moved away since it was listed
                yield os.path.abspath(path), (os.path.getsize(path), os.path.getmtime(path))


def _remote(place: str) -> Iterator[tuple[str, tuple[int, float]]]:
    try:
        matches = [*storage.match(place), *storage.match(storage.join(place, "**"))]
    except (ValueError, OSError) as error:
        raise UserError(f"{place}: cannot be listed ({error}).") from None
    root = place.partition("*")[0].rpartition("/")[0] + "/"
    for file in matches:
        if not _hidden(file.path.removeprefix(root)):
            yield file.path, (file.size_in_bytes, file.last_updated_in_seconds)
