"""Stage 6: writes the output folder. Each file appears whole, and summary.json comes last."""

import json
from dataclasses import dataclass

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ..transforms.columns import Names, concat, group
from ..transforms.errors import UserError
from ..transforms.events import NAME
from ..transforms.kernels import pc
from ..transforms.layout import Layout
from ..transforms.messages import Mark, Message, Parcel, unwrap
from ..transforms.plan import Plan
from ..transforms.results import IDENTITY, RESULTS
from ..transforms.roles import Present
from ..transforms.stateful import stateful
from . import storage, stored
from .summary import summarise

_NAMES = [field.name for field in RESULTS if field.type == pa.string()]


def write_stage(output: "Output", layout: Layout) -> beam.PTransform:
    return "Write" >> stateful("write", output, senders=layout.keys(layout.later_shards))


@dataclass(frozen=True)
class Output:
    """`run` is written into the summary, so the launcher can tell that this job got to the end."""

    folder: str
    plan: Plan
    present: Present
    run: str

    def close(self, key: int, state: bytes | None, step: Message, mark: Mark) -> tuple[bytes, list[None]]:
        summary = summarise(self.plan, self.present, step.tally, mark.through)
        self._refuse_unusable(step)
        latest = self._write_results([parcel for _, parcel in step.parcels])
        with storage.create(self._path(stored.LATEST_FILE)) as file:
            pq.write_table(latest, file)
        with storage.create(self._path("latest.csv")) as file:
            pyarrow.csv.write_csv(_inert(latest), file)
        self._write_rejected(stored.REJECTED_FILE, step.rejected)
        storage.delete(self._path(stored.REFUSED_FILE))
        storage.write_bytes(
            self._path("summary.json"), json.dumps(summary | {"run": self.run}, indent=2).encode()
        )
        return b"", []

    def _path(self, name: str) -> str:
        return storage.join(self.folder, name)

    def _refuse_unusable(self, step: Message) -> None:
        """Earlier results stay as they are, and the rows at fault are kept for the user to see."""
        rows, limit = step.tally["rows"], self.plan.input.max_rejected
        if rows["rejected"] and (rows["rejected"] == rows["read"] or rows["rejected"] > limit * rows["read"]):
            self._write_rejected(stored.REFUSED_FILE, step.rejected)
            reason, count = step.tally["reasons"].most_common(1)[0]
            allow = f", or raise `max_rejected` under [input] from {limit:g}" * (
                rows["rejected"] < rows["read"]
            )
            raise UserError(
                f"{rows['rejected']:,} of {rows['read']:,} rows cannot be used. "
                f"The commonest fault, in {count:,}: {reason}. "
                f"See {self._path(stored.REFUSED_FILE)}. Mend the log or the plan{allow}."
            )
        if not rows["exposures"]:
            raise UserError(
                f"None of the {rows['read']:,} rows read has a variant, so there is nothing to analyse. "
                "Include the exposures, and check `variant` under [columns]."
            )

    def _write_results(self, parcels: list[Parcel]) -> pa.Table:
        """Writes every row, a block at a time, and gives the last one of each comparison."""
        schema = pa.schema([field.with_type(NAME) if field.name in _NAMES else field for field in RESULTS])
        latest = schema.empty_table()
        # Without Arrow's schema, readers see plain strings where the blocks hold dictionaries.
        options = {"store_schema": False, "use_dictionary": _NAMES, "write_statistics": list(IDENTITY)}
        with (
            storage.create(self._path(stored.RESULTS_FILE)) as file,
            pq.ParquetWriter(file, schema, **options) as writer,
        ):
            writer.add_key_value_metadata(RESULTS.metadata)
            for parcel in parcels:
                block = unwrap(parcel)["results"]
                writer.write_table(block)
                latest = _last_rows(concat([latest, _last_rows(block)]))
        return latest.cast(RESULTS).sort_by([(name, "ascending") for name in IDENTITY[1:]])

    def _write_rejected(self, name: str, parcels: list[Parcel]) -> None:
        with storage.create(self._path(name)) as file:
            for parcel in parcels:
                rows = unwrap(parcel)["rejected"].to_pylist()
                file.write("".join(json.dumps(row) + "\n" for row in rows).encode())


def _last_rows(rows: pa.Table) -> pa.Table:
    """A family's rows come in order of window."""
    comparison, examples = group(*(Names.of(rows, name).codes for name in IDENTITY[1:]))
    np.maximum.at(examples, comparison, np.arange(len(rows)))
    return rows.take(examples)


def _inert(rows: pa.Table) -> pa.Table:
    """Names that a spreadsheet would run as formulas get a leading apostrophe; escape codes go."""
    for name in _NAMES:
        text = pc.replace_substring_regex(rows[name], r"^([=+\-@\t\r])", r"'\1")
        text = pc.replace_substring_regex(text, r"[\x00-\x08\x0b-\x1f\x7f-\x{9f}]", "\ufffd")
        rows = rows.set_column(rows.column_names.index(name), name, text)
    return rows
