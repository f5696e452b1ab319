"""Reads mutmut's results in the current folder, and holds the survivors against harmless.txt."""

import json
from collections import Counter
from pathlib import Path

from mutmut.mutation.data import SourceFileMutationData
from mutmut.mutation.diff_apply import get_diff_for_mutant
from mutmut.stats import status_by_exit_code

_CAUGHT = ("killed", "timeout", "segfault")
_HARMLESS = set(Path(__file__).with_name("harmless.txt").read_text().splitlines())
_CHANGES = Path("changes.json")  # of each survivor that has been reported


def reopened(modules: list[str]) -> list[SourceFileMutationData]:
    """Each module's record, in which the unexplained survivors are untried again."""
    changes, records = _reported(), list(map(_record, modules))
    for record in records:
        for name, code in record.exit_code_by_key.items():
            if status_by_exit_code[code] not in _CAUGHT and changes.get(name) not in _HARMLESS:
                record.exit_code_by_key[name] = None
    return records


def report(modules: list[str]) -> int:
    """Prints the unexplained survivors, the stale lines and the counts. Gives how many are left to see to."""
    counts = {module: Counter() for module in modules}
    changes, surviving = _reported(), set()
    for module in modules:
        record = _record(module)
        for name, code in record.exit_code_by_key.items():
            if code is None:
                outcome = "untried"
            elif status_by_exit_code[code] in _CAUGHT:
                outcome = "killed"
            else:
                changes[name] = f"{module}: {_changed_line(name, record)}"
                surviving.add(changes[name])
                outcome = "harmless" if changes[name] in _HARMLESS else "unexplained"
            if outcome == "unexplained":
                print(changes[name])
            counts[module][outcome] += 1
    _CHANGES.write_text(json.dumps(changes))
    finished = tuple(f"{module}: " for module in modules if not counts[module]["untried"])
    stale = sorted(line for line in _HARMLESS - surviving if line.startswith(finished))
    for line in stale:
        print(f"stale in harmless.txt: {line}")
    counts["all"] = sum(counts.values(), Counter())
    for module, own in counts.items():
        if own:
            parts = ", ".join(f"{count} {outcome}" for outcome, count in own.most_common())
            print(f"{module:40} {own.total():5} mutants: {parts}")
    return counts["all"]["unexplained"] + counts["all"]["untried"] + len(stale)


def _reported() -> dict[str, str]:
    return json.loads(_CHANGES.read_text()) if _CHANGES.exists() else {}


def _record(module: str) -> SourceFileMutationData:
    record = SourceFileMutationData(path=Path("peekproof", module))
    record.load()
    return record


def _changed_line(name: str, record: SourceFileMutationData) -> str:
    diff = get_diff_for_mutant(name, path=record.path).splitlines()[2:]
    added = [line[1:].strip() for line in diff if line.startswith("+")]
    removed = [line[1:].strip() for line in diff if line.startswith("-")]
    return " ".join(added or ["without", *removed])
