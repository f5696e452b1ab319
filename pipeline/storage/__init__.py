"""Whole files on a local disk or any Beam file system. Beam is imported only for a URL."""

import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import IO, Any, TypeVar

from .local import Local
from .remote import Remote
from .side import Found, Side

_REQUESTS = 10  # at a time, which is as many connections as boto3 keeps

T = TypeVar("T")


def is_local(path: str) -> bool:
    """Whether `path` is on this machine, rather than a URL."""
    return "://" not in path


def _side(path: str) -> Side:
    return Local() if is_local(path) else Remote.of(path)


def join(folder: str, *names: str) -> str:
    """The path of `names` inside `folder`, joined by slashes on every system."""
    return "/".join([folder.rstrip("/"), *names])


def each(action: Callable[[str], T], paths: Sequence[str]) -> list[T]:
    """The result of `action` for each path. An object store is slow to answer, so it gets several at once."""
    if all(map(is_local, paths)):
        return list(map(action, paths))
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(action, paths))


def exists(path: str) -> bool:
    """Whether there is a file at `path`, or on a local disk a folder."""
    return _side(path).exists(path)


def open_file(path: str) -> IO[bytes]:
    """The file's raw bytes, seekable, whatever its name ends in. Raises FileNotFoundError."""
    return _side(path).open(path)


def read_bytes(path: str) -> bytes:
    """The whole file. Raises FileNotFoundError."""
    return _side(path).read(path)


def mapped(path: str) -> Any:
    """The whole file as a buffer, which on a local POSIX disk is mapped into memory rather than read."""
    return _side(path).mapped(path)


def read_if_there(path: str) -> bytes | None:
    """The whole file, or None if it is absent."""
    try:
        return read_bytes(path)
    except FileNotFoundError:
        return None


def create(path: str) -> AbstractContextManager[IO[bytes]]:
    """Writes a file that appears whole or not at all, and is on the disk when the block ends.

    Missing folders are made. A full disk raises a UserError that names the folder.
    """
    return _side(path).create(path)


def flush(folder: str) -> None:
    """Makes the files that were created in `folder` outlast a power cut, under their names."""
    _side(folder).flush(folder)


def write_bytes(path: str, data: bytes) -> None:
    """Writes `data` as `create` does."""
    with create(path) as file:
        file.write(data)


def copy(source: str, target: str) -> None:
    """Copies a file, between any two sides, as `create` writes."""
    with open_file(source) as reader, create(target) as writer:
        shutil.copyfileobj(reader, writer, 1 << 22)


def names(folder: str) -> list[str]:
    """The sorted names of the files directly in `folder`; none if it is absent."""
    return sorted(_side(folder).names(folder))


def find(place: str) -> Found:
    """The file at `place`, the files below that folder, or those that the glob matches, by path.

    A folder that a glob matches stands for the files below it. What `hidden` names is passed over,
    unless `place` spells it out. Both sides give the same files.
    """
    found = _side(place).find(place)
    return found._replace(files=sorted(set(found.files)))


def delete(path: str) -> None:
    """Removes the file, if it is there."""
    _side(path).delete(path)
