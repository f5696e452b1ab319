"""The committed package, installed as a user would install it."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def newest_python():
    """Of this one, and those on the PATH and in pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {sys.version_info[:2]: sys.executable}
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        for program in folder.glob("python3.*"):
            if not (named := re.fullmatch(r"python3\.(\d+)", program.name)) or (3, int(named[1])) <= max(
                found
            ):
                continue
            # A shim of pyenv's fails unless its version is chosen, and a system's Python may lack pip.
            if subprocess.run([program, "-c", "import ensurepip"], capture_output=True).returncode == 0:
                found[3, int(named[1])] = program
    return found[max(found)]


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_outside_the_checkout(source, tmp_path, monkeypatch):
    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    monkeypatch.delenv("PYTHONPATH", raising=False)
    package, python = f"git+{ROOT.as_uri()}", sys.executable
    if source == "wheel":
        call("git", "clone", "--quiet", ROOT, "clone")
        call(sys.executable, "-m", "build", "--outdir", "dist", "clone")
        (package,), python = (tmp_path / "dist").glob("*.whl"), newest_python()
    call(python, "-m", "venv", "env")
    call(tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", package)
    shown = call(tmp_path / "env/bin/peekproof", "demo")
    assert "better" in shown
    assert "worse" in shown
    assert "Plotly.newPlot" in (tmp_path / "peekproof-demo/report.html").read_text()

    (installed,) = tmp_path.glob("env/lib/*/site-packages/peekproof")
    committed = call(
        "git", "-C", ROOT, "ls-tree", "-r", "--name-only", "HEAD", "stats", "transforms", "pipeline", "compat"
    )
    assert {f"{name}/py.typed" for name in ("stats", "transforms", "pipeline")} <= {*committed.split()}
    assert [name for name in committed.split() if not (installed / name).is_file()] == []
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert call(tmp_path / "env/bin/peekproof", "--version").split() == ["peekproof", version]
