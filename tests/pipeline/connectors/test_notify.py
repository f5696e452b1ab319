"""--notify, against a webhook on loopback."""

import html
import json
import logging
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from harness import CLOSING, START, command, drop, run, running, summary, wait_for
from outputs import analysed, early_look
from programs import free_ports
from webhook import answering

from peekproof.pipeline.connectors import notify
from peekproof.pipeline.connectors.notify import TOLD_FILE, Notifier
from peekproof.pipeline.connectors.silence import silence
from peekproof.pipeline.output.stored import EARLY_FILE
from peekproof.pipeline.report.news import Alerts
from peekproof.transforms.errors import UserError

SECRET = "T000/B000/not-for-the-log"
LOUD = "<!channel> @here <http://a.example|b> & *c*\nd"
NOW = datetime(2026, 6, 1, tzinfo=UTC)


@dataclass
class Hook:
    url: str = ""
    statuses: list = field(default_factory=list)  # to answer with, before 200
    requests: list = field(default_factory=list)

    def answer(self, request):
        self.requests.append(request)
        return (
            self.statuses.pop(0) if self.statuses else 200,
            {"Retry-After": "3", "Location": "/moved"},
            "ok",
        )

    def texts(self):
        return [request.body["text"] for request in self.requests]


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    hook = Hook()
    with answering(hook.answer) as address:
        hook.url = f"{address}/{SECRET}"
        yield hook


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr(notify.time, "sleep", (waits := []).append)
    return waits


@pytest.fixture(scope="module")
def analysed_once(tmp_path_factory):
    effects = {LOUD: -0.5, "flat": 0, **{f"win-{n:02}" + "x" * 300: 0.5 for n in range(60)}}
    return analysed(tmp_path_factory.mktemp("notify") / "out", effects)


@pytest.fixture
def folder(analysed_once, tmp_path):
    return shutil.copytree(analysed_once, tmp_path / "out")


def test_verdicts_are_told_once_in_one_message_and_again_when_they_change(hook, folder):
    for _ in range(2):
        assert Notifier.of(hook.url).tell(str(folder))
    (text,) = hook.texts()
    assert hook.requests[0].path == f"/{SECRET}"
    lines = text.splitlines()
    assert ": worse. 'b' is worse than 'control' on 'y' (-25.0%)" in lines[1]
    assert [": better. " in line for line in lines[2:]] == [True] * 9 + [False]
    assert lines[-1].startswith("Also better: 'win-09x") and lines[-1].endswith("and 11 more.")
    assert "flat" not in text
    assert len(text) < 8000

    analysed(folder, {LOUD: 0, "flat": 0.5})
    assert Notifier.of(hook.url).tell(str(folder))
    _, first, second = hook.texts()[1].splitlines()
    assert first.startswith("'flat': better. ")
    assert ": undecided (was worse). " in second
    assert SECRET not in (folder / TOLD_FILE).read_text()


def test_names_stay_text(hook, folder):
    Notifier.of(hook.url).tell(str(folder))
    (text,) = hook.texts()
    assert not {"<", ">"} & set(text)
    assert "@here" not in text
    assert repr(LOUD) in html.unescape(text).replace("\u2060", "")
    assert hook.requests[0].body["mrkdwn"] is False


def test_a_passing_fault_is_retried(hook, folder, waits):
    hook.statuses += [429, 503, 500]
    assert Notifier.of(hook.url).tell(str(folder))
    assert (len(set(hook.texts())), waits) == (1, [3, 3, 4])


@pytest.mark.parametrize(("statuses", "tries"), [([404], 1), ([302], 1), ([500] * 4, 4)])
def test_what_was_not_taken_is_told_next_time(statuses, tries, hook, folder, waits, capsys):
    hook.statuses += statuses
    assert not Notifier.of(hook.url).tell(str(folder))
    assert len(hook.requests) == tries
    assert f"could not notify (the webhook answered {statuses[0]}" in capsys.readouterr().err
    assert Notifier.of(hook.url).tell(str(folder))
    assert hook.texts() == hook.texts()[:1] * (tries + 1)


def test_no_failure_raises_or_shows_the_address(hook, folder, waits, capsys, caplog):
    caplog.set_level(logging.DEBUG)
    closed = Notifier.of(f"http://127.0.0.1:{free_ports(1)[0]}/{SECRET}")
    assert not closed.tell(str(folder))
    (folder / TOLD_FILE).write_text('{"format_version": 99}')
    assert not Notifier.of(hook.url).tell(str(folder))
    (folder / TOLD_FILE).write_text("{cut")
    assert Notifier.of(hook.url).tell(str(folder))
    (folder / "summary.json").write_text('{"format_version": 2}')
    assert not Notifier.of(hook.url).tell(str(folder))
    said = capsys.readouterr().err
    assert "ConnectionRefusedError" in said
    assert SECRET not in said + caplog.text + repr(closed)


def test_a_login_in_the_address_becomes_a_header(hook, folder):
    assert Notifier.of(hook.url.replace("//", "//me:p%40ss@")).tell(str(folder))
    assert hook.requests[0].headers["Authorization"] == "Basic bWU6cEBzcw=="


@pytest.mark.parametrize(
    "form", ["hooks.example/{}", "file:///{}", "https:///{}", "https://a:b/{}", "https://a/ {}"]
)
def test_a_wrong_address_is_refused_without_being_repeated(form, monkeypatch):
    monkeypatch.setenv("PEEKPROOF_NOTIFY", form.format(SECRET))
    for given, place in [(form.format(SECRET), "--notify"), (None, "PEEKPROOF_NOTIFY")]:
        with pytest.raises(UserError, match=place) as refusal:
            Notifier.of(given)
        assert SECRET not in str(refusal.value)
    monkeypatch.setenv("PEEKPROOF_NOTIFY", "")
    assert Notifier.of(None) is None


@pytest.mark.parametrize(
    ("key", "minutes", "plan", "kind"),
    [
        ("unreachable_since", 0.4, {}, None),
        ("unreachable_since", 0.6, {}, "unreachable"),
        ("quiet_since", 69, {}, None),
        ("quiet_since", 71, {}, "quiet"),
        ("latest", 48 * 60, {}, None),
        ("latest", 50 * 60, {}, "quiet"),
        ("latest", 181, {"lateness": "2h"}, "quiet"),
    ],
)
def test_how_long_a_silence_must_be(key, minutes, plan, kind):
    since = {key: (NOW - timedelta(minutes=minutes)).isoformat()}
    plan = plan | {"window": "1h", "metrics": {"y": {"type": "binary", "event": "buy"}}}
    found = silence(
        {"plan": plan, "complete": False, "source": since, **since}, nothing_new=key == "latest", now=NOW
    )
    assert (found and found.kind) == kind


def test_a_silence_is_told_once_until_rows_come_again(hook, folder):
    def tell(**changes):
        (folder / "summary.json").write_text(json.dumps(summary(folder) | changes))
        assert Notifier.of(hook.url).tell(str(folder), nothing_new=True)
        return sum("gone quiet: no event since 2020-01-0" in text for text in hook.texts())

    assert tell(latest="2020-01-01T00:00:00Z") == 0  # it is complete
    assert tell(complete=False) == tell() == 1
    assert tell(latest="2020-01-02T00:00:00Z", rows_read=1) == 2


@pytest.fixture
def told(hook, folder):
    """Changes the early look or an experiment's doubts, and gives what a new process then posts."""

    def tell(*early, plan=None, **doubts):
        pq.write_table(early_look(*early), folder / EARLY_FILE)
        facts = summary(folder)
        facts["plan"] |= plan or {}
        for name, kinds in doubts.items():
            facts["experiments"][name]["doubts"] = [{"kind": it, "sentence": f"Mend {it}."} for it in kinds]
        (folder / "summary.json").write_text(json.dumps(facts))
        hook.requests.clear()
        assert Notifier.of(hook.url).tell(str(folder))
        return hook.requests[0].body if hook.requests else None

    tell()
    return tell


def test_harm_is_told_once_for_each_variant_though_its_q_value_hovers(told):
    post = told({})  # of an experiment that only the early look knows
    assert post["text"].splitlines()[1].startswith("'e': harm so far. 'b' is doing harm so far")
    assert [(row["experiment"], row["variant"], row["lift"]) for row in post["harm"]] == [("e", "b", -0.75)]
    assert [(it["name"], it["harm"], it["verdict"]) for it in post["experiments"]] == [
        ("e", True, "undecided")
    ]
    assert post["as_of"] == "2026-01-01T06:00:00Z"
    calm = {"harm": False, "q_value": 0.9, "effect": -0.01}
    assert told(calm) is told({}) is told() is told({}) is None
    assert [row["variant"] for row in told({}, {"variant": "c"})["harm"]] == ["c"]


def test_harm_is_news_again_after_the_loss_has_gone_or_the_experiment_has_started_anew(told):
    assert told({})
    assert told({"harm": False, "effect": 0.01, "log_e_value": None}) is told({}) is None  # a skipped look
    assert told({"harm": False, "effect": 0.01}) is None
    assert told({})
    assert told({}, plan={"experiments": {"e": {"start": "2026-01-01T03:00:00Z"}}})
    assert told({}) is None


def test_harm_that_the_webhook_refused_is_told_next_time(told, hook, folder):
    pq.write_table(early_look({}), folder / EARLY_FILE)
    hook.statuses.append(404)
    assert not Notifier.of(hook.url).tell(str(folder))
    assert told({})["harm"]


def test_a_doubt_is_told_once_and_comes_before_any_verdict(told, folder):
    winner = "win-00" + "x" * 300
    post = told(**{winner: ["unit"], "flat": ["copies"]})
    said = [line.partition("': ")[2] for line in post["text"].splitlines()[1:]]
    assert said == ["in doubt (verdict: better). Mend unit.", "in doubt. Mend copies."]
    assert post["experiments"][1]["doubts"] == [{"kind": "copies", "sentence": "Mend copies."}]
    assert told(flat=[]) is told(flat=["copies"]) is None

    analysed(folder, {"flat": 0.5})
    _, doubt, verdict = told(flat=["copies"])["text"].splitlines()
    assert (doubt, verdict[:15]) == ("'flat': in doubt. Mend copies.", "'flat': better.")


def test_many_long_doubts_stay_within_slacks_limit_and_no_verdict_loses_its_mark(told, folder):
    (folder / TOLD_FILE).unlink()
    kinds = [letter * 2000 for letter in "abcdef"]
    text = told(**dict.fromkeys(summary(folder)["experiments"], kinds))["text"]
    assert len(text) < 40_000
    assert "Also in doubt, and better: " in text
    assert "Also better" not in text


def test_a_file_of_the_first_release_keeps_its_verdicts_and_its_version(told, folder):
    kept = json.loads((folder / TOLD_FILE).read_text())
    old = {"format_version": 1, "verdicts": kept["verdicts"], "silences": {}}
    (folder / TOLD_FILE).write_text(json.dumps(old))
    assert [it["name"] for it in told({})["experiments"]] == ["e"]
    assert old.items() <= json.loads((folder / TOLD_FILE).read_text()).items()


def test_a_live_terminal_gets_harm_and_doubts_once(told, folder):
    told({}, flat=["unit"])
    alerts = Alerts()
    harm, doubt = alerts.new_in(str(folder))
    assert harm.startswith("Harm in 'e': 'b' is doing harm so far")
    assert doubt == "Doubt about 'flat': Mend unit."
    assert list(alerts.new_in(str(folder))) == []


WEEK = 'window = "1d"\nconversion_window = "7d"\n[metrics.y]\ntype = "binary"\nevent = "buy"\n'


def dead_checkout(first=0):
    """An hour in which only the control of `checkout` sells, and both arms of `banner` do."""
    visitor = np.arange(first, first + 3600)
    seen = pd.DataFrame({"timestamp": START + pd.to_timedelta(visitor, "s"), "visitor": visitor})
    seen["experiment"] = np.where(visitor % 4 < 2, "checkout", "banner")
    seen["variant"] = np.where(visitor % 2, "b", "control")
    bought = seen[(visitor // 4 % 5 == 0) & (visitor % 4 != 1)]
    return pd.concat([seen, bought.assign(experiment=None, variant=None, event="buy")])


def test_the_manuals_script_switches_the_harmful_flag_off(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/notify.md").read_text()
    (tmp_path / "switch_off.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (tmp_path / "flags.json").write_text('{"checkout": true, "banner": true}')
    drop(dead_checkout(), tmp_path / "log.csv")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (port,) = free_ports(1)
    words = [sys.executable, "switch_off.py", str(port)]
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE) as script:
        try:
            assert script.stdout.readline().startswith(b"Listening")
            assert run(tmp_path / "log.csv", WEEK, tmp_path / "out", f"--notify=http://127.0.0.1:{port}") == 0
        finally:
            script.kill()
    assert json.loads((tmp_path / "flags.json").read_text()) == {"checkout": False, "banner": True}


@pytest.mark.slow
def test_a_live_run_tells_of_harm_before_any_window_closes_and_not_again_after_a_restart(
    hook, logs, tmp_path
):
    out, plan = tmp_path / "out", tmp_path / "plan.toml"
    plan.write_text(WEEK)

    def has_looked(hour):
        there = (out / "report.html").exists()
        return there and f"as of 2026-01-01 0{hour}:4" in (out / "report.html").read_text()

    for hour in range(2):
        drop(dead_checkout(3600 * hour), logs / f"{hour}.csv")
        with running(logs, plan, out, "--follow", "--notify", hook.url, stderr=subprocess.PIPE) as process:
            wait_for(out, process, lambda _, hour=hour: has_looked(hour) and (out / TOLD_FILE).exists())
            process.kill()
            assert process.stderr.read().count(b"Harm in 'checkout'") == 1
    assert Notifier.of(hook.url).tell(str(out))
    (harm,) = [request.body["harm"] for request in hook.requests if request.body["harm"]]
    assert [(row["experiment"], row["mean_variant"]) for row in harm] == [("checkout", 0)]


WINNING = 'window = "1h"\nconversion_window = "1m"\n[metrics.y]\ntype = "binary"\nevent = "buy"\n'


def winning_log():
    seen = pd.DataFrame({"timestamp": "2026-01-01T00:00:00Z", "visitor": range(2000), "experiment": "x"})
    seen["variant"] = ["control", "b"] * 1000
    bought = seen[(seen.visitor % 20 == 0) | (seen.visitor % 4 == 1)].assign(variant=None, event="buy")
    return pd.concat([seen, bought, CLOSING])


def test_scheduled_runs_tell_of_a_verdict_and_then_of_silence(hook, logs, tmp_path):
    drop(winning_log(), logs / "0.csv")
    for _ in range(3):
        assert (
            run(logs, WINNING, tmp_path / "out", "--state", str(tmp_path / "state"), "--notify", hook.url)
            == 0
        )
    verdict, quiet = hook.texts()
    assert "'x': better. " in verdict
    assert "gone quiet" in quiet


@pytest.mark.slow
def test_a_live_run_tells_once_across_a_restart_and_never_shows_the_address(hook, logs, tmp_path):
    out, plan = tmp_path / "out", tmp_path / "plan.toml"
    plan.write_text(WINNING)
    drop(winning_log(), logs / "0.csv")
    hook.statuses.append(408)
    with (tmp_path / "log").open("w") as log:
        options = {"env": os.environ | {"PEEKPROOF_NOTIFY": hook.url}, "stdout": log, "stderr": log}
        with running(logs, plan, out, "--follow", "--verbose", **options) as process:
            wait_for(out, process, lambda _: (out / TOLD_FILE).exists())
        drop(CLOSING.assign(timestamp="2026-04-01T00:00:00Z"), logs / "1.csv")
        with running(logs, plan, out, "--follow", "--verbose", **options) as process:
            wait_for(out, process, lambda tallies: tallies["until"] > "2026-03-30")
        assert ["'x': better. " in text for text in hook.texts()] == [True, True]  # refused, and then taken
        hook.statuses.append(410)
        subprocess.run(command(logs, plan, tmp_path / "whole", "--verbose"), check=True, **options)
    assert "could not notify" in (tmp_path / "log").read_text()
    assert not any(SECRET.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
