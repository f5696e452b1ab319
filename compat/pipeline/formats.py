"""`write_results`, which wrote a file and kept the latest rows at once."""

from collections.abc import Iterable
from typing import IO

import pyarrow as pa

from ...pipeline.output.formats import as_block, row_writer, with_latest
from ...pipeline.output.stored import RESULT_ROWS
from ...transforms.tables.results import upgraded


def write_results(blocks: Iterable[pa.Table], file: IO[bytes], latest: pa.Table) -> pa.Table:
    """Gives `latest`, each comparison's last row, brought up to date."""
    with row_writer(file, RESULT_ROWS) as writer:
        for rows in blocks:
            block = as_block(upgraded(rows), RESULT_ROWS)
            writer.write_table(block)
            latest = with_latest(latest, block, RESULT_ROWS)
    return latest
