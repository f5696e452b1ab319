"""Changes the code that decides, one small fault at a time, and lists the faults that no test catches.

    make mutation                                         every group
    python tests/mutation/run.py stats --only 'stats/m*'  some modules of one group

mutmut works on a copy under build/mutation. A second run tries only the survivors and the functions
that have changed, so remove that folder after weakening a test. The exit code is 1 if a survivor is
not explained in harmless.txt.
"""

import argparse
import ast
import json
import os
import shutil
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import operators

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("stats", "transforms", "pipeline", "compat")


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
        (f"{CORRECT}/test_decisions.py", f"{CORRECT}/test_segments.py", f"{COMPARE}/test_looks.py"),
    ),
    "early": Group(
        ("transforms/compare/early.py", "transforms/correct/early.py"), (f"{CORRECT}/test_early.py",)
    ),
    "arms": Group(
        tuple(f"transforms/compare/{name}.py" for name in ARMS),
        (COMPARE, "-k", "not levels_match"),
    ),
    "levels": Group(
        ("transforms/compare/level*.py", "transforms/compare/buckets.py", "transforms/correct/segments.py"),
        (f"{CORRECT}/test_segments.py", COMPARE, "-k", "test_segments or levels_match or test_buckets"),
    ),
    "verdict": Group(
        ("pipeline/report/verdicts.py", "pipeline/report/findings.py"),
        (
            "tests/pipeline/test_verdicts.py",
            *(f"{REPORT}/test_{name}.py" for name in ("findings", "early", "checks", "methods")),
        ),
    ),
}


def copy_tree(group: Group, modules: list[str]) -> None:
    """Lays the checkout out in the current folder as mutmut needs it, with a path for each import."""
    for stale in ("peekproof", "tests", "mutants/tests"):
        shutil.rmtree(stale, ignore_errors=True)
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "tests", "tests", ignore=ignore)
    for package in PACKAGES:
        for target in ("peekproof", "mutants/peekproof"):
            shutil.copytree(ROOT / package, Path(target, package), ignore=ignore, dirs_exist_ok=True)
    for module in modules:
        path = Path("peekproof", module)
        path.write_text(without_property_decorators(path.read_text()))
    settings = {
        "source_paths": [f"peekproof/{module}" for module in modules],
        "pytest_add_cli_args_test_selection": group.tests,
        "pytest_add_cli_args": ["-p", "plugin", "--assert=plain", "-p", "no:cacheprovider"],
        "disable_mutation_types": operators.DISABLED,
        "timeout_constant": 60,  # the plugin limits CPU time, which a busy machine does not stretch
        "track_dependencies": False,
        "use_git_change_detection": False,
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    project = (ROOT / "pyproject.toml").read_text()
    Path("pyproject.toml").write_text("\n".join([project, "[tool.mutmut]", *lines]))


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
    if not args.group:
        return max(subprocess.call([sys.executable, __file__, name, *sys.argv[1:]]) for name in GROUPS)

    group = GROUPS[args.group]
    paths = sorted(path.relative_to(ROOT).as_posix() for glob in group.modules for path in ROOT.glob(glob))
    modules = [path for path in paths if any(fnmatch(path, glob) for glob in args.only)]
    folder = ROOT / "build" / "mutation" / args.group
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    if not args.report:
        copy_tree(group, modules)

    # mutmut reads its settings when it is imported.
    import survivors
    from mutmut.__main__ import cli

    if not args.report:
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        operators.register()
        survivors.forget(modules)
        cli(["run", "--max-children", "1"], standalone_mode=False)
    return int(survivors.report(modules) > 0)


if __name__ == "__main__":
    sys.exit(main())
