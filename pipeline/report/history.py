"""Each comparison's past looks, thinned and packed for the page's charts."""

import base64
from typing import Any

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ...stats.runs import Runs, sort_order
from ...transforms.tables.columns import pack
from .records import Comparison

_NAMES = ("experiment", "metric", "variant")
# Counts stay exact; what is only drawn takes half the room.
_SERIES = {
    **dict.fromkeys(["n_control", "n_variant"], "<f8"),
    **dict.fromkeys(["mean_control", "mean_variant"], "<f4"),
    **dict.fromkeys(["effect", "adjusted_ci_low", "adjusted_ci_high", "p_value", "q_value"], "<f4"),
}
COLUMNS = ["window_end", *_NAMES, *_SERIES]

_MOST_POINTS = 200  # of one comparison
_ALL_POINTS = 200_000  # of the page; each takes 70 bytes
_QUIET_WEIGHT = 0.01


def pack_history(results: pa.Table, rows: list[Comparison]) -> dict[str, Any]:
    """The points of `rows[i]` lie from `starts[i]` to `starts[i + 1]` in each of `series`, in base64."""
    comparison = _comparisons(results, rows)
    # Without times there is one look, and its null becomes NaN.
    time = results["window_end"].cast(pa.int64()).to_numpy()
    order = np.flatnonzero(comparison >= 0)
    order = order[sort_order(pack(comparison[order], np.nan_to_num(time[order]).astype(np.int64)))]
    visitors = (results["n_control"].to_numpy() + results["n_variant"].to_numpy())[order]
    most = int(np.clip(_ALL_POINTS // max(len(rows), 1), 2, _MOST_POINTS))
    kept = order[thin(Runs.of(comparison[order]), visitors, most)]
    with np.errstate(over="ignore"):
        series = {name: results[name].to_numpy()[kept].astype(kind) for name, kind in _SERIES.items()}
    series["time"] = (time[kept] / 1000).astype("<f8")
    return {
        "starts": np.searchsorted(comparison[kept], np.arange(len(rows) + 1)).tolist(),
        "thinned": most if len(kept) < len(order) else None,
        "series": {
            name: {"width": values.itemsize, "bytes": base64.b64encode(values.tobytes()).decode()}
            for name, values in series.items()
        },
    }


def thin(runs: Runs, visitors: Ints, most: int) -> Bools:
    """Picks at most `most` rows of each run, the first and the last among them.

    They are spread over the windows that counted someone, so a long quiet tail does not crowd out the test.
    """
    if not runs.size:
        return np.zeros(0, bool)
    travelled = np.cumsum(np.where(np.diff(visitors, prepend=0) != 0, 1, _QUIET_WEIGHT))
    travelled -= runs.spread(travelled[runs.starts])
    length = runs.spread(np.maximum(travelled[runs.lasts], _QUIET_WEIGHT))
    step = np.minimum((travelled / length * (most - 1)).astype(np.int64), most - 2)
    kept = (np.diff(step, prepend=-1) != 0) | runs.spread(runs.lengths <= most)
    kept[runs.starts] = kept[runs.lasts] = True
    return kept


def _comparisons(results: pa.Table, rows: list[Comparison]) -> Ints:
    """For each result, the place in `rows` of its comparison, or -1."""
    if not rows or not len(results):
        return np.full(len(results), -1)
    columns = []
    for name in _NAMES:
        encoded = results[name].dictionary_encode().combine_chunks()
        codes = {text: code for code, text in enumerate(encoded.dictionary.to_pylist())}
        wanted = [codes.get(row[name], -1) for row in rows]
        columns.append(np.concatenate([wanted, encoded.indices.to_numpy()]))
    wanted, keys = np.split(pack(*columns), [len(rows)])
    order = np.argsort(wanted)
    found = order[np.minimum(np.searchsorted(wanted[order], keys), len(rows) - 1)]
    return np.where(wanted[found] == keys, found, -1)
