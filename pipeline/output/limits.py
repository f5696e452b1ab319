"""Whether a run has lost too many rows for its results to be published."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ...transforms.check.flaws import EXPOSURES, Log
from ...transforms.check.flaws.expected import unpassed_filters
from ...transforms.check.span import AHEAD_REASON
from ...transforms.plan import Plan
from ...transforms.tables.tally import Tally

_ENOUGH_FOR_A_FILTER = 1000  # rows


class _Loss(NamedTuple):
    what: str
    lost: int
    of: int


def too_many_rejected(plan: Plan, new: Tally, whole: Tally, see: str) -> str | None:
    """Rows ahead of the clock are weighed against the `whole` log, which is what makes them strays."""
    weighed = [(new, new["reasons"], new["rejected"])]
    if new["ahead"]["rows"]:
        reasons = new["reasons"] + Counter({AHEAD_REASON: whole["ahead"]["rows"]})
        weighed.append((whole, reasons, new["rejected"] + whole["ahead kinds"]))
    limit = plan.input.max_rejected
    for tally, reasons, kinds in weighed:
        everything = reasons.total() == tally["rows"]["read"]
        for loss in _losses(tally, reasons.total(), kinds):
            if loss.lost and (everything or loss.lost > limit * loss.of):
                reason, count = reasons.most_common(1)[0]
                allow = "" if everything else f", or raise `max_rejected` under [input] from {limit:g}"
                return (
                    f"{loss.lost:,} of {loss.of:,} {loss.what} cannot be used. "
                    f"The commonest fault, in {count:,}: {reason}, such as {tally.example(reason)}. "
                    f"See {see}. Mend the log or the plan{allow}."
                )
    return None


def _losses(tally: Tally, lost: int, kinds: Counter[str]) -> Iterator[_Loss]:
    yield _Loss("rows", lost, tally["rows"]["read"])
    for kind, count in kinds.items():
        if kind == EXPOSURES:
            yield _Loss("exposures", count, tally["rows"]["exposures"])
        else:
            yield _Loss(f"{kind!r} events", count, tally["events"][kind])


def too_many_late(plan: Plan, new: Tally, see: str) -> str | None:
    late, read, limit = new["rows"]["late"], new["rows"]["read"], plan.input.max_rejected
    if late <= limit * read:
        return None
    return (
        f"{late:,} of {read:,} new rows are late: their windows were closed by an earlier run. See {see}. "
        "Nothing was saved. To count them, add --rebuild, and raise `lateness` in the plan so that windows "
        f"stay open longer. To drop them, raise `max_rejected` under [input] from {limit:g}."
    )


def nothing_to_analyse(plan: Plan, whole: Tally, *, more_to_come: bool) -> str | None:
    """Exposures may be still to come, but that does not explain a filter that many rows have failed."""
    if whole["rows"]["exposures"] or (more_to_come and whole["rows"]["read"] < _ENOUGH_FOR_A_FILTER):
        return None
    if unpassed := " ".join(unpassed_filters(Log(plan, whole), of_metrics=False)):
        return f"There is no exposure, and so nothing to analyse. {unpassed}"
    if more_to_come:
        return None
    return (
        f"None of the {whole['rows']['read']:,} rows read has a variant, so there is nothing to analyse. "
        "Include the exposures, and check `variant` under [columns]."
    )
