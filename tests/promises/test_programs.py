"""Promise 1: a program that was written against a release keeps working.

8eefd4b marked nothing as private, so it offers every name. a479738 offers what its docs/python.md lists.
"""

import ast
import json
import re
import tomllib
from importlib import import_module
from inspect import Parameter, signature
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from harness import assert_same, results
from naive import PLAN, expected_rows, random_log

from peekproof import transforms
from peekproof.pipeline import Plan
from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.plan import parse_plan
from peekproof.pipeline.readers.messages import check_messages
from peekproof.pipeline.state.checkpoint import Checkpoint, Saved
from peekproof.transforms.errors import UserError
from peekproof.transforms.steps.layout import Layout
from peekproof.transforms.tables.columns import Names, table_of
from peekproof.transforms.tables.tally import Tally

# Prints, for each module, the parameters of the functions and classes that it offers, and of their methods.
SURVEY = """
import importlib, inspect, json, pathlib
def parameters(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except ValueError:  # a built-in's
        return None
    found = [each for each in found if each.name[0] != "_"]
    return [[each.name, each.kind.name, each.default is not each.empty] for each in found]
def public(module, names):
    for name in names:
        thing = getattr(module, name)
        yield name, parameters(thing) if callable(thing) else None
        for member in vars(thing) if inspect.isclass(thing) else ():
            if member[0] != "_" and callable(getattr(thing, member, None)):
                yield f"{name}.{member}", parameters(getattr(thing, member))
def defined(module):
    for name, thing in vars(module).items():
        if name[0] != "_" and callable(thing) and getattr(thing, "__module__", None) == module.__name__:
            yield name
root, found = pathlib.Path(peekproof.__file__).parent, {}
for package in ("stats", "transforms", "pipeline"):
    for path in (root / package).rglob("*.py"):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        module = importlib.import_module(name)
        found[name] = dict(public(module, offered(module)))
print(json.dumps(found))
"""
OFFERED = {
    1: "offered = lambda module: list(defined(module))",
    2: """
def offered(module):
    if module.__name__ in ("peekproof.pipeline", "peekproof.transforms"):
        return module.__all__
    return list(defined(module)) if module.__name__.startswith("peekproof.stats") else []
""",
}
PLAN_SCHEMA = """
import json
from peekproof.transforms.plan import Plan
print(json.dumps(Plan.model_json_schema()))
"""


@pytest.fixture(scope="module")
def released(release):
    return json.loads(release.python(OFFERED[release.format] + SURVEY))


def faults(thing, old):
    """Why a call that suited the parameters `old` might not suit `thing`."""
    today, renamed = signature(thing), getattr(thing, "__formerly__", {})
    old = [(renamed.get(name, name), kind, default) for name, kind, default in old]
    names = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
    keywords = [name for name, kind, _ in old if kind == "KEYWORD_ONLY"]
    try:
        bound = today.bind(*names, **dict.fromkeys(keywords))
        today.bind(**{name: None for name, kind, default in old if "VAR" not in kind and not default})
    except TypeError as error:
        yield str(error)
        return
    for name in names:
        if bound.arguments.get(name) != name:
            yield f"{name} has moved, or has another name"
    kinds = {each.kind.name for each in today.parameters.values()}
    yield from (f"*{name} is gone" for name, kind, _ in old if "VAR" in kind and kind not in kinds)


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        (lambda a, b=1, new=2, *, c=3: 0, False),
        (lambda a, new=2, b=1, *, c=3: 0, True),
        (lambda a, b, *, c=3: 0, True),
        (lambda a, b=1, *, c=3, new: 0, True),
        (lambda a, b=1: 0, True),
    ],
)
def test_the_check_of_parameters(today, broken):
    either = Parameter.POSITIONAL_OR_KEYWORD.name
    old = [["a", either, False], ["b", either, True], ["c", "KEYWORD_ONLY", True]]
    assert any(faults(today, old)) == broken


def test_each_public_name_imports_from_its_old_path_and_takes_its_old_parameters(released):
    assert any(things.get("Analyze") for things in released.values())
    broken = []
    for module, things in released.items():
        for path, old in things.items() or [("__name__", None)]:
            try:
                thing = import_module(module)
                for name in path.split("."):
                    thing = getattr(thing, name)
            except (ImportError, AttributeError):
                broken.append(f"{module}: {path} is gone")
                continue
            if old is not None:
                broken += [f"{module}: {path}: {fault}" for fault in faults(thing, old)]
    assert not broken, "\n".join(broken)


def test_enrol_and_deduplicate_still_take_and_give_plain_tables():
    from peekproof.transforms.duplicates import deduplicate
    from peekproof.transforms.enrolment import enrol

    def rows(*visitors):
        ids, names = np.array(visitors, np.uint64), {"experiment": "x", "variant": "b", "event": "buy"}
        columns = {column: Names.repeat(name, len(ids)) for column, name in names.items()}
        return table_of({"visitor": ids, "event_id": ids, "time": np.arange(len(ids)), **columns})

    plan, roll, seen = parse_plan(tomllib.loads(PLAN)), None, None
    for batch, expected in [(rows(), []), (rows(1, 2, 2), [1, 2]), (rows(2, 3), [3])]:
        new, roll = enrol(plan, batch, roll, Tally())
        fresh, seen = deduplicate(batch, seen, keep_from=0)
        assert sorted(new["visitor"].to_pylist()) == fresh["visitor"].to_pylist() == expected
    assert len(roll) == 3


def test_a_feed_of_the_users_own_is_still_read(tmp_path):
    from peekproof.pipeline.live.source import read_live

    plan = parse_plan(tomllib.loads(PLAN))

    class Own:
        def begin(self, position, now):
            return ["a", "b", "c"]

        def read(self, position, work, closed):
            position["done"] = position.get("done", "") + work.pop(0)
            if not work:
                raise UserError(f"read {position['done']}")  # nothing else ends a stream
            yield check_messages(pa.array([b"{}"]), np.arange(1), "own", "message", plan)

    checkpoint = Checkpoint.following(str(tmp_path), "run", Saved("run", 1))
    with pytest.raises(Exception, match="read abc"), beam.Pipeline(FnApiRunner()) as pipeline:
        pipeline | read_live(Own(), plan, Layout(1), checkpoint)


def test_the_imports_in_the_first_releases_tests_and_benchmarks_still_run(release_at):
    release = release_at("8eefd4b")
    statements = {
        ast.unparse(node)
        for folder in ("tests", "benchmarks", "deploy")
        for path in (release.tree / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        and ast.unparse(node).split()[1].startswith("peekproof")
    }
    assert len(statements) > 20
    for statement in sorted(statements):
        exec(statement, {})


def test_its_example_still_runs(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = random_log(0)
    log.to_parquet("events.parquet")
    Path("plan.toml").write_text(PLAN)
    example = (release.tree / "examples/own_pipeline.py").read_text()
    # The default runner would try to download Prism.
    exec(example.replace("Pipeline()", "Pipeline(runner)"), {"runner": FnApiRunner()})
    assert_same(results("."), expected_rows(log))


def test_each_command_keeps_its_flags(release, capsys):
    paths = (release.tree / "pipeline/commands").glob("[a-z]*.py")
    commands = {path.stem: path.read_text() for path in paths if "def arguments(" in path.read_text()}
    assert len(commands) == 8
    for name, source in commands.items():
        with pytest.raises(SystemExit, match=r"^0$"):
            main([name, "--help"])
        shown = capsys.readouterr().out.replace(",", " ").split()
        flags = {
            node.args[0].value
            for node in ast.walk(ast.parse(source))
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "add_argument"
        }
        assert {flag for flag in flags if flag.startswith("--")} <= set(shown), name


def test_the_examples_of_its_python_page_still_run(release_at, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (release_at("a479738").tree / "docs/python.md").read_text()
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 2
    for example in examples:
        exec(example, {})
    assert results(".").n_control.tolist() == [300]


def choices(schema):
    """The words that a JSON schema allows, wherever they stand in it."""
    if isinstance(schema, list):
        return {word for part in schema for word in choices(part)}
    if not isinstance(schema, dict):
        return set()
    return {*schema.get("enum", ()), *filter(None, [schema.get("const")])} | choices(list(schema.values()))


def sections(schema):
    """The keys of each section of a plan. The top level's name is Plan."""
    found = {"Plan": schema} | schema["$defs"]
    return {name: section["properties"] for name, section in found.items() if "properties" in section}


def test_each_plan_key_keeps_its_default_and_its_choices(release):
    old, new = sections(json.loads(release.python(PLAN_SCHEMA))), sections(Plan.model_json_schema())
    assert "conversion_window" in old["Plan"]
    for section, keys in old.items():
        for key, was in keys.items():
            now = new[section][key]
            assert choices(was) <= choices(now), key
            if not isinstance(was.get("default"), dict):  # a section's defaults are its keys'
                assert was.get("default") == now.get("default"), key


def test_the_arrow_schemas_keep_their_columns(release_at):
    code = "import json, peekproof.transforms as it\nprint(json.dumps({%s}))"
    each = "name: list(map(str, getattr(it, name))) for name in ('RESULTS', 'SEGMENTS', 'REJECTED')"
    for name, fields in json.loads(release_at("a479738").python(code % each)).items():
        assert [field for field in map(str, getattr(transforms, name)) if field in fields] == fields
