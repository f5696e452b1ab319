"""In the environment of `make test-lowest`, each bound in pyproject.toml is a version that is installed."""

import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = ("delta", "iceberg", "kafka", "mysql", "sql", "xlsx")


@pytest.mark.skipif(Path(sys.prefix).name != ".venv-lowest", reason="only for the lowest versions")
def test_no_bound_is_lower_than_the_others_allow():
    extras = [line for extra in EXTRAS for line in PROJECT["optional-dependencies"][extra]]
    for requirement in map(Requirement, PROJECT["dependencies"] + extras):
        (bound,) = (Version(each.version).release for each in requirement.specifier if each.operator == ">=")
        assert Version(version(requirement.name)).release[: len(bound)] == bound, requirement
