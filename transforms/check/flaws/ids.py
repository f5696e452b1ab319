"""Checks for ids and arms that are placeholders, or that a spreadsheet has spoilt."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ...errors import listing
from ...tables.columns import Names, numbers
from ...tables.hashing import hash_text
from ...tables.tally import Tally
from .base import Batch, Check, Log

_SPOILT_ID = re.compile(r"\d+\.0|\d(\.\d+)?[eE]\+\d+")
_LEAST_COMMON = 50  # rows
_COMMON_SHARE = {"visitor": 0.05, "alias": 0.05, "event_id": 0.01}
_CURES = {
    "visitor": "If it is a bot or a placeholder, leave it out with `where` or `missing` under [input].",
    "alias": "If it is a placeholder, add it to `missing` under [input], or it joins strangers.",
    "event_id": "If it is a placeholder, add it to `missing` under [input], "
    "or a visitor's events count as one.",
}


class NullWords(Check):
    """A word such as NULL in place of an arm or a visitor."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        reader, words = batch.reader, batch.reader.likely_nulls
        for variant in (Names.of(rows, "variant") for rows in (batch.rows, batch.further)):
            for word in set(words) & set(variant.vocabulary):
                tally["null_arms"][word] += int(np.count_nonzero(variant.equals(word)))
        for word, hashed in zip(words, hash_text(pa.array(words, pa.string())), strict=True):
            if (named := numbers(batch.rows, "visitor") == hashed).any():
                tally["null_visitors"][word] += int(np.count_nonzero(named & ~reader.ignored))

    def warnings(self, log: Log) -> Iterator[str]:
        for group, what in (("null_arms", "an arm"), ("null_visitors", "a visitor")):
            for word, count in sorted((+log.tally[group]).items()):
                yield (
                    f"{word!r} is taken as the name of {what}, in {count:,} of the rows. "
                    f'If it means an empty cell, set missing = ["{word}"] under [input].'
                )


class SpoiltIds(Check):
    """A spreadsheet spoils a whole column, and a placeholder fills much of one, so a sample shows both."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        reader, sample = batch.reader, batch.sample
        for role in (
            {*_CURES, "cluster"}.intersection(batch.rows.column_names) if reader.present.visitor else ()
        ):
            ids, texts = numbers(batch.rows, role), reader.cells(reader.roles[role], sample)
            if any(map(_SPOILT_ID.fullmatch, texts)):
                tally["float_ids"][reader.origin.source] += 1
            if role not in _CURES:  # a cluster may well be common
                continue
            values, first, counts = np.unique(ids[sample], return_index=True, return_counts=True)
            for at in np.flatnonzero((counts >= max(5, len(sample) // 100)) & (values != 0)):
                count = np.count_nonzero((ids == values[at]) & ~reader.ignored)
                tally.sample(f"common {role}")[texts[first[at]]] += int(count)

    def warnings(self, log: Log) -> Iterator[str]:
        if files := sorted(log.tally["float_ids"]):
            yield (
                f"Ids in {listing(files, 3)} look like 123.0 or 1.2E+17, and will not match 123 elsewhere. "
                "Export them as text."
            )
        rows = log.tally["rows"]["read"] - log.tally["rows"]["ignored"]
        for role, cure in _CURES.items():
            least = max(_LEAST_COMMON, _COMMON_SHARE[role] * rows)
            for text, count in log.tally.sample(f"common {role}").most_common(3):
                if count >= least and text not in log.tally["null_visitors"]:
                    yield f"The {role} {text!r} stands for about {count / rows:.0%} of the rows. {cure}"


class Clusters(Check):
    """Clusters with visitors in two arms, and visitors without one. The stages that count tally both."""

    def warnings(self, log: Log) -> Iterator[str]:
        for name, mixed in sorted((+log.tally["clusters in two arms"]).items()):
            yield (
                f"In {name!r}, {mixed:,} of {log.tally['clusters'][name]:,} values of "
                f"{log.plan.columns.cluster!r} have visitors in two arms, and count as a cluster in each. "
                "Check that `cluster` names what was randomised, and add a placeholder to `missing` under "
                "[input]."
            )
        for name, alone in sorted(log.tally["without a cluster"].items()):
            if alone > (visitors := log.tally.arms(name).total()) / 2:
                yield (
                    f"In {name!r}, {alone:,} of {visitors:,} visitors have no {log.plan.columns.cluster!r}, "
                    "so each counts as a cluster, and the intervals may be too narrow. The cluster is read "
                    "from a visitor's first exposure, so log it there."
                )
