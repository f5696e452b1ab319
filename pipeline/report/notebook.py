"""The latest results, for a notebook's cell."""

from typing import Any

import pyarrow as pa

from .markup import render
from .overview import Overview, Room
from .records import Published

_ROOM = Room(comparisons=60, levels=60, levels_of_a_segment=8, periods=8)


def as_html(
    summary: dict[str, Any], latest: pa.Table, segments: pa.Table | None = None, early: pa.Table | None = None
) -> str:
    """A fragment of HTML without scripts, which takes its background and text colour from the notebook.

    The arguments are the fields of `Published`.
    """
    overview = Overview(Published(summary, latest, segments, early), _ROOM)
    return render("notebook.html.jinja", overview=overview)
