"""The doubt that the rejected rows are much of one event, or are mostly one arm's.

A line that cannot be parsed has no columns, so every rejected row is cut into words. A word may name an
event or an arm, and stage 2 finds out which of the others are visitors.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from ....stats import balance
from ....stats.arrays import Ints
from ...folding import Folded
from ...plan import Plan
from ...tables.columns import Names, Tables, concat, group, numbers, select, table_of, view, whole
from ...tables.hashing import hash_text
from ...tables.kernels import pc
from ...tables.tally import Tally
from ..events import Checked
from .base import EXPOSURES, PASSED, SIGNS, DoubtCheck, Finding, Log, Shard, failed
from .roll import ENROLMENT, among, enrolments

UNPARSED = "unparsed"  # the tally of the lines that could not be parsed, by reason
_WORDS = SIGNS + "lost_rows"
_UNPARSED_KINDS = "unparsed kinds"
_UNKNOWN = "\x1funknown"  # the kind of a line that names neither an event nor an arm
_MOST_ROWS = 2000  # of a batch, that are cut into words
_MOST_LETTERS = 4000  # of a row
_MOST_KEPT = 4000  # words of a shard, for visitors who are enrolled later
_MOST_LOST = 0.05  # of an event
_ODDS = 3  # of a loss in one arm against the rest, from which the losses fall mostly there
_CURE = "See rejected/ in the output, mend the export or the plan, and run it again."


class _Words:
    def __init__(self, texts: pa.ChunkedArray) -> None:
        cut = pc.utf8_slice_codeunits(whole(texts), 0, _MOST_LETTERS)
        words = pc.split_pattern_regex(cut, r'[,;\t|"{}\[\]\\]+')
        self.rows, self.row = len(texts), view(pc.list_parent_indices(words))
        self.text = pc.utf8_trim(pc.list_flatten(words), ": \r\n")

    def named(self, names: Iterable[str]) -> Names:
        """For each row, the one of `names` that is among its words; "" for none, or for several."""
        vocabulary = ["", *sorted(set(names) - {""})]
        code = view(pc.index_in(self.text, pa.array(vocabulary)).fill_null(0))
        hits: Ints = np.flatnonzero(code)
        hits = hits[group(self.row[hits], code[hits])[1]]
        codes = np.zeros(self.rows, np.int32)
        codes[self.row[hits]] = code[hits]
        return Names(codes * (np.bincount(self.row[hits], minlength=self.rows) == 1), vocabulary)


class LostRows(DoubtCheck):
    kind = "lost_rows"

    def observe_rejected(self, plan: Plan, checked: Checked) -> Tables:
        tally = checked.tally
        faulty = np.flatnonzero(_has_reason(checked.rejected, tally["reasons"]))  # neither late nor ahead
        if plan.summaries or not len(faulty):
            return {}
        stride = len(faulty) // _MOST_ROWS + 1
        rejected = checked.rejected.take(faulty[::stride])
        words = _Words(rejected["text"])
        seen = {name: Names.of(checked.rows, name).vocabulary for name in ("event", "experiment", "variant")}
        event, arm = words.named([*seen["event"], *plan.measured_events]), words.named(seen["variant"])

        unparsed, exposure = _has_reason(rejected, tally[UNPARSED]), ~arm.equals("")
        kinds = Counter(event.where(~event.equals("") | exposure, _UNKNOWN)[unparsed].counts())
        kinds[EXPOSURES] = int(np.count_nonzero(unparsed & exposure))
        tally[_UNPARSED_KINDS].update({kind: count * stride for kind, count in kinds.items()})

        experiment = words.named(seen["experiment"])
        if len(only := set(seen["experiment"]) - {""}) == 1:
            experiment = Names.repeat(only.pop(), len(rejected))
        _tally_arms(tally, "lost rows", experiment[exposure], arm[exposure])
        visitors = np.unique(hash_text(words.text))
        # The stages that join ids route every table by both.
        return {_WORDS: table_of({"visitor": visitors, "alias": np.zeros_like(visitors)})}

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        kept, given = (
            numbers(tables[_WORDS], "visitor") if _WORDS in tables else np.empty(0, np.uint64)
            for tables in (shard.state, shard.batch)
        )
        fresh = np.setdiff1d(given, kept)
        if not len(words := np.concatenate([kept, fresh])):
            return
        enrolled = select(shard.enrolled.select(ENROLMENT), among(numbers(shard.enrolled, "visitor"), words))
        found = concat([enrolled, *enrolments(shard.state, fresh)])
        _tally_arms(folded.tally, "lost visitors", Names.of(found, "experiment"), Names.of(found, "variant"))
        folded.state[_WORDS] = table_of({"visitor": words[-_MOST_KEPT:]})

    def judge(self, log: Log, experiment: str) -> Finding:
        if not log.tally["rows"]["rejected"]:
            return PASSED
        kinds = [*log.events_of(experiment), EXPOSURES]
        said = [*filter(None, (_much_of(log.tally, kind) for kind in kinds))][:1]
        if lopsided := _mostly_one_arm(log.tally, experiment):
            said.append(
                f"{lopsided} That arm probably logs its rows in another way, and its results read too low."
            )
        elif said:
            said.append("Rows are seldom lost at random: the largest amounts, or one platform's, go first.")
        return failed(" ".join([*said, _CURE])) if said else PASSED


def _has_reason(rejected: pa.Table, reasons: Iterable[str]) -> np.ndarray:
    return view(pc.is_in(whole(rejected["reason"]), pa.array(list(reasons), pa.string())))


def _tally_arms(tally: Tally, name: str, experiment: Names, variant: Names) -> None:
    arm, examples = group(experiment.codes, variant.codes)
    for row, count in zip(examples.tolist(), np.bincount(arm).tolist(), strict=True):
        tally[f"{name}:{experiment.name(row)}"][variant.name(row)] += count


def _much_of(tally: Tally, kind: str) -> str | None:
    read = tally["rows"]["exposures"] if kind == EXPOSURES else tally["events"][kind]
    unparsed = tally[_UNPARSED_KINDS][kind] + (tally[_UNPARSED_KINDS][_UNKNOWN] if read else 0)
    lost = tally["rejected"][kind] + unparsed
    if lost <= _MOST_LOST * (read + unparsed):
        return None
    what = "exposures" if kind == EXPOSURES else f"{kind!r} events"
    if not unparsed:
        return f"{lost:,} of the {read:,} {what} ({lost / read:.1%}) were rejected."
    return (
        f"{lost:,} rejected rows could be {lost / (read + unparsed):.1%} of the {what}; "
        f"{unparsed:,} of them are lines that could not be parsed."
    )


def _mostly_one_arm(tally: Tally, experiment: str) -> str | None:
    visitors = tally.arms(experiment)
    for name, what in (
        ("lost visitors", "visitors with a rejected row"),
        ("lost rows", "rejected exposures"),
    ):
        lost = Counter({arm: tally.get(f"{name}:{experiment}", {}).get(arm, 0) for arm in sorted(visitors)})
        (arm, count), n = lost.most_common(1)[0], lost.total()
        share = visitors[arm] / visitors.total()
        mostly = count > n / 2 and count * (1 - share) >= _ODDS * (n - count) * share
        if mostly and balance.log_tail_bound(count, n, share) < np.log(balance.LEVEL / len(visitors)):
            return f"{count:,} of {n:,} {what} are in {arm!r}, which has {share:.0%} of all visitors."
    return None
