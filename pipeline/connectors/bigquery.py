"""A BigQuery table, which can be the log of a backfill or a sink."""

# The clients come with the `gcp` extra, which is not where the types are checked.
# pyright: reportMissingImports=false

from dataclasses import dataclass
from typing import Any, Self

from ...transforms.errors import UserError
from .google import parse_address

TIMEOUT = 30.0  # seconds


@dataclass(frozen=True)
class BigQueryTable:
    """`name` is PROJECT:DATASET.TABLE. `columns` and `where` narrow what is read."""

    name: str
    columns: str | None = None
    where: str | None = None

    @classmethod
    def parse(cls, url: str) -> Self:
        parts, settings = parse_address(url, "bigquery://PROJECT/DATASET/TABLE", ["columns", "where"])
        return cls("{}:{}.{}".format(*parts), **settings)

    @property
    def id(self) -> str:
        """Its name as Google's client writes it."""
        return ".".join(self.name.rsplit(":", 1))

    def client(self, project: str | None = None) -> Any:
        """A client that bills `project`, or else the table's. None if there are no credentials here."""
        from google.auth.exceptions import DefaultCredentialsError
        from google.cloud.bigquery import Client

        try:
            return Client(project=project or self.name.rpartition(":")[0])
        except DefaultCredentialsError:
            return None

    def look_up(self, client: Any) -> Any:
        """BigQuery's description of the table, or None if there is no such table."""
        from google.api_core.exceptions import GoogleAPIError, NotFound

        try:
            return client.get_table(self.id, timeout=TIMEOUT)
        except NotFound:
            return None
        except GoogleAPIError as error:
            raise UserError(f"{self.name}: {error}. Check the address, and the launcher's access.") from None
