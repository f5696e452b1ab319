"""What an object store may do that a disk does not."""

import gzip
import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import run
from reading import SMALL, plan_of, values
from stores import GoogleBucket, answering, s3_client

from peekproof.pipeline import storage
from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.readers.parts import list_inputs, read_part
from peekproof.pipeline.readers.surveying import survey
from peekproof.transforms.errors import UserError

pytestmark = pytest.mark.runners


@pytest.fixture
def google(monkeypatch):
    bucket = GoogleBucket()
    with answering(bucket.answer) as address:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", address)
        yield bucket


@pytest.fixture
def s3(monkeypatch):
    with s3_client(monkeypatch) as client:
        yield client


def test_an_empty_page_does_not_end_a_listing(monkeypatch):
    def answer(path, query, headers):
        page = int(query.get("continuation-token", 0))
        item = f"<Key>logs/{page}</Key><Size>1</Size><LastModified>2026-01-05T00:00:00Z</LastModified>"
        contents = f"<Contents>{item}</Contents>" if page % 2 else ""
        more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{page + 1}</NextContinuationToken>"
        return 200, f"<ListBucketResult>{contents}{more if page < 3 else ''}</ListBucketResult>".encode()

    with answering(answer) as address:
        monkeypatch.setenv("AWS_ENDPOINT_URL", address)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.setenv(name, "test")
        assert len(storage.find("s3://bucket/logs").files) == 2
        assert storage.names("s3://bucket/logs") == ["1", "3"]


def test_parquet_on_gcs_is_fetched_once_and_only_in_the_columns_that_are_read(google):
    random = np.random.default_rng(0).random
    rows = 600_000
    table = pa.table({"variant": pa.repeat("a", rows), "y": random(rows), "unused": random(rows)})
    pq.write_table(table, file := io.BytesIO(), row_group_size=100_000)
    google.objects["logs/a.parquet"] = file.getvalue()
    plan = plan_of(SMALL)
    found = survey(list_inputs(["gs://bucket/logs"], plan), plan)
    batches = [batch for part in found.parts for batch in read_part(part, plan, found.present)]
    assert pa.concat_tables(batch.rows for batch in batches)["column:y"].equals(table["y"])
    assert google.sent < 0.65 * len(file.getvalue())


def test_text_and_globs_on_gcs(google):
    google.objects["logs/a.csv"] = b"variant,y\nb,1\n"
    google.objects["logs/x/b.gz"] = gzip.compress(b"variant,y\nb,2\n")
    google.objects["logs/_temporary/c.csv"] = b"variant,y\nb,100\n"
    assert (values("gs://bucket/logs"), values("gs://bucket/logs/*.csv")) == ([1, 2], [1])
    assert storage.read_if_there("gs://bucket/logs/a.csv") == b"variant,y\nb,1\n"
    assert storage.read_if_there("gs://bucket/logs/b.csv") is None


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_a_missing_bucket_is_named_wherever_it_is_given(scheme, s3, google, logs, tmp_path, capsys):
    (logs / "a.csv").write_text("timestamp,variant,y\n2026-01-05,b,1\n2026-01-05,control,3\n")
    (plan := tmp_path / "plan.toml").write_text(SMALL)
    absent = f"{scheme}://absent/x"
    for command in [
        lambda: run(absent, plan, tmp_path / "out"),
        lambda: run(absent, plan, tmp_path / "out", "--follow"),
        lambda: run(logs, plan, absent),
        lambda: run(logs, plan, tmp_path / "out", "--state", absent),
        lambda: main(["run", str(logs), "--plan", absent, "--output", str(tmp_path / "out")]),
        lambda: main(["init", absent]),
        lambda: main(["show", absent]),
        lambda: main(["report", absent]),
    ]:
        assert command() == 2
        assert absent in capsys.readouterr().err


def test_a_file_that_is_replaced_while_it_is_read_is_not_mixed_with_the_new_one(s3):
    s3.put_object(Bucket="bucket", Key="a", Body=b"1" * 200_000)
    with storage.open_file("s3://bucket/a") as file:
        file.read(10)
        s3.put_object(Bucket="bucket", Key="a", Body=b"2" * 200_000)
        with pytest.raises(OSError, match="changed while it was being read"):
            file.read()


@pytest.mark.parametrize(
    "sign", ["_delta_log/00000000000000000000.json", "metadata/v1.metadata.json", ".hoodie/hoodie.properties"]
)
def test_a_table_in_a_store_is_not_read_as_files(sign, s3):
    pq.write_table(pa.table({"variant": ["b"], "y": [1]}), file := io.BytesIO())
    for key in (f"lake/t/{sign}", "lake/t/day=1/a.parquet", "lake/t2/a.parquet"):
        s3.put_object(Bucket="bucket", Key=key, Body=file.getvalue())
    for place in ["", "/lake", "/lake/t", "/lake/t/day=1", "/lake/t/day=1/a.parquet", "/l*/*/d*/*.parquet"]:
        with pytest.raises(UserError, match="deleted and outdated rows"):
            values(f"s3://bucket{place}")
    assert values("s3://bucket/lake/t2") == values("s3://bucket/lake/*/*.parquet") == [1]
