"""Changes the code that decides, one small fault at a time, and lists the faults that no test catches.

    make mutation                                         every group
    python tests/mutation/run.py stats --only 'stats/m*'  some modules of one group

mutmut works on a copy under build/mutation. A second run tries only the survivors and the functions
that have changed, so remove that folder after weakening a test. The exit code is 1 if a survivor is
not explained in harmless.txt, or if a line there explains no survivor.
"""

import argparse
import ast
import json
import os
import shutil
import subprocess
import sys
from contextlib import chdir
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import operators
import pytest

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("stats", "transforms", "pipeline", "compat")
PYTEST_OPTIONS = ("-q", "--rootdir=.", "--assert=plain", "--disable-warnings", "-p", "no:cacheprovider")


class Group(NamedTuple):
    """Modules, and the quick tests that must catch their faults without starting a job."""

    modules: tuple[str, ...]
    tests: tuple[str, ...]


COMPARE, CORRECT, REPORT = "tests/transforms/compare", "tests/transforms/correct", "tests/pipeline/report"
ARMS = ("fold", "looks", "notes", "shares", "split", "totals", "weighing")
GROUPS = {
    "stats": Group(("stats/*.py",), ("tests/stats", "-k", "not has_an_example and not load_neither")),
    "decisions": Group(
        ("transforms/correct/verdicts.py", "transforms/correct/fold.py"),
        (
            f"{CORRECT}/test_decisions.py",
            f"{CORRECT}/test_families.py",
            f"{CORRECT}/test_early.py::test_a_row_needs_a_pending_visitor_in_one_of_its_arms",
            f"{CORRECT}/test_segments.py::test_ebh_corrects_the_present_looks_difference",
            f"{CORRECT}/test_segments.py::test_periods_of_age_match_the_naive_loop_and_are_not_set_against_one_another",
            f"{COMPARE}/test_looks.py::test_results_match_the_naive_loop[True-60]",
        ),
    ),
    "early": Group(
        ("transforms/compare/early.py", "transforms/correct/early.py"),
        (
            f"{CORRECT}/test_early.py",
            f"{CORRECT}/test_families.py::test_counts_are_whole_and_what_is_undefined_is_null",
        ),
    ),
    "arms": Group(
        tuple(f"transforms/compare/{name}.py" for name in ARMS),
        (
            COMPARE,
            f"{CORRECT}/test_early.py::test_harm_goes_against_the_direction_and_for_a_guardrail_beyond_its_margin",
            f"{CORRECT}/test_segments.py::test_a_change_in_the_whole_stops_the_verdicts_of_a_level_too_small_to_show_it",
            *("-k", "not levels_match"),
        ),
    ),
    "levels": Group(
        ("transforms/compare/level*.py", "transforms/compare/buckets.py", "transforms/correct/segments.py"),
        (
            f"{CORRECT}/test_segments.py",
            COMPARE,
            "-k",
            "test_segments or levels_match or test_buckets or worst_level",
        ),
    ),
    "verdict": Group(
        ("pipeline/report/verdicts.py", "pipeline/report/findings.py"),
        (
            "tests/pipeline/test_verdicts.py",
            *(f"{REPORT}/test_{name}.py" for name in ("findings", "early", "checks", "methods")),
            *("-k", "not lists_every_check"),
        ),
    ),
}


def modules_of(*globs: str) -> set[str]:
    return {path.relative_to(ROOT).as_posix() for glob in globs for path in ROOT.glob(glob)}


def copy_tree(modules: list[str]) -> None:
    """Lays the checkout out in the current folder as mutmut needs it, with a path for each import."""
    for stale in ("peekproof", "mutants/tests"):
        shutil.rmtree(stale, ignore_errors=True)
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "tests", "mutants/tests", ignore=ignore)
    for package in PACKAGES:
        for target in ("peekproof", "mutants/peekproof"):
            shutil.copytree(ROOT / package, Path(target, package), ignore=ignore, dirs_exist_ok=True)
    for module in modules:
        path = Path("peekproof", module)
        path.write_text(without_property_decorators(path.read_text()))
    settings = {
        "source_paths": [f"peekproof/{module}" for module in modules],
        "disable_mutation_types": operators.DISABLED,
        "track_dependencies": False,
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    project = (ROOT / "pyproject.toml").read_text()
    for target in ("pyproject.toml", "mutants/pyproject.toml"):
        Path(target).write_text("\n".join([project, "[tool.mutmut]", *lines]))


def without_property_decorators(source: str) -> str:
    """Writes `@property def f` as `def f` and `f = property(f)`, since mutmut skips what is decorated."""
    lines = source.splitlines()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef) and len(node.decorator_list) == 1:
            decorator = ast.unparse(node.decorator_list[0])
            if decorator.endswith("property"):
                lines[node.decorator_list[0].lineno - 1] = ""
                indent = " " * node.col_offset
                lines[node.end_lineno - 1] += f"\n{indent}{node.name} = {decorator}({node.name})"
    return "\n".join(lines) + "\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("group", nargs="?", choices=GROUPS, help="default: each in turn")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="GLOB", help="the modules to change")
    parser.add_argument("--report", action="store_true", help="only print what the last run has found")
    args = parser.parse_args()
    grouped = modules_of(*(glob for group in GROUPS.values() for glob in group.modules))
    if missed := modules_of("transforms/compare/[!_]*.py", "transforms/correct/[!_]*.py") - grouped:
        parser.error(f"add these modules to a group: {', '.join(sorted(missed))}")
    if not args.group:
        return max(subprocess.call([sys.executable, __file__, name, *sys.argv[1:]]) for name in GROUPS)

    group = GROUPS[args.group]
    paths = sorted(modules_of(*group.modules))
    modules = [path for path in paths if any(fnmatch(path, glob) for glob in args.only)]
    folder = ROOT / "build" / "mutation" / args.group
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    if not args.report:
        copy_tree(modules)

    # mutmut reads its settings when it is imported.
    import survivors
    from mutmut.__main__ import create_mutants
    from mutmut.utils.file_utils import setup_source_paths
    from trials import Trials

    if not args.report:
        operators.register()
        create_mutants(max_children=1)
        setup_source_paths()
        trials = Trials(survivors.reopened(modules))
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        with chdir("mutants"):
            if pytest.main([*PYTEST_OPTIONS, *group.tests], plugins=[trials]):
                return 2
    return int(survivors.report(modules) > 0)


if __name__ == "__main__":
    sys.exit(main())
