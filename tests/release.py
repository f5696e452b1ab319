"""The releases, taken from git history and run in a process of their own."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[1]


class Version(NamedTuple):
    format: int  # of its results
    cli: str  # the module that has its `main`


RELEASES = {
    "8eefd4b": Version(1, "peekproof.pipeline.cli"),
    "a479738": Version(2, "peekproof.pipeline.commands.cli"),
}

# Today's code is installed too, so the release goes first on the path, and must be all that was loaded.
_AROUND = """
import os, sys
sys.path.insert(0, {folder!r})
import peekproof
from {cli} import main
def only_the_release():
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "peekproof" and hasattr(module, "__file__"):
            assert module.__file__.startswith({folder!r} + os.sep), module
only_the_release()
{code}
only_the_release()
"""


class Release:
    """`tree` holds the release's checkout."""

    def __init__(self, commit, folder):
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"the git history lacks {commit}")
        self.format, self.cli = RELEASES[commit]
        self.folder, self.tree = folder, folder / "peekproof"
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(self.tree, filter="data")
        (self.tree / "__init__.py").touch()

    def command(self, code):
        return [sys.executable, "-c", _AROUND.format(folder=str(self.folder), cli=self.cli, code=code)]

    def python(self, code):
        """What the code prints."""
        return subprocess.run(self.command(code), check=True, stdout=subprocess.PIPE, text=True).stdout

    def run(self, *commands):
        """Runs each list of words as a command that must succeed. They share a process, to start but once."""
        self.python("\n".join(map(cli, commands)))


def cli(words):
    return f"assert main({json.dumps(list(map(str, words)))}) == 0"
