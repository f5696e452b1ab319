"""Tells the folders of Delta, Iceberg and Hudi tables, so that they are never read as plain files.

Such a folder also holds the files of rows that were deleted, rewritten or never committed.
"""

import os
import re
import time
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from ...transforms.errors import UserError
from .. import storage
from ..storage.side import Found, StoreError
from . import content

DELTA = "Delta"
ICEBERG = "Iceberg"
HUDI = "Hudi"
ICEBERG_METADATA = re.compile(r"v?(?P<version>\d+)[^/]*\.metadata\.json(\.gz)?")


class _Sign(NamedTuple):
    """A table of this `kind` has a `folder` with a file whose name matches `name`."""

    kind: str
    folder: str
    name: str


# A table may keep a second kind's metadata for other readers. The first that is listed here counts.
_SIGNS = (
    _Sign(HUDI, ".hoodie", r"hoodie\.properties.*"),
    _Sign(DELTA, "_delta_log", r".*"),
    _Sign(ICEBERG, "metadata", rf"{ICEBERG_METADATA.pattern}|snap-\d[^/]*\.avro"),
)
_RECHECK_SECONDS = 60  # a followed folder is listed every second, and a store charges for each request


class Lake(NamedTuple):
    """A table of one `kind`, such as DELTA, in the folder `root`, perhaps as of one `metadata_file`."""

    kind: str
    root: str
    metadata_file: str | None = None


def lake_of_metadata(path: str) -> Lake | None:
    """The Iceberg table of which `path` is one version's metadata, if it is."""
    path = os.path.abspath(path) if storage.is_local(path) else path
    folder, name = os.path.split(path)
    if os.path.basename(folder) == "metadata" and ICEBERG_METADATA.fullmatch(name):
        return Lake(ICEBERG, os.path.dirname(folder), path)
    return None


def lake_in(folder: str) -> Lake | None:
    """The table whose own folder this is, if it is one's."""
    root = os.path.abspath(folder) if storage.is_local(folder) else folder.rstrip("/")
    for sign in _SIGNS:
        marker = storage.join(root, sign.folder)
        if sign.kind != ICEBERG and os.path.isdir(marker):
            return Lake(sign.kind, root)
        if any(re.fullmatch(sign.name, name) for name in _names_if_allowed(marker)):
            return Lake(sign.kind, root)
    return None


def _names_if_allowed(folder: str) -> list[str]:
    """Credentials are often good only for the input's own folder, and not for those above it."""
    try:
        return storage.names(folder)
    except (PermissionError, NotADirectoryError):
        return []
    except StoreError as error:
        if not error.denied:
            raise
        return []


def refuse_lake_files(place: str, found: Found, *, following: bool = False) -> None:
    """Raises UserError if a file that was `found` at `place` belongs to a table."""
    for lake in lakes_of(found, following=following):
        raise _refusal(place, lake)


def lakes_of(found: Found, *, following: bool = False) -> Iterator[Lake]:
    """The tables to which the files that were `found` belong."""
    paths = [file.path for file in found.files if _may_be_a_tables(file.path)]
    if found.prefix is None:
        paths += [os.path.realpath(path) for path in paths if os.path.islink(path)]
    folders = {os.path.dirname(path) for path in paths}
    if found.prefix is None:
        folders |= set(map(os.path.realpath, folders))
    listed = _lakes_among(found.paths)
    for folder in sorted({above for own in folders for above in _upwards(own)}):
        if found.prefix is None:
            lake = lake_in(folder)
        elif f"{folder}/".startswith(found.prefix):
            lake = listed.get(folder)
        else:
            lake = _recent_lake_in(folder, time.time() // _RECHECK_SECONDS) if following else lake_in(folder)
        if lake:
            yield lake


def refuse_zipped_lake(path: str, members: Iterable[str]) -> None:
    """Raises UserError if the zip at `path` holds a table."""
    for lake in _lakes_among(f"/{member}" for member in members).values():
        raise UserError(f"{path}: holds {_a_table(lake)}. Unpack it, and give the table's own folder.")


def _may_be_a_tables(path: str) -> bool:
    """No table keeps its rows as text, so a user's own CSV file may lie in its folder."""
    if any(f"/{sign.folder}/" in path.replace(os.sep, "/") for sign in _SIGNS):
        return True
    return content.named_format(path) not in ("csv", "json") and not path.lower().endswith(".xlsx")


def _lakes_among(paths: Iterable[str]) -> dict[str, Lake]:
    """The tables whose signs are among `paths`, by their folders."""
    paths = list(paths)
    lakes: dict[str, Lake] = {}
    for sign in _SIGNS:
        pattern = re.compile(rf"/{re.escape(sign.folder)}/(?:{sign.name})\Z")
        for match in filter(None, map(pattern.search, paths)):
            root = match.string[: match.start()]
            lakes.setdefault(root, Lake(sign.kind, root))
    return lakes


def _upwards(folder: str) -> Iterator[str]:
    """`folder` and each one above it, up to the bucket or the top of the disk."""
    while True:
        yield folder
        above = os.path.dirname(folder)
        if above == folder or above.endswith(":"):
            return
        folder = above


@lru_cache(maxsize=256)
def _recent_lake_in(folder: str, period: float) -> Lake | None:
    return lake_in(folder)


def _a_table(lake: Lake) -> str:
    return f"{'an' if lake.kind == ICEBERG else 'a'} {lake.kind} table"


def _refusal(place: str, lake: Lake) -> UserError:
    whole = lake.root == (os.path.abspath(place) if storage.is_local(place) else place.rstrip("/"))
    what = f"is {_a_table(lake)}" if whole else f"has files of the {lake.kind} table {lake.root}"
    if lake.kind == HUDI:
        cure = "peekproof cannot read Hudi, so export the table's rows to another folder."
    elif whole:
        cure = "It cannot be read along with plain files, or as `assignments`, so export its rows."
    else:
        cure = "Give the table's own folder, name it under [[input.tables]], or leave it out with a glob."
    return UserError(f"{place}: {what}, whose folder also holds deleted and outdated rows. {cure}")
