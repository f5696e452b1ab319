"""The plans of docs/guide.md and docs/vendors.md run as they are written."""

import re
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest
from harness import START, results, run
from vendors import LAYOUTS, assert_right, export

from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.commands.drafting.vendors import VENDORS

DOCS = Path(__file__).parents[1] / "docs"
GUIDE = (DOCS / "guide.md").read_text()
TOOLS = (DOCS / "vendors.md").read_text()


def plan_under(heading):
    return re.search(rf"^#+ {heading}\n.*?```toml\n(.*?)```", GUIDE + TOOLS, re.DOTALL | re.MULTILINE)[1]


def blocks(section, language):
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)


SECTIONS = re.split("^##+ ", GUIDE, flags=re.MULTILINE)
EXAMPLES = {section.partition("\n")[0]: section for section in SECTIONS if blocks(section, "text")}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        runpy.run_path(str(DOCS.parent / "examples/shop.py"))
    return folder


def follow(section, capsys):
    """Does what an example says in the current folder, and gives what its last command prints."""
    for code in blocks(section, "python"):
        pytest.importorskip("deltalake")
        exec(code, {})
    for plan in blocks(section, "toml"):
        Path("plan.toml").write_text(plan)
    (script,) = blocks(section, "sh") or blocks(GUIDE.partition("## What do you want")[2], "sh")[:1]
    for line in script.splitlines():
        command, _, saved = line.partition(" > ")
        assert main(shlex.split(command)[1:]) == 0
        printed = capsys.readouterr().out
        if saved:
            Path(saved).write_text(printed)
    return printed


def words(text):
    """Without the bars, whose width depends on the terminal's."""
    return " ".join(re.sub(r"[^ -~\n]", "", text).split())


@pytest.mark.slow
@pytest.mark.parametrize("title", EXAMPLES)
def test_an_example_prints_what_the_guide_shows(title, shop, monkeypatch, capsys):
    monkeypatch.chdir(shop)
    printed = follow(EXAMPLES[title], capsys)
    for line in blocks(EXAMPLES[title], "text")[0].splitlines():
        assert words(line) in words(printed), printed


@pytest.mark.slow
def test_without_its_cluster_the_accounts_example_misleads(shop, monkeypatch, capsys):
    monkeypatch.chdir(shop)
    section = EXAMPLES["Arms that were given to whole accounts"]
    printed = words(follow(section.replace('cluster = "account"', ""), capsys))
    assert "'five' is better" in printed
    assert "share a value of 'account'" in printed


def test_every_vendor_has_a_plan_and_an_export():
    assert set(re.findall(r"^### (.*)", TOOLS, re.MULTILINE)) == {one.name for one in VENDORS} == set(LAYOUTS)


@pytest.mark.slow
@pytest.mark.parametrize("vendor", LAYOUTS)
def test_a_vendors_plan(vendor, tmp_path):
    plan = plan_under(vendor) + plan_under("The plans")
    assert run(export(vendor, tmp_path / "log"), plan, tmp_path / "out", "--complete") == 0
    assert_right(tmp_path / "out", "bought")
    assert_right(tmp_path / "out", "revenue", 1250 if vendor == "Optimizely" else 12.5)


@pytest.mark.slow
def test_optimizelys_plan_on_its_own_export(cases, tmp_path):
    plan = plan_under("Optimizely").replace('"111"', '"18802093142"') + plan_under("The plans")
    folders = sorted((cases / "optimizely/input").glob("type=*"))
    assert run(folders, plan, tmp_path / "out", "--complete") == 0
    found, expected = results(tmp_path / "out"), pd.read_csv(cases / "optimizely/expected.csv")
    for metric in ("bought", "revenue"):
        last = [rows[rows.metric == metric].sort_values("window_end").iloc[-1] for rows in (found, expected)]
        assert last[0].effect == pytest.approx(last[1].effect)


def test_the_common_metrics(tmp_path):
    rows = [
        (0, "a", "control", None, None, None),
        (1, "a", None, "purchase", 5, None),
        (2, "a", None, "cart", None, None),
        (3, "a", None, "open", None, "s1"),
        (0, "b", "new", None, None, None),
        (1, "b", None, "cart", None, None),
        (2, "b", None, "purchase", 30, None),
        (3, "b", None, "open", None, "s2"),
        (4, "b", None, "open", None, "s2"),
        (150, "b", None, "open", None, "s3"),
        (200, "b", None, "refund", -10, None),
    ]
    log = pd.DataFrame(rows, columns=["timestamp", "visitor", "variant", "event", "value", "session_id"])
    log.assign(timestamp=START + pd.to_timedelta(log.timestamp, "h")).to_csv(
        tmp_path / "log.csv", index=False
    )
    assert (
        run(
            tmp_path / "log.csv",
            plan_under("Retention, funnels, refunds and sessions"),
            tmp_path / "out",
            "--complete",
        )
        == 0
    )
    latest = pd.read_csv(tmp_path / "out/latest.csv")
    assert {row.metric: (row.mean_control, row.mean_variant) for row in latest.itertuples()} == {
        "retention": (0, 1),
        "funnel": (0, 1),
        "net_revenue": (5, 20),
        "sessions": (1, 2),
    }
