"""Numbers as people and spreadsheets write them: with currencies, grouped thousands or brackets."""

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Floats
from ..tables.columns import view
from ..tables.kernels import pc

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"

_EMPTY = ("", "null", "None", "NA", "N/A", "N/a", "n/A", "n/a", "NaN", "NULL", r"\N", r"\\N")
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
# Not any three capitals, or an id such as ABC123 would be a number.
_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW "
    "MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RON RSD RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
_WORDS = "kr\\.? zł Kc\u030c Ft lei Rs\\.? Rp RM Fr\\. 円 元"
_SAME = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "￥": "¥", "円": "¥", "INR": "₹"}
_SAME |= {"BRL": "R$", "KRW": "₩", "PLN": "zł", "kr.": "kr", "Rs.": "Rs", "Fr.": "CHF"}
# A cent sign is left out, since 50¢ is not 50.
_CURRENCY = rf"(?:[A-Z]{{0,2}}\$|[£¤¥￥฿\x{{20a0}}-\x{{20c0}}]|{'|'.join((_CODES + ' ' + _WORDS).split())})"
_GAP = "[ \u00a0\u202f]*"
_AMOUNT = _GAP.join(
    [
        r"^(?P<lead>[-+(]?)",
        rf"(?P<before>{_CURRENCY}?)",
        r"(?P<sign>[-+(]?)",
        "(?P<digits>[.,]?\\d(?:[\\d.,'’ \u00a0\u202f]*\\d)?)",
        r"(?P<end>\)?)",
        rf"(?P<after>{_CURRENCY}?)",
        r"(?P<tail>[-)]?)$",
    ]
)
_SIGNS = {"": 1.0, "+": 1.0, "-": -1.0, "()": -1.0}


def parse(cells: pa.Array, decimal: str | None) -> tuple[Floats, Bools]:
    """Trimmed text as numbers, NaN where it is empty, and which cells hold no finite number.

    Without a `decimal` mark it is the point, and commas are read only where they must group thousands.
    """
    rows = np.flatnonzero(~view(pc.is_in(cells, pa.array(_EMPTY))))
    values, bad = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    filled = cells.take(rows) if len(rows) < len(cells) else cells
    try:
        found = view((_with_point(filled, ",") if decimal == "," else filled).cast(pa.float64()))
    except pa.ArrowInvalid:
        distinct = filled.dictionary_encode()
        found = _written(distinct.dictionary, decimal)[view(distinct.indices)]
    values[rows], bad[rows] = found, ~np.isfinite(found)
    return values, bad


def _written(cells: pa.Array, decimal: str | None) -> Floats:
    parts = _parts(cells)
    digits = pc.coalesce(parts["digits"], cells)
    if not decimal:
        # $1,234 is a thousand wherever the dollar comes first, but 1.234 € may be one too.
        thousands = pc.or_(
            pc.match_substring_regex(digits, r",\d{3}[.,]"),
            pc.is_in(parts["before"], pa.array(["$", "US$", "£", "¥", "￥"])),
        )
        doubtful = pc.and_(
            pc.match_substring_regex(digits, r"^[1-9]\d{0,2}\.\d{3}$"),
            pc.match_substring_regex(cells, rf"{_CURRENCY}\)?$|€|EUR|R\$|Rp"),
        )
        digits = pc.if_else(
            pc.or_(doubtful, pc.and_not(pc.match_substring(digits, ","), thousands)), None, digits
        )
    values = view(matching(_with_point(digits, decimal or "."), NUMBER).cast(pa.float64()))
    signs = pc.binary_join_element_wise(*(parts[name] for name in ("lead", "sign", "end", "tail")), "")
    values = values * _looked_up(signs.fill_null(""), _SIGNS)
    before, after = _named(parts["before"]), _named(parts["after"])
    two = pc.and_(pc.not_equal(before, after), pc.and_(pc.not_equal(before, ""), pc.not_equal(after, "")))
    # $5 CAD names one currency, and $5 € two.
    values[view(pc.and_not(two, pc.utf8_is_alpha(parts["after"])).fill_null(False))] = np.nan
    return np.fmax(values, _looked_up(pc.ascii_lower(cells), _TRUTHS))


def currencies(cells: pa.Array) -> set[str]:
    """The currencies that trimmed text names beside a number."""
    try:
        cells.filter(pc.not_equal(cells, "")).cast(pa.float64())
    except pa.ArrowInvalid:
        parts = _parts(cells.unique())
        named = pc.if_else(pc.equal(parts["after"], ""), parts["before"], parts["after"])
        return set(_named(named.drop_null().unique()).to_pylist()) - {""}
    return set()


def digits(cells: pa.Array) -> pa.Array:
    """The digits and separators of each amount, without its signs; null for other text."""
    return _parts(cells)["digits"]


def _parts(cells: pa.Array) -> dict[str, pa.Array]:
    parts = pc.extract_regex(pc.replace_substring(cells, "\u2212", "-"), _AMOUNT)
    return dict(zip(parts.type.names, parts.flatten(), strict=True))


def _named(signs: pa.Array) -> pa.Array:
    return pc.coalesce(pa.array(_SAME.values()).take(pc.index_in(signs, pa.array(_SAME.keys()))), signs)


def _looked_up(cells: pa.Array, table: dict[str, float]) -> Floats:
    return view(pa.array(table.values(), pa.float64()).take(pc.index_in(cells, pa.array(table.keys()))))


def _with_point(cells: pa.Array, mark: str) -> pa.Array:
    """Without the separators of well-formed thousands, and with a point for the decimal `mark`."""
    separator = f"[{',' if mark == '.' else '.'} '’\u00a0\u202f]"
    groups = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+"
    if mark == ".":
        groups += r"|[1-9]\d?(,\d\d)+,\d{3}"  # as in India
    grouped = pc.match_substring_regex(cells, rf"^[+-]?({groups})([{mark}]\d+)?$")
    cells = pc.if_else(grouped, pc.replace_substring_regex(cells, separator, ""), cells)
    # A point that is left beside decimal commas is spoilt, so that its row is rejected.
    return cells if mark == "." else pc.replace_substring(pc.replace_substring(cells, ".", "?"), mark, ".")


def matching(cells: pa.Array, pattern: str) -> pa.Array:
    """`cells`, with null for those that do not match."""
    return pc.if_else(pc.match_substring_regex(cells, pattern), cells, None)
