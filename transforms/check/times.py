"""Times in the forms that logs write them."""

import re
from datetime import datetime

import numpy as np
import pyarrow as pa

from ..plan import Input
from ..tables.columns import view
from ..tables.instants import SECOND
from ..tables.kernels import pc
from .amounts import NUMBER, matching

_LOCAL = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"
_ZONED = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)$"
_COMPACT_DATE = r"^(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?$|^[3-5]\d{4}(\.\d+)?$"
_MONTHS = "January February March April May June July August September October November December"
_UTC = pa.timestamp("us", "UTC")


def from_text(cells: pa.Array, settings: Input) -> pa.Array:
    """Trimmed text as times in UTC, with null for what is none."""
    if settings.timestamp_format:
        return _formatted(cells, settings.timestamp_format, settings)
    return _parse(cells, settings)


def from_integers(column: pa.Array) -> pa.Array | None:
    """Seconds to nanoseconds since 1970, or None if some number may be a date such as 20260105."""
    counts = view(column.drop_null())
    if not len(counts) or counts.min() < 10**8 or counts.max() >= 2**63:
        return None
    for unit in (10**10, 10**12):  # 202601050930 and 20260105093000
        if ((counts >= 19 * unit) & (counts < 21 * unit)).any():
            return None
    counts = view(column.cast(pa.int64()).fill_null(0))
    scale = np.select([counts < 10**11, counts < 10**14], [SECOND, 1000], 1)
    micros = np.where(counts < 10**17, counts * scale, counts // 1000)
    return pa.array(micros, _UTC, mask=view(column.is_null()))


def forms_of(cells: pa.Array, settings: Input) -> set[str]:
    """Which of "date", "local" and "zoned" the filled `cells` are."""
    if form := settings.timestamp_format:
        if re.search("%[zs]|Z$|UTC$", form):
            return {"zoned"}
        return {"local" if re.search("%[HITRXcr]", form) else "date"}
    zoned = view(pc.match_substring_regex(cells, rf"(Z|UTC|GMT|:\d\d(\.\d+)? ?[+-]\d\d(:?\d\d)?)$|{NUMBER}"))
    timed = view(pc.match_substring(cells, ":"))
    forms = {"zoned": zoned, "local": timed & ~zoned, "date": ~timed & ~zoned}
    readable = view(_parse(cells, settings).is_valid())
    return {form for form, rows in forms.items() if (rows & readable).any()}


def in_utc(column: pa.Array, settings: Input) -> pa.Array:
    """Arrow's times or dates in UTC. Those without a zone are in the plan's."""
    zone = getattr(column.type, "tz", None)
    column = column.cast(pa.timestamp("us", zone), safe=False)
    if not zone and settings.timezone != "UTC":
        column = pc.assume_timezone(column, settings.timezone, ambiguous="earliest", nonexistent="latest")
    return column.cast(_UTC)


def _formatted(cells: pa.Array, form: str, settings: Input) -> pa.Array:
    """Arrow does not know %f, so the fraction of a second is taken out, and added afterwards."""
    if not re.search("%S[.,]%f", form):
        return in_utc(_strptime(cells, form), settings)
    pattern = r"(?P<seconds>:\d\d)[.,](?P<digits>\d+)"
    digits = pc.struct_field(pc.extract_regex(cells, pattern), "digits").fill_null("")
    micros = pc.utf8_slice_codeunits(pc.utf8_rpad(digits, 6, "0"), 0, 6).cast(pa.int64())
    whole = _strptime(pc.replace_substring_regex(cells, pattern, r"\1"), re.sub("[.,]%f", "", form))
    return pc.add(in_utc(whole, settings), micros.cast(pa.duration("us")))


def _strptime(cells: pa.Array, form: str) -> pa.Array:
    """Arrow reads 31 February as 3 March, so Python judges the few cells that may have rolled over."""
    parsed = pc.strptime(cells, form, "us", error_is_null=True)
    if "%d" not in form:
        return parsed
    fields = {"%d": "(29|30|31)", "%Y": r"\d{4}"} | {f"%{code}": r"\d\d?" for code in "mHIMSy"}
    pattern = re.sub("%.", lambda code: fields.get(code[0], ".+"), re.escape(form).replace("\\ ", " +"))
    doubtful = pc.and_(pc.less_equal(pc.day(parsed), 4), pc.match_substring_regex(cells, f"^{pattern}$"))
    impossible = []
    for cell in cells.filter(doubtful).unique().to_pylist():
        try:
            datetime.strptime(cell, form)
        except ValueError:
            impossible.append(cell)
    return pc.if_else(pc.is_in(cells, pa.array(impossible, pa.string())), None, parsed)


def _parse(cells: pa.Array, settings: Input) -> pa.Array:
    if len(cells) and (cells[0].as_py() or "").endswith(" Z"):  # all of Snowflake's do, so spare the rest
        cells = pc.replace_substring(cells, " Z", "Z")
    for kind in (_UTC, pa.timestamp("us")):
        try:
            cells.slice(0, 1).cast(kind)  # fails at once, where the whole column would fail slowly
            return in_utc(cells.cast(kind), settings)
        except pa.ArrowInvalid:
            pass
    digits = pc.all(pc.ascii_is_decimal(cells)).as_py() and pc.max(pc.binary_length(cells)).as_py() < 20
    if digits and (counted := from_integers(cells.cast(pa.uint64()))) is not None:
        return counted
    iso = pc.replace_substring_regex(_from_slashes(_from_months(cells), settings), r" ?(UTC|GMT|Z)$", "Z")
    iso = pc.replace_substring_regex(iso, r"(:\d\d(?:\.\d+)?) ([+-]\d\d:?\d\d)$", r"\1\2")
    iso = pc.replace_substring_regex(iso, r"(\.\d{6})\d+", r"\1")
    return pc.coalesce(
        _cast_or_null(matching(iso, _ZONED), _UTC),
        in_utc(_cast_or_null(matching(iso, _LOCAL), pa.timestamp("us")), settings),
        _epoch(cells),
    )


def _from_months(cells: pa.Array) -> pa.Array:
    """Rewrites English dates such as Mon, 5 Jan 2026 and January 5, 2026 as 2026/1/5."""
    if not pc.any(pc.match_substring_regex(cells, r"^(\d\d?[ -])?[A-Za-z]{3}")).as_py():
        return cells
    cells = pc.replace_substring_regex(
        cells, r"(?i)^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? ", ""
    )
    for number, month in enumerate(_MONTHS.split(), 1):
        name = rf"(?i:{month[:3]}|{month})\.?"
        for pattern in (rf"^(\d\d?)[ -]{name}[ -](\d{{4}})\b,?", rf"^{name} (\d\d?),? (\d{{4}})\b,?"):
            cells = pc.replace_substring_regex(cells, pattern, rf"\2/{number}/\1")
    return cells


def _from_slashes(cells: pa.Array, settings: Input) -> pa.Array:
    """Rewrites dates such as 5/1/2026 9:30 PM as ISO 8601."""
    if not pc.any(pc.match_substring_regex(cells, r"^\d+[/.]\d+[/.]|^\S+ \d:|[AP]M$")).as_py():
        return cells
    rules = [(r"^(\d{4})[/.](\d\d?)[/.](\d\d?)\b", r"\1-\2-\3")]
    if settings.date_order:
        rules.append(
            (
                r"^(\d\d?)[/.](\d\d?)[/.](\d{4}),?",
                r"\3-\2-\1" if settings.date_order == "dmy" else r"\3-\1-\2",
            )
        )
    rules += [(r"^(\d{4})-(\d)-", r"\1-0\2-"), (r"^(\d{4}-\d\d)-(\d)\b", r"\1-0\2"), (r" (\d):", r" 0\1:")]
    rules += [(rf" {hour:02}(:[\d:.]+) ?PM$", rf" {hour % 12 + 12}\1") for hour in range(1, 13)]
    rules += [(r" 12(:[\d:.]+) ?AM$", r" 00\1"), (r"( (?:0\d|1[01]):[\d:.]+) ?AM$", r"\1")]
    for pattern, replacement in rules:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _epoch(cells: pa.Array) -> pa.Array:
    """Seconds to nanoseconds, told apart by size. 20260105 or 46027 may be a date, so is not guessed."""
    cells = pc.if_else(pc.match_substring_regex(cells, _COMPACT_DATE), None, cells)
    whole = _cast_or_null(matching(cells, r"^\d{1,19}$"), pa.int64())
    exact, rough = view(whole.fill_null(0)), view(matching(cells, NUMBER).cast(pa.float64()))
    scale = np.select([rough < 1e11, rough < 1e14], [SECOND, 1000], 1)
    usable = view(whole.is_valid()) | ((rough >= 0) & (rough < 1e17))
    fractional = np.rint(np.where(usable & (rough < 1e17), rough, 0) * scale).astype(np.int64)
    micros = np.where(
        view(whole.is_valid()), np.where(rough < 1e17, exact * scale, exact // 1000), fractional
    )
    return pa.array(micros, _UTC, mask=~usable)


def _cast_or_null(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    """Arrow refuses a whole column for one 30 February, so halve until the culprits stand alone."""
    try:
        return cells.cast(kind)
    except pa.ArrowInvalid:
        if len(cells) == 1:
            return pa.nulls(1, kind)
    half = len(cells) // 2
    return pa.concat_arrays([_cast_or_null(cells[:half], kind), _cast_or_null(cells[half:], kind)])
