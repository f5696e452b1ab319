"""Drafts Snowplow's transactions, which have no name in the column of its structured events."""

import pyarrow as pa

from .columns import Column, Roles
from .outline import Outline
from .vendors import Vendor, spelled


class Transactions:
    """Lets the draft treat transactions and structured events alike.

    It is made on `events`, which has each row's action, or else its kind. `rewrite` then puts it in the
    log's own columns.
    """

    def __init__(self, event: Column, kind: Column) -> None:
        self._event = event
        self._kind = kind
        names = event.texts.where(event.filled, kind.texts).arrow().cast(pa.string())
        self.events = Column(event.name, pa.chunked_array([names]), ())

    @classmethod
    def of(cls, vendor: Vendor | None, columns: dict[str, Column], roles: Roles) -> "Transactions | None":
        """None unless the log has transactions, since the plan is plainer without."""
        name = vendor and vendor.kind and spelled([vendor.kind], columns)
        if name and "event" in roles and "transaction" in columns[name].counts:
            return cls(roles["event"], columns[name])
        return None

    def rewrite(self, outline: Outline) -> None:
        """Makes the kind the plan's event, and picks structured events by a filter."""
        outline.columns["event"] = self._kind.name
        exposure = outline.input.get("exposure", {})
        if "event" in exposure:
            exposure[self._event.name] = exposure.pop("event")
        for keys in outline.metrics.values():
            if (event := keys["event"]) in self._event.counts:
                (kind, *_) = self._kind.counts_in(self._event.texts.equals(event))
                keys |= {"event": kind, "where": {self._event.name: event}}
