import pandas as pd
import pytest
from harness import assert_same, results, run

REVENUE = 'window = "1d"\n[metrics.revenue]\ntype = "sum"\nevent = "buy"\n'


class Shop:
    """A daily log, its scheduled runs, and a backfill to hold them against."""

    def __init__(self, folder):
        self.logs, self.state, self.out = folder / "logs", folder / "state", folder / "out"
        self.plan = REVENUE
        self.logs.mkdir()

    def rows(self, day, visitors=60):
        """Each visitor is exposed, and then buys and tips."""
        rows = [
            {
                "timestamp": pd.Timestamp(2026, 1, 1, number % 20, minute, tz="UTC")
                + pd.Timedelta(days=day - 1),
                "visitor": f"v{day}-{number}",
                "experiment": "e",
                "variant": None if event else ["control", "new"][number % 2],
                "event": event,
                "value": 10 + number % 3 if event else None,
                "country": "FR" if number % 5 else "US",
            }
            for number in range(visitors)
            for minute, event in enumerate([None, "buy", "tip"])
        ]
        return pd.DataFrame(rows)

    def deliver(self, *days):
        for day in days:
            self.rows(day).to_csv(self.logs / f"{day}.csv", index=False)

    def run(self, *options):
        return run(self.logs, self.plan, self.out, "--state", str(self.state), "--shards", "1", *options)

    def stored(self):
        paths = (path for folder in (self.out, self.state) for path in folder.rglob("*") if path.is_file())
        return {path: path.read_bytes() for path in paths if "refused" not in path.name}

    def assert_as_a_backfill(self, *options):
        whole = self.out.with_name("whole")
        assert run(self.logs, self.plan, whole, *options) == 0
        assert_same(results(self.out), results(whole).drop(columns="provisional"))


@pytest.fixture
def shop(tmp_path):
    return Shop(tmp_path)
