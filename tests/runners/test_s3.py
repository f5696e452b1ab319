"""Input, output and saved state in an S3-compatible server."""

import gzip
import io
import subprocess
import zipfile

import pandas as pd
import pytest
from harness import CLOSING, assert_same, command, run, running
from reading import SMALL, values
from stores import s3_client

from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.output import stored
from peekproof.pipeline.state import locks
from peekproof.transforms.errors import UserError

pytestmark = pytest.mark.runners


@pytest.fixture
def upload(monkeypatch):
    with s3_client(monkeypatch) as client:
        yield lambda key, data: client.put_object(Bucket="bucket", Key=key, Body=data)


def test_scheduled_runs_with_everything_in_s3(upload, case, prism, capsys):
    plan, days, expected = case
    arguments = ["s3://bucket/logs", plan, "s3://bucket/out", "--state", "s3://bucket/state", "--shards", "4"]
    upload("logs/_SUCCESS", b"")
    upload("logs/0.csv", pd.concat(days[:3]).to_csv(index=False))
    assert run(*arguments) == 0
    upload("logs/day=4/1.parquet", days[3].to_parquet())
    subprocess.run(command(*arguments, *prism), check=True, timeout=600)
    assert run(*arguments) == 0
    assert "Nothing is new" in capsys.readouterr().out

    upload("logs/2.jsonl", pd.concat(days[4:]).to_json(orient="records", lines=True))
    upload("state/lock", b"left by a killed run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(locks, "_STALE_SECONDS", 1)
        assert run(*arguments, "--complete") == 0
    assert_same(stored.read_results("s3://bucket/out").to_pandas(), expected, rtol=1e-6)
    assert main(["show", "s3://bucket/out"]) == 0


def test_a_second_run_on_remote_state_is_refused(upload, case, capsys):
    upload("logs/0.csv", CLOSING.assign(variant="control", value=1).to_csv(index=False))
    arguments = ["s3://bucket/logs", case[0], "s3://bucket/out", "--follow"]
    with running(*arguments, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"Following")
        assert process.stdout.readline().startswith(b"published")
        assert run(*arguments) == 2
    assert "another run is using it" in capsys.readouterr().err


def test_globs_and_a_whole_bucket(upload, tmp_path):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr("1.csv", "variant,y\nb,4\n")
        members.writestr("2.gz", gzip.compress(b'{"variant": "b", "y": 8}'))
    upload("logs/a.csv", "variant,y\nb,1\n")
    upload("logs/x/y/b.csv", "variant,y\nb,2\n")
    upload("logs/_temporary/c.csv", "variant,y\nb,100\n")
    upload("logs/x/", b"")
    upload("top.zip", archive.getvalue())
    totals = {
        "/logs/**/*.csv": 3,
        "/logs/*.csv": 1,
        "/l*": 3,
        "/logs/a.csv": 1,
        "": 15,
        "/": 15,
        "/*.zip": 12,
    }
    assert {place: sum(values(f"s3://bucket{place}")) for place in totals} == totals
    with pytest.raises(UserError, match="s3://absent"):
        values("s3://absent")


def test_the_top_of_a_bucket_as_the_output(upload, logs, tmp_path):
    (logs / "a.csv").write_text("variant,y\nb,1\ncontrol,3\n")
    (tmp_path / "plan.toml").write_text(SMALL)
    assert run(logs, tmp_path / "plan.toml", "s3://bucket") == 0
    assert stored.read_results("s3://bucket")["effect"].to_pylist() == [-2]
