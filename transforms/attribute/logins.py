"""The first stage for a plan with `merge_logins`: it hands each device's rows to whoever logged in on it.

Here `visitor` is a device and `alias` a person. A row that is handed over loses its visitor, so the
alias stage gives it the person's. Only one row keeps both ids, and so links them: the first login on
a device that was already exposed.
"""

import numpy as np
import pyarrow as pa

from ...stats.runs import Runs, sort_order
from ..check import flaws
from ..check.events import event_schema
from ..folding import Folded
from ..plan import Plan
from ..tables.columns import Names, Tables, numbers, replaced, table_of
from ..tables.hashing import Hashes
from ..tables.layers import Layers
from .waiting import take_due

_NOBODY = np.uint64(0)


def merge_logins(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Passes on the rows before `through`.

    The state's `devices` are those that were exposed or logged in on, each with its latest `alias`.
    """
    folded = Folded({})
    devices = Layers(state, "devices", "visitor", replaces=True)
    rows, _ = take_due(state, batch.get("rows", event_schema(plan).empty_table()), through, folded)
    folded.output = [{"rows": _handed_over(rows, devices), **flaws.signs(batch)}]
    folded.state |= devices.state()
    return folded


def device_of(rows: pa.Table) -> Hashes:
    """Each row's visitor, or else its alias: some tools log a device's id in the person's column."""
    visitor = numbers(rows, "visitor")
    return np.where(visitor != 0, visitor, numbers(rows, "alias", 0))


def _handed_over(rows: pa.Table, devices: Layers) -> pa.Table:
    device = device_of(rows)
    alias = numbers(rows, "alias", 0)
    login = np.where(alias != device, alias, _NOBODY)
    # At one instant, the rows without a login come first, and the greatest person last.
    order = sort_order(login)
    order = order[sort_order(numbers(rows, "time")[order])]
    order = order[sort_order(device[order])]
    login = login[order]
    runs = Runs.of(device[order])
    keys = device[order[runs.starts]]

    was_known = np.zeros(len(keys), bool)
    earlier_person = np.zeros(len(keys), np.uint64)
    for known in devices.find(keys):
        was_known[known.at] = True
        earlier_person[known.at] = numbers(known.rows, "alias")

    last_login = np.maximum.accumulate(np.where(login != 0, np.arange(len(order)), -1))
    person = np.where(last_login >= runs.spread(runs.starts), login[last_login], runs.spread(earlier_person))
    exposes = ~Names.of(rows, "variant").equals("")[order] & (person == 0)
    exposed_anonymously = runs.reduce(np.logical_or, exposes) | was_known
    previous_person = np.roll(person, 1)
    previous_person[runs.starts] = earlier_person
    links = (login != 0) & (previous_person == 0) & runs.spread(exposed_anonymously)

    latest = person[runs.lasts]
    changed = (latest != earlier_person) | (exposed_anonymously & ~was_known)
    devices.add(table_of({"visitor": keys[changed], "alias": latest[changed]}))

    visitor, alias = numbers(rows, "visitor").copy(), alias.copy()
    visitor[order[(person != 0) & ~links]] = 0
    alias[order[person != 0]] = person[person != 0]
    # The same id in both columns is no login, and must not undo a link.
    visitor[visitor == alias] = 0
    return replaced(rows, {"visitor": visitor, "alias": alias})
