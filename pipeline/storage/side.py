"""What the local and the remote side of storage both do."""

import errno
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from http import HTTPStatus
from typing import IO, Any, NamedTuple, Protocol, Self

from ...transforms.errors import UserError


class Listed(NamedTuple):
    path: str
    size: int
    modified: float


class Found(NamedTuple):
    """The `files` that a place stands for.

    A store is asked for all that begins with one `prefix`, and `paths` is its whole answer, hidden files too.
    A disk has no prefix.
    """

    files: list[Listed]
    prefix: str | None = None
    paths: Sequence[str] = ()


class StoreError(UserError):
    """An object store refused a request, or could not be reached. It is `denied` if it gave a 403."""

    def __init__(self, message: str, denied: bool = False) -> None:
        super().__init__(message)
        self.denied = denied

    @classmethod
    def of(cls, path: str, action: str, error: Exception) -> Self:
        """For the `error` of a client, which means that `path` cannot be "read", "listed" or the like."""
        message = (
            f"{path}: cannot be {action} ({error}). Check that the bucket exists, and that the "
            "credentials in the environment may use it."
        )
        return cls(message, http_status(error) == HTTPStatus.FORBIDDEN)


def http_status(error: Exception) -> int | None:
    """The status of the answer behind an error of boto3 or of Google's client."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "code", None)


class Side(Protocol):
    """The functions of `storage` say what each method promises."""

    def exists(self, path: str) -> bool: ...
    def open(self, path: str) -> IO[bytes]: ...
    def read(self, path: str) -> bytes: ...
    def mapped(self, path: str) -> Any: ...
    def flush(self, folder: str) -> None: ...
    def create(self, path: str) -> AbstractContextManager[IO[bytes]]: ...
    def names(self, folder: str) -> Iterable[str]: ...
    def find(self, place: str) -> Found: ...
    def delete(self, path: str) -> None: ...


def bucket_and_key(url: str) -> tuple[str, str]:
    bucket, _, key = url.partition("://")[2].partition("/")
    return bucket, key


@contextmanager
def room_in(folder: str) -> Iterator[None]:
    """Turns a full disk, met while writing to the local `folder`, into a UserError that names it."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise UserError(f"{folder}: the disk is full. Free some space there, and run again.") from None
