"""Rewrites CSV records that escape with a backslash, so that they parse as standard CSV.

Spark writes a quote inside a quoted cell as \\", where the standard has "". Snowflake and Hive quote nothing,
and write a delimiter inside a cell as \\, instead. Each record is judged by itself, and is rewritten only
if it is not standard CSV as it stands. So it does not matter where in a file the first backslash shows.
"""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools
from ...transforms.tables.columns import view
from ...transforms.tables.kernels import pc

ESCAPED_QUOTE = b'\\"'
_BACKSLASH = ord("\\")
_QUOTE = ord('"')


class Grammar(NamedTuple):
    """Patterns for a `whole` record, and for one that is `unfinished` inside a quoted cell."""

    whole: re.Pattern[bytes]
    unfinished: re.Pattern[bytes]


class Grammars(NamedTuple):
    """`lenient` allows a quote in the middle of an unquoted cell, which the `standard` does not."""

    standard: Grammar
    lenient: Grammar
    escaping: Grammar


@lru_cache
def grammars(delimiter: str) -> Grammars:
    def grammar(inside: str, unquoted: str) -> Grammar:
        cell = f'(?:"{inside}"|{unquoted})'
        before = f"(?:{cell}{re.escape(delimiter)})*+"
        whole = rf"{before}{cell} *\r?\n"
        return Grammar(re.compile(whole.encode()), re.compile(rf'{before}"{inside}\Z'.encode()))

    doubling = '(?:[^"]++|"")*+'
    bare = rf'[^"{delimiter}\r\n]*+'
    return Grammars(
        standard=grammar(doubling, bare),
        lenient=grammar(doubling, rf'(?!")[^{delimiter}\r\n]*+'),
        escaping=grammar(r'(?:[^"\\]++|\\[\s\S])*+', bare),
    )


def are_whole(texts: pa.Array, grammar: Grammar) -> Bools:
    """Which of `texts`, each with its line ending, are one whole record."""
    # Arrow's engine never backtracks, and so has no possessive repeats.
    pattern = grammar.whole.pattern.decode().replace("*+", "*").replace("++", "+")
    return view(pc.match_substring_regex(texts, f"^{pattern}$"))


def standardised(texts: pa.Array, delimiter: str, width: int) -> pa.Array:
    """The binary records `texts` of a file with `width` columns, as standard CSV."""
    if not (np.frombuffer(texts.buffers()[2] or b"", np.uint8) == _BACKSLASH).any():
        return texts
    texts = with_quotes_doubled(texts, delimiter)
    if (rows := _have_escaped_delimiters(texts, delimiter, width)).any():
        texts = pc.replace_with_mask(texts, pa.array(rows), _cells_quoted(texts.filter(rows), delimiter))
    return texts


def with_quotes_doubled(texts: pa.Array, delimiter: str) -> pa.Array:
    """As `standardised`, for the records that Spark wrote."""
    rows = view(pc.match_substring(texts, ESCAPED_QUOTE)).copy()
    rows[rows] = are_whole(texts.filter(rows), grammars(delimiter).escaping)
    rows[rows] = ~are_whole(texts.filter(rows), grammars(delimiter).standard)
    if not rows.any():
        return texts
    return pc.replace_with_mask(texts, pa.array(rows), _quotes_doubled(texts.filter(rows)))


def _quotes_doubled(texts: pa.Array) -> pa.Array:
    """Within quoted cells, \\" becomes "" and two backslashes become one."""
    offsets = np.frombuffer(texts.buffers()[1], np.int32)[: len(texts) + 1]
    octets = np.frombuffer(texts.buffers()[2], np.uint8)[: offsets[-1]].copy()
    backslashes = np.flatnonzero(octets == _BACKSLASH)
    starts_run = np.diff(backslashes, prepend=-2) > 1
    run_starts = np.maximum.accumulate(np.where(starts_run, backslashes, 0))
    escapes = backslashes[(backslashes - run_starts) % 2 == 0]
    octets[escapes[octets[escapes + 1] == _QUOTE]] = _QUOTE

    doubled = escapes[octets[escapes + 1] == _BACKSLASH]
    quotes_before = np.searchsorted(np.flatnonzero(octets == _QUOTE), doubled)
    dropped = doubled[quotes_before % 2 == 1]
    offsets = (offsets - np.searchsorted(dropped, offsets)).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(np.delete(octets, dropped))]
    return pa.Array.from_buffers(pa.binary(), len(texts), buffers)


def _have_escaped_delimiters(texts: pa.Array, delimiter: str, width: int) -> Bools:
    """The records without a quoted cell that have `width` cells only if their backslashes escape."""
    rows = view(pc.match_substring(texts, "\\" + delimiter)).copy()
    some = texts.filter(rows)
    unescaped = pc.replace_substring_regex(some, r"\\.", "x")
    quoted = view(pc.match_substring_regex(unescaped, f'(^|[{delimiter}])"'))
    too_wide = view(pc.count_substring(some, delimiter)) >= width
    rows[rows] = ~quoted & too_wide & (view(pc.count_substring(unescaped, delimiter)) == width - 1)
    return rows


def _cells_quoted(texts: pa.Array, delimiter: str) -> pa.Array:
    texts = pc.replace_substring(texts, '"', '""')
    cell = rf"((?:\\.|[^\\{delimiter}\r\n])*)([{delimiter}]|\r?\n)"
    texts = pc.replace_substring_regex(texts, cell, r'"\1"\2')
    return pc.replace_substring_regex(texts, rf"\\([\\{delimiter}])", r"\1")
