import argparse
import importlib.util
from pathlib import Path

from ...transforms.errors import UserError, listing


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="such as peeking; default: all")
    parser.add_argument("--quick", action="store_true", help="a tenth of the runs")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument(
        "--plots", type=Path, metavar="DIR", help="also draw the plots there (needs matplotlib)"
    )


def main(args: argparse.Namespace) -> None:
    import numpy as np

    from ..study.tables import TABLES

    if args.plots and not importlib.util.find_spec("matplotlib"):
        raise UserError("--plots needs matplotlib. Install it, or peekproof's `study` extra.")
    wanted = getattr(args, "tables", None) or TABLES
    if unknown := set(wanted) - set(TABLES):
        raise UserError(f"The study has no table {listing(unknown)}. Choose from {listing(TABLES, 40)}.")
    for number, (name, study) in enumerate(TABLES.items()):
        if name in wanted:
            figure = study(np.random.default_rng([abs(args.seed), number]), 400 if args.quick else 4000)
            print(f"### {figure.title} ({name})\n\n{figure.markdown()}\n", flush=True)
            if args.plots and figure.plot:
                figure.draw(args.plots / f"{name}.png")
