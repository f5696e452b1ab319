"""`unread`, for the list of files that format 1 kept."""

from collections.abc import Iterable
from typing import Any

from ....pipeline.readers.files import File
from ....pipeline.state.changes import changed
from ....pipeline.state.contents import fingerprint


def unread(files: Iterable[File], read: dict[str, list[Any]]) -> list[File]:
    """The files that a list of `fingerprint`s by path lacks."""
    files = list(files)
    for file in files:
        if file.path in read and fingerprint(file)[::2] != read[file.path][::2]:
            raise changed(file.path)
    return [file for file in files if file.path not in read]
