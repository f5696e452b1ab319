from datetime import UTC, datetime

from peekproof.pipeline.live.watch import Faults

CALM = {
    "plan": {"metrics": {"y": {"type": "binary", "event": "buy"}}},
    "rejected_reasons": {},
    "rows_read": 0,
    "rows_late": 0,
    "warnings": [],
}
LONG_AGO = "2020-01-01T00:00:00Z"


def test_newly_rejected_and_late_rows_are_explained():
    faults = Faults()
    assert faults.new_in(CALM) == []
    first = CALM | {"rejected_reasons": {"no visitor": 1200}, "rows_late": 3}
    rejected, late = faults.new_in(first)
    assert (rejected, late[:15]) == ("1,200 rejected: no visitor. See rejected/.", "3 came too late")
    assert faults.new_in(first) == []
    more = {
        "rejected_reasons": {"no visitor": 1200, "bad time": 2},
        "rejected_examples": {"bad time": "'soon'"},
    }
    assert faults.new_in(first | more) == ["2 rejected: bad time, such as 'soon'. See rejected/."]


def test_a_warning_is_given_once_though_its_count_grows():
    faults = Faults()
    first = ["logs/1.csv was set aside.", "Only 10 of 1,000 (1%) count.", "A value of 12 holds 60%"]
    assert faults.new_in(CALM | {"warnings": first}) == first
    later = [
        first[0],
        "logs/2.csv was set aside.",
        "Only 30 of 2,000 (1.5%) count.",
        "A value of -1.2e+11 holds 70%",
    ]
    assert faults.new_in(CALM | {"warnings": later}) == [later[1]]


def test_a_long_silence_and_its_end_are_told():
    def said(**source):
        return " ".join(faults.new_in(CALM | {"source": source}))

    faults = Faults()
    assert said(quiet_since=datetime.now(UTC).isoformat()) == ""
    assert "gone quiet: no event since 2020-01-01" in said(quiet_since=LONG_AGO)
    assert said(quiet_since=LONG_AGO) == said() == ""  # no row has come since
    assert "unreachable since 2020-01-01" in said(quiet_since=LONG_AGO, unreachable_since=LONG_AGO)
    assert said() == "The source is back."
