"""What summary.json says of the run as a whole, in words."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from .numerals import count, joined

PROVISIONAL = "The latest windows are provisional: the next run redoes them with any events that come late."

_MOST_WARNINGS = 20
_MOST_EVENTS = 12


def tallies(summary: dict[str, Any]) -> str:
    """What became of the rows that were read."""
    others = {
        "rejected": summary["rows_rejected"],
        "late": summary["rows_late"],
        "ignored": summary["rows_ignored"],
        "duplicated": summary["duplicates"],
    }
    unused = "".join(f", {number:,} {name}" for name, number in others.items() if number)
    return (
        f"{count(summary['rows_read'], 'row')} read: {summary['rows_used']:,} used{unused}. "
        f"{count(summary['crossovers'], 'crossover')}, {count(summary['ambiguous'], 'ambiguous visitor')}."
    )


def credited(summary: dict[str, Any]) -> str:
    """For each measured event, how many were seen and how many reached a visitor; or nothing."""
    outcomes = summary.get("outcomes") or {}

    def account(event: str) -> str:
        seen, given = outcomes[event]["seen"], outcomes[event]["credited"]
        # Rounded down, so that 100% means all.
        return f"{given:,} of {seen:,} {event!r}" + (f" ({100 * given // seen}%)" if seen else "")

    # A live run credits events only as their window closes.
    if not outcomes or (summary.get("live") and not summary["experiments"]):
        return ""
    least_first = sorted(
        outcomes, key=lambda event: outcomes[event]["credited"] / (outcomes[event]["seen"] or 1)
    )
    return f"Events credited to a visitor: {joined(map(account, least_first), _MOST_EVENTS)}."


def pending(summary: dict[str, Any]) -> str:
    """How many visitors are in no number yet; or nothing."""
    if not summary["pending"]:
        return ""
    cure = "" if summary.get("live") else " If no more events will come, add --complete."
    visitors = count(summary["pending"], "visitor")
    return f"{visitors} pending, to be counted when their conversion window closes.{cure}"


def run_warnings(summary: dict[str, Any]) -> Iterator[str]:
    """The warnings that concern no single experiment's results."""
    source = summary.get("source") or {}
    if since := source.get("unreachable_since"):
        yield f"The source has been out of reach since {since}, so these results may be stale."
    elif since := source.get("quiet_since"):
        yield f"The source has sent nothing since {since}, so these results may be stale."
    if rejected := summary["rows_rejected"]:
        why = "; ".join(_reasons(summary))
        yield f"{count(rejected, 'row')} could not be used; see rejected/. Most often: {why}."
    if late := summary["rows_late"]:
        yield f"{count(late, 'row')} came too late for a published window; see rejected/."
    yield from summary["warnings"][:_MOST_WARNINGS]
    if more := len(summary["warnings"][_MOST_WARNINGS:]):
        yield f"summary.json has {count(more, 'more warning')}."


def _reasons(summary: dict[str, Any]) -> Iterator[str]:
    examples = summary.get("rejected_examples") or {}
    for reason, number in Counter(summary["rejected_reasons"]).most_common(3):
        example = f", such as {examples[reason]}" if examples.get(reason) else ""
        yield f"{reason} ({number:,}{example})"
