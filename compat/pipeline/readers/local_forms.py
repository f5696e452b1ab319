from collections.abc import Sequence

from ....pipeline.readers.local_forms import read_heads
from ....pipeline.readers.pieces import Piece


def decide(pieces: Sequence[Piece], timestamp: str | None, numeric: Sequence[str]) -> dict[str, str]:
    """The values for `date_order` and `decimal` under [input], from the whole of every piece."""
    forms = read_heads([], timestamp, numeric)
    for piece in (piece for piece in pieces if piece.slashes or piece.commas):
        for raw in forms.rows_of(piece):
            forms.note(piece, raw)
    return forms.settled()
