"""Stage 6 as it was when BigQuery's tables were kept apart from the other sinks."""

from ...pipeline.connectors.bigquery import BigQueryTable
from ...pipeline.connectors.bigquery_sink import BigQuerySink
from ...pipeline.connectors.sinks import Sink
from ...pipeline.job import write
from ...pipeline.state.checkpoint import Checkpoint
from ...transforms.check.roles import Present
from ...transforms.plan import Plan


class Output(write.Output):
    def __init__(
        self,
        folder: str,
        plan: Plan,
        present: Present,
        run: str,
        sinks: tuple[Sink, ...] = (),
        tables: tuple[BigQueryTable, ...] = (),
        checkpoint: Checkpoint | None = None,
    ) -> None:
        super().__init__(folder, plan, present, run, (*sinks, *map(BigQuerySink, tables)), checkpoint)

    def note_appended(self) -> None:
        """Stage 6 notes by itself what each sink has had."""
