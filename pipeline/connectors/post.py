"""The body of a notification: text for people, and fields for a script. docs/notify.md describes both."""

import html
import json
import re
from collections import defaultdict
from datetime import datetime

from ...transforms.errors import listing
from ..report.news import News
from ..terminal import printable
from .silence import Silence

FORMAT_VERSION = 1

# These keep the text under the 40,000 characters at which Slack cuts it.
_MOST_WORDED, _MOST_NAMES, _ALL_NAMES = 10, 40, 160
_SENTENCE_LENGTH, _NAME_LENGTH, _WORDED_LENGTH = 1000, 80, 12_000


def post(folder: str, until: str | None, news: list[News], silence: Silence | None) -> bytes:
    """The JSON to send. `until` is the time of the results, which an early look may be ahead of."""
    times = filter(None, [until, *(row.as_of for one in news for row in one.harm)])
    as_of = max(times, key=datetime.fromisoformat, default=None)
    heading = f"peekproof: {folder}" + (f", as of {as_of[:19]}Z" if as_of else "")
    body = {
        "text": _inert([heading, *([silence.sentence] if silence else []), *_lines(news)]),
        "mrkdwn": False,
        "unfurl_links": False,
        "unfurl_media": False,
        "format_version": FORMAT_VERSION,
        "output": folder,
        "as_of": as_of,
        "harm": [row._asdict() for one in news for row in one.harm],
        "experiments": [_experiment(one) for one in news],
        "silence": silence.kind if silence else None,
    }
    return json.dumps(body).encode()


def _experiment(news: News) -> dict[str, object]:
    finding = news.finding
    return {
        "name": finding.name,
        "harm": finding.harm,
        "doubts": [doubt._asdict() for doubt in finding.doubts],
        "verdict": finding.verdict,
        "was": news.was or "undecided",
        "control": finding.control,
    }


def _lines(news: list[News]) -> list[str]:
    """Sentences for the first, which need attention most, and the names of the rest."""
    lines: list[str] = []
    rest = defaultdict(list)
    for place, one in enumerate(news):
        if place < _MOST_WORDED and sum(map(len, lines)) < _WORDED_LENGTH:
            lines += _worded(one)
        else:
            rest[_gist(one)].append(_cut(one.finding.name, _NAME_LENGTH))
    most = min(_MOST_NAMES, _ALL_NAMES // max(len(rest), 1))
    return lines + [f"Also {gist}: {listing(names, most)}." for gist, names in rest.items()]


def _worded(news: News) -> list[str]:
    """Harm, then every doubt, and only then the verdict."""
    finding, said = news.finding, []
    if news.harm:
        said.append(f"harm so far. {news.about_harm()}")
    # A doubt also bears on a verdict that was told before.
    standing = "" if news.has_new_verdict or not news.was else f" (verdict: {news.was})"
    said += [f"in doubt{standing}. {doubt.sentence}" for doubt in finding.doubts]
    if news.has_new_verdict:
        before = f" (was {news.was})" if news.was else ""
        said.append(f"{finding.verdict}{before}. {finding.sentence()}")
    return [f"{_cut(finding.name, _NAME_LENGTH)!r}: {_cut(words, _SENTENCE_LENGTH)}" for words in said]


def _gist(news: News) -> str:
    gist = "doing harm so far" if news.harm else news.finding.verdict
    return f"in doubt, and {gist}" if news.finding.doubts else gist


def _inert(lines: list[str]) -> str:
    """Slack's three special characters are escaped, and a word joiner spoils a mention."""
    text = html.escape("\n".join(map(printable, lines)), quote=False)
    return re.sub(r"(?i)@(?=(here|channel|everyone|all)\b)", "@\u2060", text)


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
