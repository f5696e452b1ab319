"""When an experiment's first visitors will be counted, in words."""

from datetime import datetime

from ...transforms.plan import Plan
from ...transforms.tables.instants import from_datetime, iso, window_end
from .numerals import moment
from .records import EarlyRow


def about_first_count(plan: Plan, experiment: str, first_counted: str | None, early: list[EarlyRow]) -> str:
    """For an experiment that has counted nobody. Nothing if the time cannot be told."""
    if first_counted:
        return f"The first visitors will be counted by {moment(first_counted)}."
    if all(plan.measurements[metric].wait.to_end for metric in plan.metrics_of(experiment)):
        if plan.experiment(experiment).end:
            return f"Visitors will be counted at its end, {moment(iso(plan.end_of(experiment)) or '')}."
        return "Visitors will be counted at its end: give the experiment an `end`, or add --complete."
    # A live run's summary knows only the closed windows, but those in the early look are exposed by now.
    waits = [plan.measurements[row.metric].wait for row in early]
    if delays := [wait.delay for wait in waits if not wait.to_end]:
        closes = from_datetime(datetime.fromisoformat(early[0].as_of)) + min(delays)
        latest = iso(window_end(closes, plan.window_length)) or ""
        return f"The first visitors will be counted by {moment(latest)} at the latest."
    return ""
