"""S3 through boto3, with Beam's options and one client for the process.

Beam's own file system builds a client for every call, and takes an empty page of a listing for its end.
"""
# pyright: reportMissingImports=false

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from typing import IO, Any

from apache_beam.io.aws.clients.s3.boto3_client import Client
from apache_beam.io.filesystems import FileSystems

from .ranges import CHANGED, open_ranges
from .side import Listed, StoreError, bucket_and_key, http_status

_ATTEMPTS = 4  # boto3 repeats a request that fails, but not one whose answer breaks off


@dataclass
class _Kept:
    """Beam's options and AWS's variables, and the client made from them."""

    options: Any = None
    variables: dict[str, str] | None = None
    client: Any = None


_kept = _Kept()


def _client() -> Any:
    options = FileSystems.get_filesystem("s3://")._options  # pyright: ignore[reportAttributeAccessIssue]
    variables = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    if _kept.client is None or _kept.options is not options or _kept.variables != variables:
        _kept.client = Client(options or {}).client
        _kept.options = options
        _kept.variables = variables
    return _kept.client


def faults() -> tuple[type[Exception], ...]:
    """boto3 is imported late, since this module must import without the `aws` extra."""
    from boto3.exceptions import Boto3Error
    from botocore.exceptions import BotoCoreError, ClientError

    return (BotoCoreError, ClientError, Boto3Error)


def _object(path: str) -> dict[str, str]:
    bucket, key = bucket_and_key(path)
    return {"Bucket": bucket, "Key": key}


def _head(path: str) -> dict[str, Any] | None:
    try:
        return _client().head_object(**_object(path))
    except faults() as error:
        if http_status(error) == HTTPStatus.NOT_FOUND:
            return None
        raise


def _get(path: str, **conditions: str) -> bytes:
    from botocore.exceptions import HTTPClientError, IncompleteReadError

    attempts_left = _ATTEMPTS
    while True:
        body = _client().get_object(**_object(path), **conditions)["Body"]
        try:
            return body.read()
        except (HTTPClientError, IncompleteReadError):
            attempts_left -= 1
            if not attempts_left:
                raise


def _get_range(path: str, version: str, start: int, stop: int) -> bytes:
    try:
        return _get(path, Range=f"bytes={start}-{stop - 1}", IfMatch=version)
    except faults() as error:
        if http_status(error) in (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.NOT_FOUND):
            raise OSError(CHANGED) from None
        raise StoreError.of(path, "read", error) from None


def exists(path: str) -> bool:
    return _head(path) is not None


def open(path: str) -> IO[bytes]:
    if not (head := _head(path)):
        raise FileNotFoundError(f"no such file: {path}")
    return open_ranges(head["ContentLength"], partial(_get_range, path, head["ETag"]))


def read(path: str) -> bytes:
    """One request, so that a file that is replaced meanwhile comes whole."""
    try:
        return _get(path)
    except _client().exceptions.NoSuchKey:
        raise FileNotFoundError(f"no such file: {path}") from None


def upload(file: IO[bytes], path: str) -> None:
    _client().upload_fileobj(file, *bucket_and_key(path))


def delete(paths: list[str]) -> None:
    for path in paths:
        _client().delete_object(**_object(path))


def starting_with(prefix: str, *, deep: bool) -> Iterator[Listed]:
    bucket, key = bucket_and_key(prefix)
    depth = {} if deep else {"Delimiter": "/"}
    for page in _client().get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=key, **depth):
        for item in page.get("Contents", ()):
            yield Listed(f"s3://{bucket}/{item['Key']}", item["Size"], item["LastModified"].timestamp())
