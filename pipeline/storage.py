"""Whole files on a local disk or any Beam file system. Beam is imported only for a URL."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any


def is_local(path: str) -> bool:
    return "://" not in path


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def exists(path: str) -> bool:
    return os.path.exists(path) if is_local(path) else _beam().exists(path)


def open_file(path: str) -> IO[bytes]:
    """The file's raw bytes, seekable, whatever its name ends in."""
    if is_local(path):
        return open(path, "rb")
    if not exists(path):
        raise FileNotFoundError(f"no such file: {path}")
    return _beam().open(path, compression_type="uncompressed")


def read_bytes(path: str) -> bytes:
    with open_file(path) as file:
        return file.read()


@contextmanager
def create(path: str) -> Iterator[IO[bytes]]:
    """Writes a file that appears whole or not at all, and is on the disk when this returns."""
    if not is_local(path):
        # An upload is finished by any close, even after a failure, so it starts only from a whole file.
        with tempfile.TemporaryFile() as draft:
            yield draft
            draft.seek(0)
            with _beam().create(path, compression_type="uncompressed") as upload:
                shutil.copyfileobj(draft, upload, 1 << 22)
        return
    folder, name = os.path.split(os.path.abspath(path))
    os.makedirs(folder, exist_ok=True)
    # Parquet readers pass over names that begin with a dot.
    hidden = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.peekproof-tmp")
    try:
        with open(hidden, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(hidden, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(hidden)


def write_bytes(path: str, data: bytes) -> None:
    with create(path) as file:
        file.write(data)


def copy(source: str, target: str) -> None:
    with open_file(source) as reader, create(target) as writer:
        shutil.copyfileobj(reader, writer, 1 << 22)


def names(folder: str) -> list[str]:
    """The sorted names of the files directly in `folder`; none if it is absent."""
    if is_local(folder):
        return sorted(entry.name for entry in os.scandir(folder) if entry.is_file()) if exists(folder) else []
    found = _beam().match([join(folder, "*")])[0].metadata_list
    return sorted(file.path.rsplit("/", 1)[1] for file in found)


def delete(path: str) -> None:
    if is_local(path):
        with suppress(FileNotFoundError):
            os.remove(path)
    elif exists(path):
        _beam().delete([path])


def _beam() -> Any:
    from apache_beam.io.filesystems import FileSystems

    return FileSystems
