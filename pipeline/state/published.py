"""The files in results/, segments/ and rejected/ that a saved state has published, and what each holds."""

import os
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.tables.columns import Tables
from ...transforms.tables.instants import BEGINNING
from ...transforms.tables.results import upgraded
from .. import storage
from ..output import formats, stored
from .checksums import Digest, damaged, read_verified
from .manifest import Saved

_VERIFIED_BYTES = 1 << 25  # before a run; of older files only the length is compared


class Published(NamedTuple):
    """A file's counts are of rows, or in rejected/ of bytes. Its final rows come first, and never change."""

    name: str
    step: int = 0  # the last to write it
    earlier: int = 0  # the rows that were final before that step
    final: int = 0
    total: int = 0
    last_window: int = BEGINNING  # no later window has had a row in it, or in the files before it
    length: int | None = None  # formats 1 and 2 kept no digest
    checksum: int = 0

    @property
    def folder(self) -> str:
        return self.name.partition("/")[0]

    @property
    def digest(self) -> Digest | None:
        return None if self.length is None else Digest(self.length, self.checksum)


def as_table(files: list[Published]) -> pa.Table:
    return pa.Table.from_pylist([file._asdict() for file in files])


def published_by(saved: Saved, state: Tables, folder: str) -> list[Published]:
    """Every file that `folder` has once the step is published. `state` is that of stage 6."""
    if saved.is_empty:
        return []
    if saved.digests:
        return [Published(**row) for row in state["published"].to_pylist()]
    # Older formats wrote a file for each step. Format 2 listed the results, and format 1 nothing.
    names = {name for name in saved.files if name.partition("/")[0] in stored.ROW_FOLDERS}
    names.update(state["published"]["name"].to_pylist() if "published" in state else [])
    for kind in ["rejected"] if "published" in state else ["rejected", "results"]:
        names.update(it for it in stored.our_files(folder, kind) if it < stored.step_file(kind, saved.step))
    if "published" not in state:
        names.add(stored.step_file("results", 1))
    return [
        Published(name, step=saved.step if name in saved.files else saved.step - 1) for name in sorted(names)
    ]


def migrated(files: list[Published], saved: Saved, folder: str) -> Iterator[Published]:
    """Rewrites the files of an older format with today's columns, and describes each.

    Readers take a folder's columns from its first file, so every file must get them.
    """
    last_windows = dict.fromkeys(stored.ROW_FOLDERS, BEGINNING)
    for file in files:
        path = storage.join(folder, file.name)
        data = read_verified(path, None)
        count = len(data)
        if kind := stored.KINDS.get(file.folder):
            try:
                rows = upgraded(pq.read_table(pa.BufferReader(data)))
            except (OSError, pa.ArrowInvalid):
                raise damaged(path) from None
            data = formats.as_parquet(rows, kind)
            storage.write_bytes(path, data)
            count = len(rows)
            last_windows[kind.name] = int(formats.windows_of(rows).max(initial=last_windows[kind.name]))
        is_provisional = file.name == stored.step_file(file.folder, saved.step + 1)
        yield file._replace(
            final=0 if is_provisional else count,
            total=count,
            last_window=last_windows[file.folder],
            **Digest.of(data)._asdict(),
        )


def row_files_in(folder: str) -> set[str]:
    """The names of the files that are there, whichever run has written them."""
    names = {name for kind in stored.ROW_FOLDERS for name in stored.our_files(folder, kind)}
    return names - {stored.REFUSED_FILE}


def faulty(folder: str, digests: dict[str, Digest | None]) -> list[str]:
    """Those of the files that are missing or changed. The first ones are read, up to a limit."""
    lengths = {
        f"{kind}/{os.path.basename(file.path)}": file.size
        for kind in stored.ROW_FOLDERS
        for file in storage.find(storage.join(folder, kind)).files
    }
    names = []
    budget = _VERIFIED_BYTES if storage.is_local(folder) else 0
    for name, digest in digests.items():
        path = storage.join(folder, name)
        if digest and digest.length <= budget:
            budget -= digest.length
            is_intact = Digest.of_file(path) == digest
        elif digest and name in lengths:
            is_intact = lengths[name] == digest.length
        else:
            is_intact = name in lengths or storage.exists(path)
        if not is_intact:
            names.append(name)
    return sorted(names)
