"""Reads a plan from TOML and words its mistakes."""

import posixpath
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unicodedata import normalize

from pydantic import ValidationError

from ..transforms.errors import UserError
from ..transforms.keys.fields import FORM
from ..transforms.plan import Plan
from .storage import read_bytes


def load_plan(path: str | Path | Mapping[str, Any] | Plan) -> Plan:
    """Reads and checks a plan.

    Args:
        path: A TOML file, on a disk or at a URL; a path inside it is relative to that file. Or a dict
            with the same keys. A `Plan` is given back as it is.

    Returns:
        The plan, which cannot be changed.

    Raises:
        UserError: If the file cannot be read, or a key is wrong. The message names the key and the cure.

    Example:
        >>> load_plan({"metrics": {"bought": {"type": "binary", "event": "purchase"}}}).window
        '1h'
    """
    if isinstance(path, Plan):
        return path
    if isinstance(path, Mapping):
        return parse_plan(dict(path))
    path = str(path)
    try:
        raw = read_bytes(path)
    except OSError as error:
        raise UserError(
            f"{path}: cannot read the plan ({error}). `peekproof init INPUT` drafts one."
        ) from None
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        data = tomllib.loads(normalize("NFC", text))  # as the log's names are
    except UnicodeDecodeError:
        raise UserError(f"{path}: the plan is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise UserError(f'{path}: not valid TOML: {error}. Text goes in quotes: window = "1h".') from None

    section = data.get("input")
    if (
        isinstance(section, dict)
        and isinstance(table := section.get("assignments"), str)
        and "://" not in table
    ):
        if "://" in path:
            section["assignments"] = posixpath.join(posixpath.dirname(path), table)
        else:
            section["assignments"] = str(Path(path).absolute().parent / table)
    return parse_plan(data, source=path)


def parse_plan(data: dict[str, Any], *, source: str = "the plan") -> Plan:
    """The checked plan for the keys in `data`."""
    try:
        return Plan.model_validate(data)
    except ValidationError as error:
        # Of a union's alternatives, the deepest complaint is the one that the user meant.
        problem = max(error.errors(), key=lambda found: (found["type"] == "value_error", len(found["loc"])))
    key = ".".join(str(step) for step in problem["loc"] if not str(step).startswith(("function-", FORM)))
    if key == "metrics" and problem["type"] in ("missing", "too_short"):
        message = 'add a metric, such as [metrics.purchased] with type = "binary" and event = "purchase"'
    elif problem["type"] == "value_error":
        message = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] == "missing":
        message = "this key is required; add it"
    else:
        message = f"{problem['msg'].replace('Input should', 'should')}, not {problem['input']!r}"
    raise UserError(": ".join(filter(None, [source, key, message])))
