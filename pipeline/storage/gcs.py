"""Google Cloud Storage, with Beam's credentials and one client for the process.

Beam's own file system fetches 16 MiB for every read, however small, and Parquet is read in many.
"""
# pyright: reportMissingImports=false

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

from apache_beam.io.filesystems import FileSystems
from apache_beam.io.gcp.gcsio import GcsIO
from google.api_core.exceptions import GoogleAPIError, NotFound
from google.auth.exceptions import GoogleAuthError
from google.cloud.storage import Client
from google.cloud.storage.retry import DEFAULT_RETRY
from requests import RequestException

from .ranges import CHANGED, open_ranges
from .side import Listed, StoreError, bucket_and_key


@dataclass
class _Kept:
    """Beam's options and any emulator's address, and the client made from them."""

    options: Any = None
    emulator: str | None = None
    client: Any = None


_kept = _Kept()


def _client() -> Any:
    options = FileSystems.get_filesystem("gs://")._pipeline_options  # pyright: ignore[reportAttributeAccessIssue]
    emulator = os.environ.get("STORAGE_EMULATOR_HOST")
    if _kept.client is None or _kept.options is not options or _kept.emulator != emulator:
        # An emulator needs no credentials, and Beam would look for some for a minute.
        _kept.client = (
            Client.create_anonymous_client() if emulator else GcsIO(pipeline_options=options).client
        )
        _kept.options = options
        _kept.emulator = emulator
    return _kept.client


def faults() -> tuple[type[Exception], ...]:
    return (GoogleAPIError, GoogleAuthError, RequestException)


def _blob(path: str) -> Any:
    bucket, key = bucket_and_key(path)
    return _client().bucket(bucket).blob(key)


def _get_range(path: str, blob: Any, start: int, stop: int) -> bytes:
    try:
        return blob.download_as_bytes(start=start, end=stop - 1, raw_download=True, checksum=None)
    except NotFound:  # the blob stands for one generation of the object
        raise OSError(CHANGED) from None
    except faults() as error:
        raise StoreError.of(path, "read", error) from None


def exists(path: str) -> bool:
    return _blob(path).exists()


def open(path: str) -> IO[bytes]:
    blob = _blob(path)
    try:
        blob.reload()
    except NotFound:
        raise FileNotFoundError(f"no such file: {path}") from None
    return open_ranges(blob.size, partial(_get_range, path, blob))


def read(path: str) -> bytes:
    """One request, so that a file that is replaced meanwhile comes whole."""
    try:
        return _blob(path).download_as_bytes(raw_download=True)
    except NotFound:
        raise FileNotFoundError(f"no such file: {path}") from None


def upload(file: IO[bytes], path: str) -> None:
    size = os.fstat(file.fileno()).st_size
    _blob(path).upload_from_file(file, size=size, retry=DEFAULT_RETRY)


def delete(paths: list[str]) -> None:
    for path in paths:
        _blob(path).delete()


def starting_with(prefix: str, *, deep: bool) -> Iterator[Listed]:
    bucket, key = bucket_and_key(prefix)
    for blob in _client().list_blobs(bucket, prefix=key, delimiter=None if deep else "/"):
        yield Listed(f"gs://{bucket}/{blob.name}", blob.size, blob.updated.timestamp())
