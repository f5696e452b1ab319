"""What the Pub/Sub and BigQuery connectors share."""

import re
from collections.abc import Collection
from importlib import import_module
from urllib.parse import parse_qsl

from ...transforms.errors import UserError


def parse_address(url: str, form: str, keys: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """The parts of an address that are in capitals in `form`, and its settings."""
    path, _, query = url.partition("?")
    match, settings = re.fullmatch(re.sub("[A-Z]+", "([^/]+)", form), path), dict(parse_qsl(query, True))
    if not match or settings.keys() - keys:
        raise UserError(f"{url}: write it as {form}, with no settings but {' and '.join(keys)}.")
    if not re.fullmatch(r"[a-z][-a-z0-9:.]{4,61}[a-z0-9]", match[1]):
        raise UserError(f"{url}: {match[1]!r} is no project id. Give the id, and not the project's name.")
    return list(match.groups()), settings


def require(library: str) -> None:
    try:
        import_module(f"google.cloud.{library}")
    except ImportError:
        raise UserError(f"google-cloud-{library} is missing. Install peekproof's `gcp` extra.") from None
