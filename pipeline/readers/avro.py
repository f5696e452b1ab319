"""Avro's records as lines of JSON."""

import json
import re
import uuid
from collections.abc import Iterator
from typing import Any

from ...transforms.errors import UserError


def json_lines(stream: Any) -> Iterator[str]:
    """Raises OSError if the file is damaged."""
    import fastavro

    try:
        records = fastavro.reader(stream)
        has_uuids = bool(re.search(r'"size": 16\b', json.dumps(records.writer_schema)))

        def text(value: object) -> str:
            if not isinstance(value, bytes):
                return str(value)
            if has_uuids and len(value) == 16:
                return str(uuid.UUID(bytes=value))
            return value.decode(errors="backslashreplace")

        yield from map(json.JSONEncoder(default=text).encode, records)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # each codec's library has errors of its own
        raise OSError(error) from None
