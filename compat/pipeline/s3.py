from typing import IO

from apache_beam.io.filesystem import MatchResult
from apache_beam.io.filesystems import FileSystems

from ...pipeline.storage import s3


def open(path: str, compression_type: str) -> IO[bytes]:
    """The object's raw bytes, whatever the `compression_type`."""
    return s3.open(path)


def match(patterns: list[str]) -> list[MatchResult]:
    return FileSystems.match(patterns)
