"""CI does not pass over the public cases in silence."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SKIPPED = "import pytest\ndef test_case(cases):\n    pytest.skip('a library is missing')"


@pytest.mark.slow
@pytest.mark.parametrize(("ci", "folder", "code"), [("", ".", 0), ("true", ".", 1), ("", "mistyped", 1)])
def test_cases_that_were_not_run_fail(ci, folder, code, tmp_path):
    (tmp_path / "test_one.py").write_text(SKIPPED)
    variables = {"CI": ci, "PEEKPROOF_CASES": folder, "PYTHONPATH": str(Path(__file__).parent)}
    command = [sys.executable, "-m", "pytest", "-p", "conftest", "test_one.py"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == code, done.stdout
