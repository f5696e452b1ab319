import argparse

from ...transforms.errors import UserError
from ..terminal import quoted

_ENOUGH = 20  # experiments; with fewer, one or two of them decide the fit


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the --output folder of a backfill of past experiments")


def main(args: argparse.Namespace) -> None:
    from ...stats.mixing import fit_prior_sd
    from ..output.stored import read_latest, read_summary

    summary = read_summary(args.folder)
    if summary["plan"].get("columns", {}).get("cluster"):
        raise UserError(
            f"{args.folder}: a prior is in a visitor's standard deviations, which the results of a plan "
            "with `cluster` do not hold. Keep the default prior."
        )
    metrics = summary["plan"]["metrics"]
    rows = read_latest(args.folder).to_pylist()
    print("# Fix a prior before the experiments that it is used on.")
    print("# One that is fitted to their own data voids the guarantee.")
    print("# Add each prior_sd line to the section of that name in the plan.")
    for metric in metrics:
        tested = [
            row
            for row in rows
            if row["metric"] == metric and row["status"] == "ok" and row["decision"] != "check_split"
        ]
        experiments = len({row["experiment"] for row in tested})
        # In standard deviations of a visitor's value, the standard error depends on the counts alone.
        errors = [(1 / row["n_control"] + 1 / row["n_variant"]) ** 0.5 for row in tested]
        effects = [
            row["effect"] / row["std_error"] * error for row, error in zip(tested, errors, strict=True)
        ]
        key = metric if metric.isascii() and metric.isidentifier() else quoted(metric)
        if experiments < _ENOUGH:
            print(f"\n# {key}: too few experiments ({experiments} of {_ENOUGH} needed). Keep the default.")
        elif scale := fit_prior_sd(effects, errors):
            print(f"\n[metrics.{key}]\nprior_sd = {scale:.3g}  # from {experiments:,} experiments")
        else:
            print(f"\n# {key}: noise alone explains the past effects. Keep the default.")
