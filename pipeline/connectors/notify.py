"""--notify: posts harm, doubts, changed verdicts and a source's silence. Only the launcher runs this.

The address is a secret. So it is posted to with urllib, which logs nothing, and no error's text is shown.
"""

import json
import os
import re
import sys
import time
import urllib.request
from base64 import b64encode
from dataclasses import dataclass, field
from http.client import HTTPException
from typing import Any, Self
from urllib.error import HTTPError
from urllib.parse import unquote, urlsplit

from ...transforms.errors import UserError
from .. import storage
from ..output import stored
from ..report.findings import findings
from ..report.news import Alarm, Told
from ..terminal import printable
from .post import post
from .silence import silence

VARIABLE = "PEEKPROOF_NOTIFY"
TOLD_FILE = ".peekproof/notified.json"
_FORMAT_VERSION = 1

_WAITS = (1.0, 2.0, 4.0)  # seconds between tries
_LONGEST_WAIT = 30.0
_TIMEOUT = 10.0


@dataclass(frozen=True)
class Taken:
    """What the webhook has taken. `silences` has, for each kind, the rows read when it was last told of."""

    told: Told = field(default_factory=Told)
    silences: dict[str, int] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: str) -> Self:
        path = storage.join(folder, TOLD_FILE)
        try:
            kept = json.loads(storage.read_bytes(path))
            if kept["format_version"] > _FORMAT_VERSION:
                raise UserError(f"{path} is of a later release")
            # An earlier release's file has no alarms and no doubts.
            alarms = {name: [Alarm(**it) for it in own] for name, own in dict(kept.get("alarms", {})).items()}
            told = Told(dict(kept["verdicts"]), alarms, dict(kept.get("doubts", {})))
            return cls(told, dict(kept["silences"]))
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return cls()  # better to tell twice than never

    def write(self, folder: str) -> None:
        kept = {
            "format_version": _FORMAT_VERSION,
            "verdicts": self.told.verdicts,
            "alarms": {name: [alarm._asdict() for alarm in own] for name, own in self.told.alarms.items()},
            "doubts": self.told.doubts,
            "silences": self.silences,
        }
        storage.write_bytes(storage.join(folder, TOLD_FILE), json.dumps(kept).encode())


@dataclass(frozen=True)
class Notifier:
    """Tells one webhook of what changes in an output folder."""

    url: str = field(repr=False)

    @classmethod
    def of(cls, url: str | None) -> Self | None:
        """For this address, or else that in PEEKPROOF_NOTIFY; None with neither.

        Raises UserError, without repeating the address, if it is not one that can be posted to.
        """
        place = VARIABLE if url is None else "--notify"
        if url is None and not (url := os.environ.get(VARIABLE)):
            return None
        url = url.strip()
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not (usable and re.fullmatch(r"[!-~]+", url)):
            raise UserError(f"{place}: give the webhook's whole address, from https://, with no spaces.")
        return cls(url)

    def tell(self, folder: str, *, nothing_new: bool = False) -> bool:
        """Posts what has changed since the last post, if anything. Gives whether nothing is owed.

        It never raises: a failure is a line on stderr, and the next call tries again. `nothing_new` says
        that a scheduled run has just found no new file.
        """
        try:
            fault = self._tell(folder, nothing_new)
        except UserError as error:
            fault = str(error).rstrip(".")
        except Exception as error:
            fault = type(error).__name__
        if fault:
            print(
                f"peekproof: could not notify ({printable(fault)}). It will be tried again.", file=sys.stderr
            )
        return not fault

    def _tell(self, folder: str, nothing_new: bool) -> str | None:
        if not (summary := stored.summary_if_there(folder)):
            return None
        taken = Taken.read(folder)
        found = findings(stored.read_latest(folder), summary, stored.read_early(folder))
        news, silences = taken.told.news(found), dict(taken.silences)
        quiet = silence(summary, nothing_new=nothing_new)
        if quiet and silences.get(quiet.kind) == summary["rows_read"]:
            quiet = None
        if quiet:
            silences[quiet.kind] = summary["rows_read"]
        if (news or quiet) and (fault := self._post(post(folder, summary["until"], news, quiet))):
            return fault
        # An alarm can also end with nothing to post.
        if (now := Taken(taken.told.after(found), silences)) != taken:
            now.write(folder)
        return None

    def _post(self, body: bytes) -> str | None:
        """Why it failed, if it did."""
        parts, headers = urlsplit(self.url), {"Content-Type": "application/json", "User-Agent": "peekproof"}
        login, _, host = parts.netloc.rpartition("@")
        if login:
            headers["Authorization"] = f"Basic {b64encode(unquote(login).encode()).decode()}"
        request = urllib.request.Request(parts._replace(netloc=host).geturl(), body, headers)
        opener, waits = urllib.request.build_opener(_NoRedirect), list(_WAITS)
        while True:
            asked = 0
            try:
                opener.open(request, timeout=_TIMEOUT).close()
                return None
            except HTTPError as error:
                error.close()
                fault = f"the webhook answered {error.code}"
                if error.code < 500 and error.code not in (408, 429):
                    return f"{fault}; check its address"
                if (after := error.headers.get("Retry-After", "")).isdecimal():
                    asked = min(int(after), _LONGEST_WAIT)
            except (OSError, HTTPException) as error:
                fault = f"the webhook cannot be reached: {type(getattr(error, 'reason', error)).__name__}"
            if not waits:
                return fault
            time.sleep(max(waits.pop(0), asked))


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """urllib would follow with a GET that has no body, and the message would pass for delivered."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None
