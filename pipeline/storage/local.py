"""Files on this machine's disks."""

import errno
import glob
import os
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from .globs import stands_for
from .side import Found, Listed, room_in

# Windows cannot replace a file while a reader has it open.
_WAITS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0) if os.name == "nt" else ()


class Local:
    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def open(self, path: str) -> IO[bytes]:
        return open(path, "rb")

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def mapped(self, path: str) -> Any:
        if os.name != "posix":  # Windows cannot remove a file that is mapped
            return self.read(path)
        import pyarrow as pa

        with pa.memory_map(path) as file:
            return file.read_buffer()

    def flush(self, folder: str) -> None:
        if os.name != "posix":
            return
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network disks cannot
                raise
        finally:
            os.close(descriptor)

    @contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        folder, name = os.path.split(os.path.abspath(path))
        # Parquet readers pass over names that begin with a dot.
        hidden = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.peekproof-tmp")
        with room_in(folder):
            os.makedirs(folder, exist_ok=True)
            try:
                with open(hidden, "wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                _replace(hidden, path)
            finally:
                with suppress(FileNotFoundError):
                    os.remove(hidden)

    def names(self, folder: str) -> list[str]:
        return [entry.name for entry in os.scandir(folder) if entry.is_file()] if self.exists(folder) else []

    def find(self, place: str) -> Found:
        return Found(list(self._files(place)))

    def _files(self, place: str) -> Iterator[Listed]:
        place = re.sub("(?<=[^/])/+", "/", place.replace(os.sep, "/"))
        for match in [place] if os.path.exists(place) else glob.glob(place, recursive=True):
            below = glob.glob("**", root_dir=match, recursive=True) if os.path.isdir(match) else None
            for path in [match] if below is None else [os.path.join(match, name) for name in below]:
                if stands_for(place, path.replace(os.sep, "/")) and os.path.isfile(path):
                    with suppress(FileNotFoundError):  # moved away since it was listed
                        status = os.stat(path)
                        yield Listed(os.path.abspath(path), status.st_size, status.st_mtime)

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            os.remove(path)


def _replace(source: str, target: str) -> None:
    for seconds in _WAITS:
        try:
            os.replace(source, target)
            return
        except PermissionError:
            time.sleep(seconds)
    os.replace(source, target)
