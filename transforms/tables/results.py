"""The columns of a result row. docs/output.md says what each means."""

import pyarrow as pa

FORMAT_VERSION = 3
IDENTITY = ("window_end", "experiment", "metric", "variant")
SEGMENT_IDENTITY = (*IDENTITY, "segment", "level")


def _fields(kind: pa.DataType, names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, kind) for name in names.split()]


RESULTS = pa.schema(
    [
        ("window_end", pa.timestamp("us", "UTC")),
        *_fields(pa.string(), "experiment metric variant family control status"),
        *_fields(pa.int64(), "n_control n_variant"),
        *_fields(pa.float64(), "mean_control mean_variant effect std_error log_e_value p_value"),
        *_fields(pa.float64(), "ci_low ci_high look_ci_low look_ci_high"),
        ("drift", pa.bool_()),
        ("q_value", pa.float64()),
        ("family_size", pa.int64()),
        ("significant", pa.bool_()),
        *_fields(pa.float64(), "adjusted_ci_low adjusted_ci_high fixed_p_value"),
        *_fields(pa.float64(), "lift lift_low lift_high srm_p_value"),
        ("decision", pa.string()),
        ("partial", pa.bool_()),
        ("provisional", pa.bool_()),
        ("split_changed", pa.bool_()),
        *_fields(pa.float64(), "progress cap"),
    ],
    metadata={"peekproof.format_version": str(FORMAT_VERSION)},
)
SEGMENTS = pa.schema(
    [
        *RESULTS,
        *_fields(pa.string(), "segment level"),
        *_fields(pa.float64(), "differs_p_value differs_q_value"),
    ],
    metadata=RESULTS.metadata,
)
EARLY = pa.schema(
    [
        ("as_of", pa.timestamp("us", "UTC")),
        *_fields(pa.string(), "experiment metric variant"),
        *_fields(pa.int64(), "n_control n_variant"),
        *_fields(pa.float64(), "mean_control mean_variant effect lift log_e_value q_value"),
        ("harm", pa.bool_()),
    ],
    metadata=RESULTS.metadata,
)

# The columns that formats 2 and 3 have added, and what each holds in older rows.
ADDED = {"provisional": False, "split_changed": False, "progress": None, "cap": None}


def upgraded(rows: pa.Table) -> pa.Table:
    """Rows of results or segments in any format, with today's columns in today's order."""
    for name, value in ADDED.items():
        if name not in rows.column_names:
            field, names = RESULTS.field(name), rows.column_names
            at = names.index("segment") if "segment" in names else len(names)
            rows = rows.add_column(at, field, pa.repeat(pa.scalar(value, field.type), len(rows)))
    return rows
