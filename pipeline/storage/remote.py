"""Files behind a URL: in S3, in Google Cloud Storage, or on another of Beam's file systems."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import IO, Any, Protocol, Self, cast

from ...transforms.errors import UserError
from .globs import stands_for, stem
from .side import Found, Listed, StoreError, room_in

_DRIVERS = {"s3": ".s3", "gs": ".gcs"}


class Driver(Protocol):
    """What a kind of URL needs. The modules `s3` and `gcs` are drivers."""

    def faults(self) -> tuple[type[Exception], ...]:
        """The errors of a store that refuses, or cannot be reached."""
        ...

    def exists(self, path: str) -> bool: ...
    def open(self, path: str) -> IO[bytes]: ...
    def read(self, path: str) -> bytes: ...
    def upload(self, file: IO[bytes], path: str) -> None: ...
    def delete(self, paths: list[str]) -> None: ...
    def starting_with(self, prefix: str, *, deep: bool) -> Iterable[Listed]:
        """The files whose paths begin with `prefix`. Unless `deep`, no slash may follow it."""
        ...


@dataclass(frozen=True)
class Remote:
    driver: Driver

    @classmethod
    def of(cls, url: str) -> Self:
        """The side for the URL's scheme. Raises UserError if its libraries are not installed."""
        from apache_beam.io.filesystems import FileSystems

        try:
            module = _DRIVERS.get(FileSystems.get_filesystem(url).scheme())
            driver = cast(Driver, import_module(module, __package__)) if module else _AnyDriver(FileSystems)
            driver.faults()  # which imports its libraries
        except (ValueError, ImportError):
            raise UserError(
                f"{url}: no such file system is installed. For s3:// install peekproof's `aws` extra, "
                "and for gs:// its `gcp` extra."
            ) from None
        return cls(driver)

    def exists(self, path: str) -> bool:
        with self._named_faults(path, "read"):
            return self.driver.exists(path)

    def open(self, path: str) -> IO[bytes]:
        with self._named_faults(path, "read"):
            return self.driver.open(path)

    def read(self, path: str) -> bytes:
        with self._named_faults(path, "read"):
            return self.driver.read(path)

    def mapped(self, path: str) -> bytes:
        return self.read(path)

    def flush(self, folder: str) -> None:
        """A finished upload is lasting already."""

    @contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        # An upload is finished by any close, even after a failure, so it starts only from a whole file.
        with room_in(tempfile.gettempdir()), tempfile.TemporaryFile() as whole:
            yield whole
            whole.seek(0)
            with self._named_faults(path, "written"):
                self.driver.upload(whole, path)

    def names(self, folder: str) -> list[str]:
        prefix = folder.rstrip("/") + "/"
        with self._named_faults(folder, "listed"):
            paths = [file.path for file in self.driver.starting_with(prefix, deep=False)]
        return [path.removeprefix(prefix) for path in paths if path != prefix]

    def find(self, place: str) -> Found:
        prefix = re.sub(r"://[^/]*$", r"\g<0>/", stem(place))  # a bucket's name is never a mere prefix
        with self._named_faults(place, "listed"):
            listed = list(self.driver.starting_with(prefix, deep=True))
        files = [file for file in listed if stands_for(place, file.path)]
        return Found(files, prefix, [file.path for file in listed])

    def delete(self, path: str) -> None:
        with self._named_faults(path, "deleted"):
            if self.driver.exists(path):
                self.driver.delete([path])

    @contextmanager
    def _named_faults(self, path: str, action: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except self.driver.faults() as error:
            raise StoreError.of(path, action, error) from None


@dataclass(frozen=True)
class _AnyDriver:
    """Beam's `FileSystems`."""

    systems: Any

    def faults(self) -> tuple[type[Exception], ...]:
        return (ValueError, OSError)

    def exists(self, path: str) -> bool:
        return self.systems.exists(path)

    def open(self, path: str) -> IO[bytes]:
        if not self.exists(path):
            raise FileNotFoundError(f"no such file: {path}")
        return self.systems.open(path, compression_type="uncompressed")

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def upload(self, file: IO[bytes], path: str) -> None:
        with self.systems.create(path, compression_type="uncompressed") as target:
            shutil.copyfileobj(file, target, 1 << 22)

    def delete(self, paths: list[str]) -> None:
        self.systems.delete(paths)

    def starting_with(self, prefix: str, *, deep: bool) -> Iterator[Listed]:
        for file in self.systems.match([prefix + ("**" if deep else "*")])[0].metadata_list:
            yield Listed(file.path, file.size_in_bytes, file.last_updated_in_seconds)
