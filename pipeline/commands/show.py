import argparse


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the --output folder of a run")
    parser.add_argument("--json", action="store_true", help="print every verdict as JSON, for a script")


def main(args: argparse.Namespace) -> None:
    from ..report.records import Published
    from ..report.table import print_results
    from ..report.verdicts import as_json

    if getattr(args, "json", False):
        print(as_json(*Published.read(args.folder)))
    else:
        print_results(args.folder)
