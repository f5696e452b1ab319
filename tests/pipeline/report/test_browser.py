"""The page in headless Chromium, found on PATH."""

import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from harness import START, results, run
from outputs import HOSTILE, all_pending, analysed, early_look, mark_live
from playwright.sync_api import expect, sync_playwright

from peekproof.pipeline.output.stored import EARLY_FILE
from peekproof.pipeline.report.page import write_report

pytestmark = pytest.mark.services
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert program, "install Chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """Offline. Any error, dialog or request for another file fails the test."""
    faults = []
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: "report.html" in request.url or faults.append(request.url))
        yield page
    assert faults == []


def visit(page, folder):
    page.goto((folder / "report.html").as_uri())


def open_charts(page, name):
    section = page.locator("section").filter(has=page.get_by_role("heading", name=name, exact=True))
    if not section.locator(".comparison").first.is_visible():
        section.locator("summary").first.click()
    section.locator(".comparison summary").first.click()
    expect(section.locator(".js-plotly-plot")).to_have_count(4)
    return section


def traces(section):
    script = "plots => Object.fromEntries(plots.flatMap(plot => plot.data.map(t => [t.name, [t.x, t.y]])))"
    return section.locator(".js-plotly-plot").evaluate_all(script)


def test_the_charts_and_the_row_hold_the_results(page, tmp_path):
    folder = analysed(tmp_path / "out", {"a": 0.0, "b": -0.3, "c": 0.15}, windows=10, visitors=60)
    rows = results(folder).query("experiment == 'c'").sort_values("window_end")
    visit(page, folder)
    assert page.evaluate("window.Plotly") is None
    section = open_charts(page, "c")
    drawn = traces(section)
    assert pd.to_datetime(drawn["effect"][0], utc=True).tolist() == rows.window_end.tolist()
    columns = {
        "effect": "effect",
        "control's mean": "mean_control",
        "variant's mean": "mean_variant",
        "p": "p_value",
        "q": "q_value",
        "control": "n_control",
        "variant": "n_variant",
    }
    for name, column in columns.items():
        assert drawn[name][1] == pytest.approx(rows[column].tolist(), rel=1e-6)
    # The first window has too few visitors for an interval.
    outline = [*rows.adjusted_ci_low[1:], *rows.adjusted_ci_high[:0:-1]]
    assert drawn["interval"][1][:-1] == pytest.approx(outline, rel=1e-6)
    expect(section.locator(".comparison summary")).to_contain_text("+7.5%")
    expect(section.locator(".comparison p")).to_contain_text("Variant: mean 2.15 over 600 visitors")


def test_hostile_and_long_names_stay_text_and_fit_a_phone(page, tmp_path):
    name = "x" * 200
    page.set_viewport_size({"width": 320, "height": 640})
    visit(page, analysed(tmp_path / "out", {name: 0.25, HOSTILE: 0}, metric=HOSTILE, variant=HOSTILE + name))
    section = open_charts(page, name)
    expect(section.locator(".comparison bdi").first).to_contain_text("</script><img src=x onerror=alert(1)>")
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_harm_comes_first_can_be_picked_out_and_fits_a_phone(page, tmp_path):
    folder = analysed(tmp_path / "out", dict.fromkeys("abcdef", -0.25))
    pq.write_table(early_look({"experiment": "new", "variant": HOSTILE}), folder / EARLY_FILE)
    write_report(str(folder))
    page.set_viewport_size({"width": 320, "height": 640})
    visit(page, folder)
    expect(page.locator("section h2").first).to_have_text("new")
    expect(page.locator(".so-far .harmed td")).to_have_text(
        ["y", "0.200", "0.0500", "-75.0%", "harm (q 0.001)"]
    )
    assert page.locator(".so-far th").first.bounding_box()["width"] > 200
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    page.get_by_label("Verdict").select_option("harm")
    expect(page.locator("section:visible h2")).to_have_text(["new"])


def test_a_log_without_times_is_drawn_as_one_look(page, tmp_path):
    rows = "".join(f"control,{n % 2}\nb,{n % 3}\n" for n in range(300))
    (tmp_path / "log.csv").write_text(f"variant,y\n{rows}")
    assert run(tmp_path / "log.csv", '[metrics.y]\ntype = "mean"\ncolumn = "y"\n', tmp_path / "out") == 0
    visit(page, tmp_path / "out")
    section = open_charts(page, "experiment")
    assert traces(section)["effect"] == [["the whole log"], [0.5]]
    expect(section.locator("figure").first.locator(".scatterlayer .point")).to_be_visible()


def test_a_bar_stands_where_its_numbers_say(page, tmp_path):
    folder = analysed(tmp_path / "out", {"e": 0.25})
    row = results(folder).iloc[-1]
    visit(page, folder)
    expect(page.locator(".axis")).to_have_text("-20%0+20%")
    whole, span = (page.locator(part).bounding_box() for part in (".bar", ".bar .span"))
    ends = [(x - whole["x"]) / whole["width"] * 0.4 - 0.2 for x in (span["x"], span["x"] + span["width"])]
    assert ends == pytest.approx([row.lift_low, row.lift_high], abs=0.002)


def test_a_changed_split_is_drawn_over_time(page, tmp_path):
    days = [("2026-01-05", 900, 100), ("2026-01-06", 900, 100), ("2026-01-07", 500, 500)]
    rows = [
        {"timestamp": day, "variant": arm, "y": n % 2}
        for day, *counts in days
        for arm, count in zip(("control", HOSTILE), counts, strict=True)
        for n in range(count)
    ]
    pd.DataFrame(rows).to_parquet(tmp_path / "log.parquet")
    plan = 'window = "1d"\n[metrics.y]\ntype = "mean"\ncolumn = "y"\n'
    assert run(tmp_path / "log.parquet", plan, tmp_path / "out", "--complete") == 0
    visit(page, tmp_path / "out")
    expect(page.locator(".shares .js-plotly-plot")).to_have_count(1)
    assert traces(page.locator(".shares"))["arm 1"][1] == [0.1, 0.1, 0.5, 0.5]
    expect(page.locator(".key").last).to_contain_text("<img src=x")
    assert page.locator("img").count() == 0


def test_the_lift_by_age_is_drawn_and_a_quantile_is_no_mean(page, tmp_path):
    """The variant doubles the first day's views, and leaves the second day's alone."""
    random, visitors = np.random.default_rng(0), np.arange(2000)
    rows = [pd.DataFrame({"timestamp": START, "visitor": visitors, "variant": ["control", "b"] * 1000})]
    for hours, rate in [(1, 1 + visitors % 2), (25, np.ones(2000))]:
        seen = np.repeat(visitors, random.poisson(rate))
        time, value = START + pd.Timedelta(hours=hours), random.exponential(1, len(seen))
        rows.append(pd.DataFrame({"timestamp": time, "visitor": seen, "event": "view", "value": value}))
    pd.concat(rows).to_parquet(tmp_path / "log.parquet")
    plan = """conversion_window = "2d"
        [metrics]
        load = { type = "quantile", quantile = 0.9, event = "view" }
        views = { type = "count", event = "view", by_age = "1d" }"""
    assert run(tmp_path / "log.parquet", plan, tmp_path / "out", "--complete") == 0
    periods = pd.read_csv(tmp_path / "out/latest_segments.csv")
    visit(page, tmp_path / "out")
    expect(page.locator(".ages .js-plotly-plot")).to_have_count(1)
    assert traces(page.locator(".ages"))["lift"] == [["0d to 1d", "1d to 2d"], pytest.approx(periods.lift)]
    expect(page.locator(".difference")).to_contain_text("how novelty shows")
    page.locator(".comparison summary").first.click()
    expect(page.locator("figcaption").nth(1)).to_have_text("Each arm's 90th percentile")


def test_one_of_a_thousand_comparisons_is_found_and_drawn(page, tmp_path):
    effects = {f"e{n}": 0.25 * (n == 500) for n in range(1000)}
    visit(page, analysed(tmp_path / "out", effects, windows=220))
    page.get_by_label("Verdict").select_option("better")
    expect(page.locator("section:visible h2")).to_have_text(["e500"])
    page.get_by_label("Verdict").select_option("")
    page.get_by_label("Find an experiment").fill("E999")
    expect(page.locator("output")).to_have_text("1 of 1000")
    _, visitors = traces(open_charts(page, "e999"))["variant"]
    assert (len(visitors), visitors[0], visitors[-1]) == (200, 1000, 220_000)
    assert page.locator(".js-plotly-plot").count() == 4


def test_a_live_page_reloads_and_keeps_what_was_open(page, tmp_path):
    def publish(folder):
        mark_live(folder)
        write_report(str(folder))

    folder = tmp_path / "out"
    publish(all_pending(folder))
    page.clock.install()
    visit(page, folder)
    publish(analysed(folder, {"a": 0, "b": 0}))
    with page.expect_event("load"):  # saving what is open counts as a navigation, and comes earlier
        page.clock.fast_forward(10_000)
    section = open_charts(page, "b")
    publish(analysed(folder, {"a": 0, "b": 0.25}, windows=5))
    page.clock.fast_forward(10_000)
    expect(section.locator(".comparison p")).to_contain_text("5,000 visitors")
    expect(page.locator(".js-plotly-plot")).to_have_count(4)
    expect(page.locator("section h2")).to_have_text(["b", "a"])
    assert traces(section)["variant"][1][-1] == 5000
