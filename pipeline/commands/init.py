import argparse
import io
import sys

from ...transforms.errors import UserError
from ..terminal import printable

_ROWS = 200_000
_CELLS = 20_000_000


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a file, folder or glob, or a database's address"
    )
    parser.add_argument(
        "--timestamp-format",
        metavar="PATTERN",
        help="a strptime pattern, for times that cannot be read without",
    )
    parser.epilog = "The plan is printed, so save it with: peekproof init INPUT > plan.toml"


def main(args: argparse.Namespace) -> None:
    from ..sources import open_source
    from .drafting.draft import draft_from
    from .drafting.kinds import Sampled

    source = open_source(args.inputs)
    name = str(source) if "://" in args.inputs[0] else args.inputs[0]  # an address may hold a password

    def sampled(rows: int) -> list[Sampled]:
        return [
            Sampled(one.entry or one.name, one.table, one.headed, one.entry is not None, one.unlisted)
            for one in source.sample(rows)
        ]

    samples = sampled(_ROWS)
    try:
        drafted = draft_from(samples, name, args.timestamp_format)
    except UserError:
        # A file may hold all its exposures before its first outcome, so look further, as far as is cheap.
        rows = _CELLS // max(1, *(one.table.num_columns for one in samples))
        if rows <= _ROWS or all(len(one.table) < _ROWS // len(samples) for one in samples):
            raise
        drafted = draft_from(sampled(rows), name, args.timestamp_format)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as TOML is, whatever the locale
    print(drafted.text, end="")
    # Whoever sends the plan to a file does not see its comments.
    if not sys.stdout.isatty():
        for doubt in drafted.doubts:
            print(f"Not settled: {printable(doubt)}", file=sys.stderr)
