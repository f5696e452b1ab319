"""Finds all the experiments that a visitor is in, on a roll that is sorted for finding one."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ....stats.arrays import Bools
from ...tables.columns import Names, Tables, distinct, numbers, replaced, select, view, whole
from ...tables.hashing import Hashes, hash_text, pair, unpair
from ...tables.kernels import pc
from ...tables.layers import Layers, verified

ENROLMENT = ["visitor", "experiment", "variant"]


def enrolments(state: Tables, visitors: Hashes) -> Iterator[pa.Table]:
    """The `ENROLMENT` of each seat that the `visitors` have on the state's roll."""
    roll = Layers(state, "roll", "seat")
    layers = list(roll.state().values())
    if not (layers and len(visitors)):
        return
    visitors = distinct(visitors)
    experiments = np.unique(np.concatenate([hash_text(whole(it["experiment"]).dictionary) for it in layers]))
    if 2 * len(visitors) * len(experiments) < sum(map(len, layers)):  # a small step must not read them all
        layers = [found.rows for found in roll.find(np.sort(pair(visitors[:, None], experiments).ravel()))]
    for layer in map(verified, layers):
        visitor = unpair(numbers(layer, "seat"), hash_text(layer["experiment"]))
        placed = among(visitor, visitors) & ~Names.of(layer, "variant").equals("")
        yield select(replaced(layer, {"visitor": visitor}).select(ENROLMENT), placed)


def among(hashes: Hashes, wanted: Hashes) -> Bools:
    return view(pc.is_in(pa.array(hashes), pa.array(wanted)))
