"""What passes between stages, cut into fragments where it would be too large for a runner."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple, Self

import pyarrow as pa

from ..check.span import Span
from ..tables.tally import Tally
from .marks import Cutoff, Mark
from .parcels import Parcel, frame, read_head, unframe

Keyed = tuple[int, bytes]
ANY_STEP = 0  # for rows that belong to whichever step closes next
LARGEST = 15_000_000  # bytes of a Beam element or state value, before its few bytes of framing


class Addressed(NamedTuple):
    shard: int
    provisional: bool
    parcel: Parcel


@dataclass
class Message:
    """Part of one step, for one key. `ahead` are rejected rows too, if the step's mark says so.

    Stage 6 saves two things with the step: the `ledger`'s new entries, each as a list of its fields, and
    for each shard the names of the `saved` files that hold its state.
    """

    step: int
    mark: Mark | None = None
    parcels: list[Addressed] = field(default_factory=list)
    rejected: list[Parcel] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    provisional_tally: Tally = field(default_factory=Tally)
    ahead: list[Parcel] = field(default_factory=list)
    span: Span = field(default_factory=Span)
    ledger: list[Sequence[object]] = field(default_factory=list)
    saved: dict[str, list[str]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.mark or self.parcels or self.rejected or self.tally or self.span or self.ledger)

    def absorb(self, other: Self) -> None:
        self.mark = self.mark.join(other.mark) if self.mark and other.mark else self.mark or other.mark
        self.parcels += other.parcels
        self.rejected += other.rejected
        self.ahead += other.ahead
        self.ledger += other.ledger
        self.saved |= other.saved
        self.tally.add(other.tally)
        self.provisional_tally.add(other.provisional_tally)
        if other.span:
            self.span += other.span

    def encode(self) -> bytes:
        header = {
            "step": self.step,
            "mark": self.mark and asdict(self.mark),
            "shards": [[each.shard, each.provisional] for each in self.parcels],
            "tallies": [self.tally, self.provisional_tally],
            "ahead": len(self.ahead),
            "span": vars(self.span),
            "ledger": self.ledger,
            "saved": self.saved,
        }
        return frame(header, [*(each.parcel for each in self.parcels), *self.ahead, *self.rejected])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        header, parcels = unframe(data)
        if mark := header["mark"]:
            mark = Mark(**mark | {"cutoff": mark.get("cutoff") and Cutoff(**mark["cutoff"])})
        places = header["shards"]
        addressed = [
            Addressed(shard, provisional, parcels[at]) for at, (shard, provisional) in enumerate(places)
        ]
        others = parcels[len(places) :]
        ahead = header.get("ahead", 0)
        return cls(
            step=header["step"],
            mark=mark,
            parcels=addressed,
            rejected=others[ahead:],
            tally=Tally(header["tallies"][0]),
            provisional_tally=Tally(header["tallies"][1]),
            ahead=others[:ahead],
            span=Span(**header.get("span", {})),
            ledger=header.get("ledger", []),
            saved=header.get("saved", {}),
        )

    def elements(self) -> list[bytes]:
        return fragments(self.encode(), at=self.mark and self.mark.at)


def fragments(data: bytes, at: int | None = None) -> list[bytes]:
    """`data` itself, or pieces of it that `assemble` puts together in whatever order they come."""
    if len(data) <= LARGEST:
        return [data]
    name, starts = uuid.uuid4().hex, range(0, len(data), LARGEST)
    header = {"of": name, "count": len(starts), "mark": at and {"at": at}}
    return [frame(header | {"start": start}, [data[start : start + LARGEST]]) for start in starts]


def assemble(elements: Iterable[bytes]) -> tuple[list[bytes], list[bytes]]:
    """What is whole, and the fragments of what is not yet."""
    whole, pieces, counts = [], defaultdict(dict), {}
    for element in elements:
        header = read_head(pa.BufferReader(element))
        if "of" in header:
            pieces[header["of"]][header["start"]], counts[header["of"]] = element, header["count"]
        else:
            whole.append(element)
    for name in [name for name, count in counts.items() if len(pieces[name]) == count]:
        parts = (unframe(element)[1][0] for _, element in sorted(pieces.pop(name).items()))
        whole.append(b"".join(part for part in parts if isinstance(part, bytes)))
    return whole, [element for some in pieces.values() for element in some.values()]


def due_at(element: bytes) -> int | None:
    """Beam's time for the mark that the element has, or is a part of."""
    mark = read_head(pa.BufferReader(element))["mark"]
    return mark and mark["at"]
