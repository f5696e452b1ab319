"""state.json, which names every file of the saved state. Replacing it commits a step."""

import json
import zlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...transforms.check.span import STRAY_GAP, Span, Stretch
from ...transforms.errors import UserError
from ...transforms.tables.instants import BEGINNING
from .. import storage
from .checksums import AFRESH, Digest

FORMAT_VERSION = 3
_MANIFEST = "state.json"

Json = dict[str, Any]


class UnreadableManifest(UserError):
    """Only a rebuild can go on from it."""


class EarlierPlan(NamedTuple):
    """A plan that has been replaced, though some saved rows were made with it. None is later than `until`."""

    keys: Json
    until: int


@dataclass(frozen=True)
class Saved:
    """What state.json holds. `lineage` ties the state to the output folder that it has written."""

    lineage: str
    shards: int
    step: int = 0
    run: str = ""
    closed: int = BEGINNING
    latest: int = BEGINNING
    position: Json = field(default_factory=dict)  # whatever its source needs in order to carry on
    tally: Json = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # what the step publishes
    summary: Json = field(default_factory=dict)
    kept: dict[str, list[str]] = field(default_factory=dict)  # each shard's head, and then its layers
    span: Json = field(default_factory=dict)
    first: int = 1  # the step that began from nothing; a rebuild moves it on
    replaces: str | None = None  # the lineage whose results a rebuild was allowed to replace
    digests: dict[str, Digest] = field(default_factory=dict)  # of `files`; formats 1 and 2 have none
    earlier_plans: list[EarlierPlan] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        return self.step < self.first


def file_name(step: int, run: str, name: str) -> str:
    """What a step's file is called in the state folder."""
    return f"step-{step:09}-{run}-{name.replace('/', '-')}"


def write_saved(folder: str, saved: Saved) -> None:
    fields = json.loads(json.dumps(vars(saved)))  # as they will be read
    manifest = {"format_version": FORMAT_VERSION, "checksum": _checksum(fields), **fields}
    storage.write_bytes(storage.join(folder, _MANIFEST), json.dumps(manifest).encode())


def read_saved(folder: str) -> Saved | None:
    """None for a folder without state. Raises UnreadableManifest for a damaged one, or a later release's."""
    path = storage.join(folder, _MANIFEST)
    if (manifest := storage.read_if_there(path)) is None:
        return None
    try:
        fields = json.loads(manifest)
        version = fields.pop("format_version")
        if version > FORMAT_VERSION:
            raise UnreadableManifest(
                f"{path}: has format {version}, and this release reads {FORMAT_VERSION}. Upgrade it."
            )
        return _of_format(version, fields)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UnreadableManifest(
            f"{path}: is damaged, or is not peekproof's saved state. Restore it, {AFRESH}."
        ) from None


def _checksum(fields: Json) -> int:
    return zlib.crc32(json.dumps(fields).encode())


def _of_format(version: int, fields: Json) -> Saved:
    if version == 1:
        return _from_format_1(Saved(**fields))
    if version == 2:
        return Saved(**fields)
    checksum = fields.pop("checksum")
    if checksum != _checksum(fields):
        raise ValueError("wrong checksum")
    fields["digests"] = {name: Digest(*digest) for name, digest in fields["digests"].items()}
    fields["earlier_plans"] = [EarlierPlan(*plan) for plan in fields["earlier_plans"]]
    return Saved(**fields)


def _from_format_1(saved: Saved) -> Saved:
    """Adds what format 1 lacked: the names of each shard's file, and where the rows lie in time."""
    later = range(max(1, saved.shards // 4))
    names = [f"attribute-{shard}" for shard in range(saved.shards)] + ["write"]
    names += [f"{stage}-{shard}" for stage in ("accumulate", "compare", "correct") for shard in later]
    is_stray = saved.closed > BEGINNING and saved.latest > saved.closed + STRAY_GAP
    end = saved.closed if is_stray else saved.latest
    rows = saved.tally.get("rows", {}).get("read", 0)
    span = Span([Stretch(end, end, rows)] if end > BEGINNING else [])
    kept = {name: [file_name(saved.step, saved.run, name)] for name in names}
    return replace(saved, kept=kept, span=vars(span))
