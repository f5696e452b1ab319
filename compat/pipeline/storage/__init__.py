from typing import Any


def match(pattern: str) -> list[Any]:
    """Beam's metadata of each remote file that matches, by Beam's rules for a glob."""
    from apache_beam.io.filesystems import FileSystems

    return FileSystems.match([pattern])[0].metadata_list
