import os
from pathlib import Path

import pandas as pd
import pytest
from harness import read_expected
from hypothesis import settings

os.environ["NO_GCE_CHECK"] = os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cases():
    """The folder of public cases, which is kept beside the checkout."""
    folder = Path(os.environ.get("PEEKPROOF_CASES", Path(__file__).parents[2] / "shared" / "cases"))
    if not folder.is_dir():
        pytest.skip("the public cases are absent; set PEEKPROOF_CASES")
    return folder


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs"


@pytest.fixture
def case(cases):
    """The shop case's plan, each day's rows, and the expected results."""
    log = pd.read_csv(cases / "shop/input.csv.gz", dtype=str)
    days = [rows for _, rows in log.groupby(log.timestamp.str[:10])]
    return cases / "shop/plan.toml", days, read_expected(cases / "shop/expected.csv")
