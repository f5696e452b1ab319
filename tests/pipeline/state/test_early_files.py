"""What stage 6 does with the early look's rows."""

import pandas as pd
import pyarrow as pa
from harness import START
from naive import PLAN

from peekproof.pipeline import load_plan
from peekproof.pipeline.job.write import Output
from peekproof.pipeline.output import stored
from peekproof.pipeline.state.checkpoint import Checkpoint, Saved
from peekproof.transforms.check.roles import UNSEEN
from peekproof.transforms.steps.marks import Mark
from peekproof.transforms.steps.messages import Addressed, Message
from peekproof.transforms.steps.parcels import encode
from peekproof.transforms.tables.results import EARLY


def parcel(experiment, *, provisional):
    row = {"as_of": START, "experiment": experiment, "metric": "m", "variant": "b", "harm": True}
    rows = pa.Table.from_pylist([row], EARLY)
    rows = rows.set_column(1, "experiment", rows["experiment"].dictionary_encode())
    return Addressed(0, provisional, encode({"early": rows}))


def test_a_step_replaces_the_early_look_unless_it_is_live_and_took_none(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    out, run = str(tmp_path / "out"), "0" * 32
    checkpoint = Checkpoint.following(str(tmp_path / "state"), run, Saved(run, 1))
    output = Output(out, load_plan(tmp_path / "plan.toml"), UNSEEN, run, checkpoint=checkpoint)
    assert stored.read_early(out) == EARLY.empty_table()

    def shown_after(step, mark, *parcels):
        output.close(0, b"begun", Message(step, mark, list(parcels)), mark)
        rows = pd.read_csv(f"{out}/latest_early.csv")
        assert list(rows.columns) == EARLY.names
        assert stored.read_early(out)["experiment"].to_pylist() == rows.experiment.tolist()
        assert len(stored.read_results(out)) == 0
        return rows.experiment.tolist()

    assert shown_after(1, Mark(0), parcel("y", provisional=False), parcel("x", provisional=True)) == [
        "x",
        "y",
    ]
    assert shown_after(2, Mark(0, at=0)) == ["x", "y"]
    assert shown_after(3, Mark(0)) == []
