import argparse
import logging
import sys
from typing import TYPE_CHECKING

from ...transforms.errors import UserError
from .. import storage
from ..terminal import printable

if TYPE_CHECKING:
    from ...transforms.plan import Plan
    from ...transforms.steps.marks import Cutoff


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a file, folder or glob; or the address of a database, a table, a topic or a subscription",
    )
    parser.add_argument("--plan", help="the plan, in TOML")
    parser.add_argument("--output", metavar="DIR", help="where the results go")
    cutoff = parser.add_mutually_exclusive_group()
    cutoff.add_argument("--complete", action="store_true", help="no more events will come: count everyone")
    cutoff.add_argument(
        "--until", metavar="TIME", help="count visitors whose window closes by this ISO 8601 time"
    )
    cutoff.add_argument("--follow", action="store_true", help="keep running, and read each new file once")
    parser.add_argument(
        "--state", metavar="DIR", help="carry on from the state saved there, with what is new"
    )
    parser.add_argument(
        "--rebuild", action="store_true", help="recompute state, results and sinks from all the input"
    )
    parser.add_argument(
        "--sink",
        action="append",
        default=[],
        metavar="URL",
        help="also send rows to a kafka:// or bigquery:// address, or a SQLAlchemy URL",
    )
    parser.add_argument(
        "--shards", type=int, help="how many groups visitors are hashed into (default: 16 or more)"
    )
    parser.add_argument(
        "--notify",
        metavar="URL",
        help="post harm, doubts and changed verdicts there; or set PEEKPROOF_NOTIFY",
    )
    parser.add_argument("--detach", action="store_true", help="hand the job to the cluster, and do not wait")
    parser.add_argument("--verbose", action="store_true", help="show Beam's log, and tracebacks")
    parser.set_defaults(beam_options=[])
    parser.epilog = "Any other option goes to Beam, such as --runner DirectRunner."


def main(args: argparse.Namespace) -> int:
    from ..job.request import checked_cutoff
    from ..plan import load_plan

    if not args.plan:
        raise UserError("--plan is needed. Draft one with `peekproof init INPUT > plan.toml`.")
    if not args.output:
        raise UserError("--output is needed. Give the folder for the results.")
    plan = load_plan(args.plan)
    cutoff = checked_cutoff(plan, args.complete, args.until, args.shards)
    options = args.beam_options
    for before, word in zip(["=", *options], options, strict=False):
        if not word.startswith("-") and ("=" in before or not before.startswith("-")):
            raise UserError(f"{word}: put every input right after `run`, before the options.")
    # Before Beam is imported, because that already logs.
    if args.verbose:
        logging.basicConfig(level=logging.INFO)
    else:
        logging.basicConfig(handlers=[logging.NullHandler()])
    try:
        _run(args, plan, cutoff)
    except UserError:
        raise
    except Exception as error:
        if args.verbose:
            raise
        cause = printable(str(error).strip().rpartition("\n")[2] or type(error).__name__)
        print(f"peekproof: the job failed: {cause}. Add --verbose for Beam's log.", file=sys.stderr)
        return 1
    return 0


def _run(args: argparse.Namespace, plan: "Plan", cutoff: "Cutoff") -> None:
    from ..connectors.notify import Notifier
    from ..job.backfill import NOTHING_NEW, backfill
    from ..job.request import Request
    from ..sources import open_source

    notifier = Notifier.of(args.notify)
    if notifier and args.detach:
        raise UserError(
            "--notify and PEEKPROOF_NOTIFY need the launcher to stay. Leave them out, or --detach."
        )
    request = Request(
        open_source(args.inputs, plan),
        plan,
        args.output,
        state=args.state,
        sinks=args.sink,
        shards=args.shards,
        beam_options=args.beam_options,
        rebuild=args.rebuild,
        detach=args.detach,
    )
    if args.follow or not request.source.can_backfill:
        from ..job.following import follow  # it imports Beam, which a backfill puts off

        if args.complete or args.until:
            raise UserError("A live run has no end. Leave out --complete and --until.")
        print(follow(request, notifier) or "The job has ended.")
        return
    rows_before = _rows_read(args) if notifier else None
    if reason := backfill(request, cutoff):
        print(reason)
        if reason != NOTHING_NEW:
            return

    from ..report.page import write_report
    from ..report.table import print_results

    if not (reason and storage.exists(storage.join(args.output, "report.html"))):
        write_report(args.output)
    print_results(args.output)
    if notifier:
        # A database is read again whether or not it has changed.
        has_grown = rows_before is None or rows_before != _rows_read(args)
        notifier.tell(args.output, nothing_new=bool(reason) or not has_grown)


def _rows_read(args: argparse.Namespace) -> int | None:
    """How many rows a scheduled run's published results come from."""
    from ..output.stored import summary_if_there

    return summary_if_there(args.output).get("rows_read") if args.state and not args.rebuild else None
