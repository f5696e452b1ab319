"""What some vendors' exports need beyond their columns and exposures."""

import re

import numpy as np
import pyarrow as pa

from ....transforms.errors import listing
from ....transforms.tables.columns import Names, group
from ...report.numerals import count
from .columns import SOURCE, Column, Roles
from .files import Sampled
from .outline import Outline
from .vendors import Vendor, spelled


def draft_ids(outline: Outline, roles: Roles, vendor: Vendor) -> None:
    """Drafts how the tool's visitors are told apart."""
    if vendor.has_people and "alias" in roles:
        outline.input["merge_logins"] = True
    identified = np.logical_or.reduce([roles[role].filled for role in ("visitor", "alias") if role in roles])
    if vendor.has_unidentified and not identified.all():
        outline.input["ignore_unidentified"] = True
        outline.remarks.append(
            f"Left out, as they have no id: {count(int((~identified).sum()), 'row')}. Those are visitors who "
            "gave no consent, so the results hold only for the others."
        )


def draft_provisional(
    outline: Outline, samples: list[Sampled], table: pa.Table, roles: Roles, vendor: Vendor
) -> pa.Table:
    """Keeps a day from counting twice while it has both a provisional file and a final one.

    Gives the rows of `table` that then count.
    """
    days = {
        one.file: found[1] for one in samples if (found := re.search(vendor.provisional or "$^", one.file))
    }
    if not days:
        return table
    source = Names.of(table, SOURCE)
    keys = [roles[role].texts.codes for role in ("visitor", "timestamp", "event") if role in roles]
    is_priced = roles["value"].filled if "value" in roles else np.zeros(len(table), bool)
    priced = is_priced & roles["visitor"].filled & ~source.map(days.__contains__, bool)
    if len(group(*(codes[priced] for codes in keys))[1]) == priced.sum():
        outline.columns["event_id"] = roles["timestamp"].name
        outline.remarks.append(
            "A day's intraday table repeats its daily one, so a visitor's events with one name and time "
            "count once."
        )
        return table
    # Events that were sent in one batch share their time, so only the file can tell them from repeats.
    dates = [
        found[0]
        for one in samples
        if one.file not in days and (found := re.search(r"\d{8}(?!.*/)", one.file))
    ]
    replaced = sorted(file for file, day in days.items() if day <= max(dates, default=""))
    outline.doubts.append(
        f"Left out, as a daily table has replaced them: {listing(replaced)}. Remove each intraday table "
        "from the input when its daily one comes, or that day counts twice."
    )
    arms = ["variant"] if "variant" in roles else [keys["variant"] for keys in outline.experiments.values()]
    empty = dict.fromkeys(["event", *arms], "")
    outline.tables = [rule for rule in outline.tables if rule["table"] not in replaced]
    if not samples[0].in_database:
        names = dict.fromkeys(re.sub(r".*?([^/]*\d{8}).*", r"\1", file) for file in replaced)
        outline.files[:0] = [{"match": _by_day(name, replaced), "set": empty} for name in names]
    return table.filter(~source.map(replaced.__contains__, bool))


def _by_day(name: str, files: list[str]) -> str:
    """The glob for a day's table, which is either a folder or one or more files."""
    return f"{name}/**" if any(f"{name}/" in file for file in files) else f"{name}*"


class Kinds:
    """Snowplow names only its structured events in the event's column, and others in that of their kind.

    The draft is made on `events`, which holds either. `rewrite` then puts it in the log's own terms.
    """

    def __init__(self, event: Column, kind: Column) -> None:
        self._event = event
        self._kind = kind
        names = event.texts.where(event.filled, kind.texts).arrow().cast(pa.string())
        self.events = Column(event.name, pa.chunked_array([names]), ())

    @classmethod
    def of(cls, vendor: Vendor | None, columns: dict[str, Column], roles: Roles) -> "Kinds | None":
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
