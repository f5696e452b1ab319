"""report.html: the latest results with their history, in one file that needs no network."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

from markupsafe import Markup

from ...transforms.plan.measurements import MOST_PERIODS
from .. import storage
from ..output import stored
from .history import COLUMNS, pack_history
from .markup import compiled, render
from .overview import Overview, Room
from .records import Published

_MOST_ROWS = 20_000
_MOST_LEVELS, _MOST_LEVELS_OF_A_SEGMENT = 3_000, 30
_RELOAD_SECONDS = 10
# The library is most of the page, so its bytes are put in afterwards. Escaped text cannot hold this mark.
_LIBRARY = "<!--plotly-->"
_TEMPLATE = "report.html.jinja"


def prepare() -> None:
    """Does beforehand the part of `write_report` that needs no results."""
    compiled(_TEMPLATE)
    _plotly()


def write_report(folder: str) -> None:
    """Writes `folder`/report.html from the results in the output folder `folder`."""
    room = Room(_MOST_ROWS, _MOST_LEVELS, _MOST_LEVELS_OF_A_SEGMENT, MOST_PERIODS)
    overview = Overview(Published.read(folder), room)
    rows = [row for shown in overview.shown for row in shown.rows]
    data = pack_history(stored.read_results(folder, COLUMNS), rows)
    data |= {
        "alpha": overview.plan.alpha,
        "reload": _RELOAD_SECONDS if overview.summary.get("live") else None,
    }
    page = render(_TEMPLATE, overview=overview, data=data, library=Markup(_LIBRARY))
    before, after = page.split(_LIBRARY)
    has_charts = rows or any(shown.ages for shown in overview.shown)
    with storage.create(storage.join(folder, "report.html")) as file:
        file.writelines([before.encode(), _plotly() if has_charts else b"", after.encode()])


@cache
def _plotly() -> bytes:
    """The library's bundle, with nothing in it that would end its script element."""
    package = find_spec("plotly")  # importing it would take longer than writing the page
    assert package and package.origin
    bundle = Path(package.origin).with_name("package_data").joinpath("plotly.min.js").read_bytes()
    return bundle.replace(b"</script", rb"<\/script").replace(b"<!--", rb"\x3c!--")
