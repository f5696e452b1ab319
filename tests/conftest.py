import os
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from harness import START
from hypothesis import settings
from naive import PLAN, expected_rows, random_log
from release import RELEASES, Release

from peekproof.pipeline.job import tuning

os.environ["NO_GCE_CHECK"] = os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
tuning.allow()  # as the command does; it spares each run in this process over a second
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def cases_folder():
    """The public cases are kept beside the checkout, unless PEEKPROOF_CASES names their folder."""
    return Path(os.environ.get("PEEKPROOF_CASES") or Path(__file__).parents[2] / "shared" / "cases")


@pytest.fixture(scope="session")
def cases():
    if not cases_folder().is_dir():
        end = pytest.fail if os.environ.get("PEEKPROOF_CASES") else pytest.skip
        end(f"{cases_folder()} does not hold the public cases; set PEEKPROOF_CASES")
    return cases_folder()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """In CI, a test of a release, or of public cases that are there, fails where it would be skipped."""
    report = yield
    uses = getattr(item, "fixturenames", ())
    must_run = "release_at" in uses or ("cases" in uses and cases_folder().is_dir())
    if report.skipped and must_run and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI must run this test, and it was skipped: {report.longrepr}"
    return report


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs"


@pytest.fixture(scope="session")
def release_at(tmp_path_factory):
    """Checks each release out once."""
    return cache(lambda commit: Release(commit, tmp_path_factory.mktemp("release")))


@pytest.fixture(scope="session", params=RELEASES)
def release(request, release_at):
    return release_at(request.param)


@pytest.fixture(scope="session")
def twelve_days():
    """A log, and the results that it must give."""
    days = []
    for day in range(12):
        rows = random_log(day, 100)
        days.append(
            rows.assign(timestamp=rows.timestamp + pd.Timedelta(days=day), visitor=rows.visitor + f"-{day}")
        )
    log = pd.concat(days, ignore_index=True)
    log = log[log.timestamp.between(START, START + pd.Timedelta(days=12), inclusive="left")]
    return log, expected_rows(log)


@pytest.fixture
def case(twelve_days, tmp_path_factory):
    """A plan's path, each day's rows with their times as text, and the expected results."""
    (log, expected), plan = twelve_days, tmp_path_factory.mktemp("case") / "plan.toml"
    plan.write_text(PLAN)
    log = log.assign(timestamp=log.timestamp.dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
    return plan, [rows for _, rows in log.groupby(log.timestamp.str[:10])], expected.copy()
