"""Every Arrow type for the same values gives the same rows, in every role and inside paths."""

import json
from itertools import cycle, product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from reading import plan_of

from peekproof.transforms.check.arrow_types import plain, usual_table
from peekproof.transforms.check.paths import resolve
from peekproof.transforms.check.paths_shown import paths_of
from peekproof.transforms.check.roles import Present, wanted
from peekproof.transforms.check.rows import Origin, check

PLAN = plan_of(
    """
    segments = ["struct.device"]
    [columns]
    alias = "account"
    [input]
    where = { tags = { contains = "web" }, pairs.kind = "real" }
    [metrics]
    revenue = { type = "sum", event = "buy", where = { json.page = "cart" } }
    price = { type = "sum", event = "buy", value = "map.price" }
    items = { type = "distinct", event = "buy", value = "struct.device" }
    """
)
COLUMNS = {
    "timestamp": ["0", "2026-01-05T10:00:00Z", "2026-01-05 11:00:00.000 Z", "soon", "2026-01-05"],
    "visitor": ["0", "a visitor with a long id", "b", "c", "d"],
    "account": ["0", None, "u", None, None],
    "experiment": ["0", "x", None, "x", "x"],
    "variant": ["0", "new", None, "new", "new"],
    "event": ["0", None, "buy", None, None],
    "event_id": ["0", "1", "2", "3", "4"],
    "value": ["0", None, "$2.50", None, None],
    "json": ["0", None, json.dumps({"page": "cart"}), None, None],
}


def dictionary(index_type, value_type):
    def encode(values):
        encoded = values.dictionary_encode()
        return pa.DictionaryArray.from_arrays(
            encoded.indices.cast(index_type), encoded.dictionary.cast(value_type)
        )

    return encode


TEXTS = {
    "large": lambda values: values.cast(pa.large_string()),
    "view": lambda values: values.cast(pa.string_view()),
    "binary view": lambda values: values.cast(pa.binary_view()),
    "large binary": lambda values: values.cast(pa.large_binary()),
    "categories": dictionary(pa.int8(), pa.string()),
    "Polars' categories": dictionary(pa.uint32(), pa.large_string()),
    "dictionary of views": dictionary(pa.uint64(), pa.string_view()),
    "runs": pc.run_end_encode,
    "extension": lambda values: pa.ExtensionArray.from_storage(pa.opaque(pa.string(), "text", "a"), values),
}
LISTS = {
    "list": lambda values: pa.ListArray.from_arrays(range(6), values),
    "large": lambda values: pa.LargeListArray.from_arrays(range(6), values),
    "fixed": lambda values: pa.FixedSizeListArray.from_arrays(values, 1),
    "view": lambda values: pa.ListViewArray.from_arrays(range(5), [1] * 5, values),
    "large view": lambda values: pa.LargeListViewArray.from_arrays(range(5), [1] * 5, values),
}


def log(text, listed):
    def texts(*values):
        return text(pa.array(values))

    pairs = pa.StructArray.from_arrays([texts(*["kind"] * 5), texts(*["real"] * 5)], ["key", "value"])
    columns = {name: texts(*values) for name, values in COLUMNS.items()} | {
        "struct": pa.StructArray.from_arrays([texts("0", "phone", "tv", None, None)], ["device"]),
        "map": pa.MapArray.from_arrays(range(6), texts(*["price"] * 5), texts("0", None, "7", None, None)),
        "tags": listed(texts("0", "web", "web", "web", "app")),
        "pairs": listed(pairs),
    }
    return pa.table(columns).slice(1)


def checked(table):
    found = check(resolve(table, wanted(PLAN)), PLAN, Present(), Origin("log", np.arange(len(table))))
    return str(found.rows.to_pylist()), found.rejected["position"].to_pylist()


@pytest.mark.parametrize(("text", "listed"), [*zip(TEXTS, cycle(LISTS)), *product(["view"], LISTS)])
def test_every_type_of_text_and_list(text, listed):
    simple = log(lambda values: values, LISTS["list"])
    table = log(TEXTS[text], LISTS[listed])
    rows, rejected = checked(simple)
    assert all(shown in rows for shown in ("'phone'", "2.5", "7.0")) and rejected == ["row 2"]
    assert checked(table) == checked(usual_table(table)) == (rows, rejected)
    assert "binary" in text or paths_of(table) == paths_of(simple)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([["a"], None, [], ["b", None]], pa.list_view(pa.string_view())),
        ([["a"], None, ["b"], None], pa.list_(pa.string_view(), 1)),
        ([[("a", "1")], None, [], [("b", None), ("c", "2")]], pa.map_(pa.string_view(), pa.large_string())),
        ([{"a": "1"}, None, {"a": None}, {"a": "2"}], pa.struct({"a": pa.string_view()})),
        ([1, None, 2, 3], getattr(pa, "decimal64", pa.decimal128)(10, 2)),  # from pyarrow 19 on
    ],
)
def test_nulls_and_empty_lists_keep_their_places(values, kind):
    assert plain(pa.array(values, kind).slice(1)).to_pylist() == values[1:]
