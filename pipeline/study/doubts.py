"""How seldom a sound experiment is doubted, and how strong each flaw must be to be found.

Each log goes through the job's own checks of rows, and the folds that the doubts use.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from numpy.typing import NDArray

from ...stats.arrays import Bools, Floats, Ints
from ...transforms.check import flaws
from ...transforms.check.reader import Origin
from ...transforms.check.roles import Present
from ...transforms.check.rows import check
from ...transforms.plan import Plan
from ...transforms.tables.columns import concat, numbers, replaced, select
from ...transforms.tables.instants import DAY, FOREVER, SECOND
from ..doubts import SAMPLE_ROWS, Examiner, examine, sampled_signs
from ..readers.rules import Overrides
from .figure import Figure

_START = 20_454 * DAY  # 2026-01-01
_DAYS = 14
_EXPERIMENTS = 50
_VISITORS = 10_000
_RUNS_A_LOG = 400  # of the study's runs, since a log has fifty experiments and takes seconds
_PLAN = Plan.model_validate(
    {
        "split": "changing",
        "metrics": {
            "orders": {"type": "count", "event": "purchase"},
            "basket": {"type": "mean", "column": "basket", "covariate": "spent"},
        },
    }
)


class _File(NamedTuple):
    name: str
    table: pa.Table
    overrides: Overrides = Overrides()


class _Visitors:
    """They arrive over two weeks. Later ones have spent more, and oftener buy just before their exposure."""

    def __init__(self, random: Generator, count: int = _VISITORS) -> None:
        self.random, self.count, self.everyone = random, count, np.ones(count, bool)
        self.progress = np.sort(random.random(count))
        self.time = _START + (self.progress * _DAYS * DAY).astype(np.int64)
        self.ids = random.integers(2**53, size=count)
        self.spent = random.lognormal(3 + self.progress, 1.5) * self.coin(0.4)
        self.account = random.integers(count // 10, size=count)

    def coin(self, share: NDArray | float = 0.5) -> Bools:
        return self.random.random(self.count) < share

    def exposures(self, name: str, arm: Bools | Ints, who: Bools, delay: NDArray | float = 0) -> pa.Table:
        columns = {
            "timestamp": pa.array(self.time + delay, pa.timestamp("us", "UTC")),
            "visitor": self.ids,
            "experiment": pa.repeat(name, self.count),
            "variant": pa.array(["control", "b", "c"]).take(arm.astype(int)),
            "spent": self.spent,
            "basket": np.ones(self.count),
            "account": self.account,
            "day": self.time // DAY,
        }
        return select(pa.table(columns), who)

    def purchases(self, who: Bools, delay: NDArray | float) -> pa.Table:
        columns = {
            "timestamp": pa.array(self.time + delay, pa.timestamp("us", "UTC")),
            "visitor": self.ids,
            "event": pa.repeat("purchase", self.count),
            "order_id": self.random.integers(2**53, size=self.count),
        }
        return select(pa.table(columns), who)

    def usual_purchases(self) -> list[pa.Table]:
        before = self.purchases(self.coin(0.04 * self.progress), -60 * SECOND)
        return [before, self.purchases(self.coin(0.1), 3600 * SECOND)]


def _file(name: str, tables: list[pa.Table]) -> _File:
    table = concat(tables)
    return _File(name, table.cast(pa.schema(dict.fromkeys(table.column_names, pa.string()))))


def _overlapping(visitors: _Visitors, share: Callable[[Floats], Floats], reach: float, arms: int) -> pa.Table:
    """Every fifth experiment is reached mostly through one arm of the one before it."""
    tables, treated = visitors.usual_purchases(), visitors.everyone
    for number in range(_EXPERIMENTS):
        funnelled = number % 5 == 4
        delay = visitors.random.integers(60 * SECOND, size=visitors.count) + funnelled * 60 * SECOND
        who = visitors.coin(np.where(treated, 2 * reach, reach / 5) if funnelled else reach)
        treated = visitors.coin(share((visitors.time + delay - _START) / (_DAYS * DAY)))
        arm = treated * visitors.random.integers(1, arms, visitors.count)
        tables.append(visitors.exposures(f"test-{number}", arm, who, delay))
    return concat(tables)


def _ever_doubted(log: pa.Table) -> set[tuple[str, str]]:
    """Each experiment and kind that is doubted after any day. The sample is of the log's first rows."""
    log = log.sort_by("timestamp")
    rows = check(log, _PLAN, Present(), Origin("", np.arange(len(log)))).rows
    examiner = Examiner(_PLAN, Present(), sampled_signs([_file("", [log[:SAMPLE_ROWS]])], _PLAN))
    day, doubted = np.minimum((numbers(rows, "time") - _START) // DAY, _DAYS - 1).clip(0), set()
    for number in range(_DAYS):
        through = _START + (number + 1) * DAY if number < _DAYS - 1 else FOREVER
        known = examiner.fold({"rows": select(rows, day == number)}, through)
        for name in known.experiments:
            doubted |= {(name, doubt.kind) for doubt in flaws.doubts(flaws.findings(known, name))}
    return doubted


def sound_doubts(random: Generator, runs: int) -> Figure:
    """Fifty experiments with one schedule of shares, judged after each of 14 days."""

    def ramp(progress: Floats) -> Floats:
        return np.select([progress < 0.1, progress < 0.3, progress < 0.55], [0.01, 0.05, 0.2], 0.5)

    rows, logs = [], max(runs // _RUNS_A_LOG, 1)
    for name, share, reach, arms in [
        ("steady, 50%", lambda progress: progress * 0 + 0.5, 0.2, 2),
        ("steady, 2%", lambda progress: progress * 0 + 0.02, 0.2, 2),
        ("1%, 5%, 20%, 50%", ramp, 0.2, 2),
        ("1%, 5%, 20%, 50%", ramp, 0.9, 2),
        ("1%, 5%, 20%, 50%", ramp, 0.2, 3),
        ("10%, then 90%", lambda progress: np.where(progress < 0.52, 0.1, 0.9), 0.2, 2),
    ]:
        found = [_ever_doubted(_overlapping(_Visitors(random), share, reach, arms)) for _ in range(logs)]
        kinds = Counter(kind for doubted in found for _, kind in doubted)
        rows.append(
            {
                "variants' share": name,
                "arms": arms,
                "experiments a visitor": round(reach * _EXPERIMENTS),
                "experiments": logs * _EXPERIMENTS,
                "doubted": sum(len({name for name, _ in each}) for each in found) / (logs * _EXPERIMENTS),
                "kinds": ", ".join(f"{kind} {count}" for kind, count in sorted(kinds.items())) or "none",
            }
        )
    return Figure("Sound experiments that are doubted", rows)


def _shared_coin(visitors: _Visitors, share: float, others: int = 0) -> list[list[pa.Table]]:
    first = visitors.coin()
    arms = [first, np.where(visitors.coin(share), first, visitors.coin())]
    arms += [visitors.coin() for _ in range(others)]
    return [[visitors.exposures(str(number), arm, visitors.everyone) for number, arm in enumerate(arms)]]


def _late_exposure(visitors: _Visitors, share: float) -> list[list[pa.Table]]:
    arm = visitors.coin()
    late = visitors.exposures("0", arm, visitors.everyone, arm * 4 * SECOND)
    return [[late, visitors.purchases(visitors.coin(share), 2 * SECOND), *visitors.usual_purchases()]]


def _head_start(visitors: _Visitors, share: float) -> list[list[pa.Table]]:
    arm = visitors.coin()
    visitors.spent = visitors.random.poisson(visitors.random.gamma(2, 1 + share * arm)).astype(float)
    return [[visitors.exposures("0", arm, visitors.everyone)]]


def _by_account(visitors: _Visitors, share: float) -> list[list[pa.Table]]:
    arm = np.where(visitors.coin(share), visitors.coin()[visitors.account], visitors.coin())
    return [[visitors.exposures("0", arm, visitors.everyone)]]


def _second_rows(visitors: _Visitors, share: float) -> list[list[pa.Table]]:
    rows = visitors.exposures("0", visitors.coin(), visitors.everyone)
    return [[rows, select(replaced(rows, {"basket": np.full(len(rows), 2.0)}), visitors.coin(share))]]


def _copied_orders(visitors: _Visitors, share: float, *, exported: bool = False) -> list[list[pa.Table]]:
    bought = visitors.purchases(visitors.coin(0.1), 3600 * SECOND)
    log = [visitors.exposures("0", visitors.coin(), visitors.everyone), bought]
    again = select(bought, visitors.random.random(len(bought)) < share)
    if exported:
        return [
            [table.drop_columns({"order_id"} & {*table.column_names}) for table in file]
            for file in (log, [again])
        ]
    return [[*log, again]]


def _lost_orders(visitors: _Visitors, share: float, *, one_arm: bool = False) -> list[list[pa.Table]]:
    arm, buys = visitors.coin(), visitors.coin(0.1)
    lost = visitors.coin(share) & (arm if one_arm else True)
    untimed = visitors.purchases(buys & lost, 0).drop_columns("timestamp")
    return [[visitors.exposures("0", arm, visitors.everyone), visitors.purchases(buys & ~lost, 0), untimed]]


class _Flaw(NamedTuple):
    kind: str
    what: str
    files: Callable[[_Visitors, float], list[list[pa.Table]]]
    shares: tuple[float, ...]


_FLAWS = [
    _Flaw("linked_arms", "visitors with one coin for two experiments", _shared_coin, (0.05, 0.08, 0.12)),
    _Flaw(
        "linked_arms", "the same, in 20 experiments each", partial(_shared_coin, others=18), (0.2, 0.3, 0.4)
    ),
    _Flaw("imbalance", "visitors who buy before one arm's late exposure", _late_exposure, (0.01, 0.02, 0.03)),
    _Flaw("imbalance", "more earlier orders in one arm", _head_start, (0.05, 0.1, 0.15)),
    _Flaw("unit", "visitors in their account's arm", _by_account, (0.85, 0.9, 0.95)),
    _Flaw("several_rows", "visitors with a second row", _second_rows, (0.008, 0.01, 0.014)),
    _Flaw("copies", "orders that are sent again", _copied_orders, (0.003, 0.006, 0.012)),
    _Flaw(
        "copies",
        "orders that a second file repeats",
        partial(_copied_orders, exported=True),
        (0.003, 0.006, 0.012),
    ),
    _Flaw("lost_rows", "orders that are rejected", _lost_orders, (0.04, 0.05, 0.07)),
    _Flaw(
        "lost_rows",
        "one arm's orders that are rejected",
        partial(_lost_orders, one_arm=True),
        (0.01, 0.025, 0.04),
    ),
]


def _found(random: Generator, flaw: _Flaw, share: float, logs: int) -> Iterator[bool]:
    for _ in range(logs):
        files = [_file(str(n), tables) for n, tables in enumerate(flaw.files(_Visitors(random), share))]
        yield any(doubt.kind == flaw.kind for doubt in examine(files, _PLAN).doubts["0"])


def flaws_found(random: Generator, runs: int) -> Figure:
    """An even split of 10,000 visitors, of whom a tenth buy. A cell has a size, and how often it is found."""
    rows, logs = [], max(runs // 200, 1)
    for flaw in _FLAWS:
        cells = [
            f"{share:.1%}: {np.mean(list(_found(random, flaw, share, logs))):.0%}" for share in flaw.shares
        ]
        rows.append(
            {
                "doubt": f"`{flaw.kind}`",
                "flaw": flaw.what,
                **dict(zip(("weak", "middling", "strong"), cells, strict=True)),
            }
        )
    return Figure("How strong a flaw must be to be doubted", rows)
