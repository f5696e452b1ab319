import argparse
import shlex

from ...transforms.errors import UserError
from .. import storage
from ..terminal import printable
from . import cli


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", default="peekproof-demo", metavar="DIR", help="default: %(default)s")


def main(args: argparse.Namespace) -> int:
    import pyarrow.parquet as pq

    from .sample import PLAN, shop_log

    log, plan = (storage.join(args.output, name) for name in ("demo-events.parquet", "demo-plan.toml"))
    try:
        with storage.create(log) as file:
            pq.write_table(shop_log(), file)
        storage.write_bytes(plan, PLAN.encode())
    except OSError as error:
        raise UserError(f"{args.output}: cannot write there ({error}). Give --output a folder.") from None
    command = ["run", log, "--plan", plan, "--output", args.output]
    print("A generated shop log: a variant that began hours ago and is doing harm, a broken split, a loser,")
    print(
        "a winner that works only on phones, a negligible one, and an A/A test on its way to a planned size."
    )
    print(printable(f"$ peekproof {shlex.join(command)}"), end="\n\n")
    return cli.main(command)
