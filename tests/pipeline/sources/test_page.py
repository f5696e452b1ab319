"""The examples of docs/tables.md print what the page shows."""

import re
import shlex
from pathlib import Path

import pytest

from peekproof.pipeline.commands.cli import main

PAGE = (Path(__file__).parents[3] / "docs/tables.md").read_text()
EXAMPLES = re.findall(
    r"```python\n(.*?)```.*?```toml\n(.*?)```\s*```sh\n(.*?)```\s*```text\n(.*?)```", PAGE, re.S
)


@pytest.mark.parametrize("number", [0, 1])
def test_an_example(number, tmp_path, monkeypatch, capsys):
    script, plan, command, shown = EXAMPLES[number]
    monkeypatch.chdir(tmp_path)
    exec(script, {})
    Path("plan.toml").write_text(plan)
    assert main(shlex.split(command)[1:]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for line in shown.splitlines():
        assert line == "..." or " ".join(line.split()) in printed
