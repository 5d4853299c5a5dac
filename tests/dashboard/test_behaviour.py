"""What the dashboard does for a reader, on small simulated grids."""

import csv
import re
from urllib.parse import parse_qs, urlencode, urlsplit

import pandas as pd
import pytest
from playwright.sync_api import expect

from lowtide import Basis
from tests.support.browsing import Visit
from tests.support.hosting import eventually, hosted
from tests.support.tables import plain, with_gaps

MARKUP = '<img src=x onerror="document.title=1">&view=jobs#'
FORMULA = '=SUM(1,"2")'
HOUR = pd.Timedelta("1h")
NOW = pd.Timestamp.now("UTC").floor("h")
GERMANY = with_gaps(plain(12, "DE", start=NOW - 288 * HOUR), (250, 260))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    settings = {"db": str(tmp_path_factory.mktemp("dashboard") / "db"), "model": "lowtide-mini", "http_port": 0}
    with hosted(refresh={"enabled": True}, **settings) as cluster:
        levels = {"FR": 50, MARKUP: 900, FORMULA: 600}
        others = [plain(12, grid, level=level, start=NOW - 288 * HOUR) for grid, level in levels.items()]
        cluster.client.push(pd.concat([GERMANY, *others, plain(0.1, "new", start=NOW - 3 * HOUR)]))
        cluster.client.push(plain(12, "older", level=20, start=NOW - 528 * HOUR))
        cluster.client.push(plain(12, "GB", level=10, start=NOW - 288 * HOUR), basis=Basis("direct"))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count() == 6)
        yield cluster


def query_of(page):
    return parse_qs(urlsplit(page.url).query)


def test_each_basis_is_ranked_alone_and_the_view_is_in_the_url(visit):
    page = visit.open()
    names = page.locator(".name a")
    expect(names).to_have_text(["France", "Germany", FORMULA, MARKUP, "Great Britain", "new", "older"])
    expect(page.locator("td.rank")).to_have_text(["1", "2", "3", "4", "1", "", ""])
    page.get_by_label("Pin Germany").click()
    expect(names.first).to_have_text("Germany")
    page.get_by_label("Search").fill("deutschland, FRANCE")
    page.get_by_label("Ahead").select_option("24")
    assert query_of(page) == {"pin": ["DE"], "q": ["deutschland, FRANCE"], "hours": ["24"]}
    page.reload()
    expect(names).to_have_text(["Germany", "France", "Germany"])
    page.go_back()
    expect(page.get_by_label("Ahead")).to_have_value("48")
    page.get_by_label("Search").fill("Atlantis")
    expect(page.locator("main")).to_contain_text("No stored grid matches")
    assert query_of(visit.open()) == {"pin": ["DE"]}


def test_the_keyboard_reads_the_heat_map_and_the_chart_in_the_chosen_zone(visit):
    page = visit.open()
    expect(page.locator("#zone option:checked")).to_contain_text("UTC+5:30")
    page.locator(".name a").first.focus()
    page.keyboard.press("ArrowDown")
    expect(page.locator(".tip").first).to_contain_text(re.compile(r"Germany.*:30"))
    page.keyboard.press("Enter")
    expect(page.locator("#intensity .band")).to_be_visible()
    for zone in "UTC", "America/Los_Angeles":
        page.get_by_label("Times in").select_option(zone)
        expect(visit.settled().locator("#intensity .band")).to_be_visible()
        for key in "Home", "ArrowRight":
            page.locator("#intensity").press(key)
        time, value = GERMANY.iloc[-71][["time", "carbon_intensity"]]
        expect(page.locator("#intensity .tip")).to_contain_text(f"{time.tz_convert(zone):%H:%M}observed{value:.0f}")
    assert page.locator("#intensity .dashed").get_attribute("d").count("L") == 11  # The gap, imputed.


def test_the_axis_keeps_round_hours_when_the_clocks_change(visit):
    script = """async () => {
        const time = await import("./static/time.js");
        time.useZone("Europe/Berlin");
        return time.ticks(Date.parse("2025-03-29T23:00Z"), Date.parse("2025-03-30T02:00Z"), 9).map((t) => t.label);
    }"""
    assert visit.open().evaluate(script) == ["00:00", "01:00", "03:00", "04:00"]


def test_users_text_stays_text(visit, site):
    site.client.create_job(MARKUP, job_id="<b>job</b>", duration="1h", within="9h")
    page = visit.open()
    page.locator(".name a", has_text="<img").click()
    expect(page.locator("h1")).to_have_text(MARKUP)
    assert query_of(page) == {"view": ["grid"], "grid": [MARKUP]}
    page.get_by_label("Compare with").select_option(FORMULA)
    page.get_by_role("button", name="Add").click()
    expect(page.locator(".legend").first).to_contain_text(FORMULA)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert re.fullmatch(r"[\w-]+\.csv", download.value.suggested_filename)
    rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert {row["grid"] for row in rows} == {MARKUP, f"'{FORMULA}"}
    assert sum(row["kind"] == "observed" for row in rows) == 2 * 72
    assert float(rows[-1]["lower"]) < float(rows[-1]["carbon_intensity"]) < float(rows[-1]["upper"])
    page.get_by_role("link", name="Jobs", exact=True).click()
    expect(page.locator("td").first).to_have_text("<b>job</b>")
    expect(page.locator("img")).to_have_count(0)


def test_a_past_range_has_no_forecast(visit):
    page = visit.open("?view=grid&grid=DE&tz=UTC&days=1")
    page.get_by_label("Up to").fill(f"{NOW - 120 * HOUR:%Y-%m-%d}")
    expect(page.locator(".legend").first).to_have_text("observed")
    assert page.locator("#intensity .line").get_attribute("d").count("L") == 23
    page.get_by_role("button", name="Latest").click()
    expect(page.locator("#intensity .band")).to_be_visible()


def test_a_plan_stays_on_one_basis_and_says_why_it_failed(visit):
    page = visit.open("?view=plan&grid=DE&move=any")
    expect(page.locator("#answer")).to_contain_text("Run on France")
    expect(page.locator("tbody a")).to_have_text(["Germany", FORMULA, MARKUP])
    page.get_by_label("Runs for").fill("30")
    page.get_by_role("button", name="Plan").click()
    expect(page.get_by_role("alert")).to_contain_text("does not fit")


def test_a_job_that_stays_on_its_grid_has_other_times_as_runners_up(visit):
    page = visit.open("?view=plan&grid=eu-central-1&runs=2&within=48")
    expect(page.locator("#answer")).to_contain_text("Run on Germany")
    best = int(page.locator(".figures div", has_text="Mean intensity").locator("strong").text_content())
    others = [int(text) for text in page.locator("td[data-label$='kWh']").all_text_contents()]
    assert others
    assert others == sorted(others)
    assert best <= 1.1 * others[0], "the plan is chosen on the point forecast, and these are means"
    expect(page.locator("#planned .slot-label", has_text="2")).to_be_visible()


def test_the_runners_ups_curves_reach_a_deadline_beyond_their_current_forecasts(visit):
    page = visit.open("?view=plan&grid=DE&move=any&within=200")
    curves = page.locator("#planned .line")
    expect(curves).to_have_count(4)
    ends = curves.evaluate_all("(all) => all.map((curve) => curve.getBBox().x + curve.getBBox().width)")
    assert max(ends) - min(ends) < 10


def test_a_plan_that_pauses_says_when_it_runs(visit):
    page = visit.open("?view=plan&grid=DE&runs=20&within=72&pause=on")
    pauses = int(re.search(r"with (\d+) pause", page.locator("#answer").text_content())[1])
    expect(page.locator("h3:text('It runs') + ul li")).to_have_count(pauses + 1)


def test_the_heat_maps_hours_stay_inside_their_card_at_any_time_of_day(visit):
    page = visit.open()
    sticks_out = """() => [...document.querySelectorAll(".hours span")].some((label) =>
        label.getBoundingClientRect().right > label.closest(".card").getBoundingClientRect().right)"""
    page.set_viewport_size({"width": 320, "height": 800})
    for offset in range(-12, 12):
        page.evaluate("async (tz) => (await import('./static/route.js')).change({ tz })", f"Etc/GMT{offset:+}")
        assert not visit.settled().evaluate(sticks_out), offset


def test_back_returns_to_the_row_that_was_opened_and_unpinning_keeps_the_keyboards_place(visit):
    visit.page.set_viewport_size({"width": 1280, "height": 300})
    page = visit.open("?pin=FR")
    page.get_by_label("Pin France").first.press("Enter")
    expect(page.get_by_label("Pin France")).to_have_count(1)
    expect(page.get_by_label("Pin France")).to_be_focused()
    last = page.locator(".name a", has_text="older")
    last.press("Enter")
    expect(page.locator("h1")).to_contain_text("older")
    page.go_back()
    expect(last).to_be_focused()
    expect(last).to_be_in_viewport()


def test_times_in_the_gateways_messages_follow_the_chosen_zone(visit):
    alert = visit.open("?view=plan&grid=DE&runs=30").get_by_role("alert")
    expect(alert).to_contain_text(re.compile(r"between \w{3} \d+ \w{3}, \d\d:\d\d and its deadline"))


def test_a_half_filled_plan_survives_a_change_of_zone(visit):
    page = visit.open("?view=plan&grid=DE")
    page.get_by_label("Runs for").fill("5")
    page.get_by_label("May pause").check()
    page.get_by_label("Times in").select_option("UTC")
    expect(visit.settled().get_by_label("Runs for")).to_have_value("5")
    expect(page.get_by_label("May pause")).to_be_checked()
    assert query_of(page)["tz"] == ["UTC"]


def test_a_plans_form_does_not_follow_the_reader_to_a_grid_that_is_still_loading(visit):
    page = visit.open("?view=plan&grid=DE&move=any")
    page.route("**/api/ListOutlooks", lambda _: None)
    page.locator("#answer a").click()
    page.get_by_label("Times in").select_option("UTC")
    assert query_of(page) == {"view": ["grid"], "grid": ["FR"], "tz": ["UTC"]}


def test_the_hours_ahead_follow_the_reader_to_a_grid_and_back_but_not_to_the_next_visit(visit):
    page = visit.open("?hours=96")
    page.locator(".name a", has_text="France").click()
    expect(page.locator("main")).to_contain_text("Cleanest in 96 h")
    page.get_by_role("link", name="Outlook").click()
    expect(page.get_by_label("Ahead")).to_have_value("96")
    assert query_of(visit.open()) == {}


def test_a_stale_grid_does_not_win_its_own_plan(visit):
    expect(visit.open("?view=plan&grid=older&move=any").locator("#answer")).to_contain_text("Run on France")


def test_a_plan_shows_the_gateways_own_figures(visit):
    with visit.page.expect_response("**/api/Schedule") as answer:
        page = visit.open("?view=plan&grid=DE&tz=UTC&runs=3&kw=10")
    plan = answer.value.json()["schedule"]["plan"]
    expect(page.locator("#answer")).to_contain_text(f"{pd.Timestamp(plan['slots'][0]['startTime']):%H:%M} to")
    expect(page.locator("main")).to_contain_text(f"Emissions{plan['meanIntensity'] * 3 * 10 / 1000:.2f}")


def test_a_whole_id_finds_that_grid_alone_and_a_links_pins_do_not_replace_ones_own(visit):
    page = visit.open()
    page.get_by_label("Pin Germany").click()
    visit.open("?pin=GB").get_by_label("Pin France").click()
    assert query_of(visit.open()) == {"pin": ["DE", "FR"]}
    expect(visit.open("?view=grid&grid=eu-central-1").locator("h1")).to_have_text("Germany")
    expect(visit.open("?pin=&q=de").locator(".name a")).to_have_text(["Germany"])  # Not "older".


@pytest.mark.parametrize("view", ["outlook", "grid", "plan", "jobs"])
def test_a_mistyped_address_still_gives_a_page(visit, view):
    wrong = dict.fromkeys(["tz", "pin", "sort", "hours", "basis", "days", "with", "move", "runs", "page"], "toString")
    for grid in "DE", "new", "unknown":
        page = visit.open("?" + urlencode(wrong | {"view": view, "grid": grid, "until": "2020-99-99"}))
        expect(page.locator("h1")).to_be_visible()
        expect(page.locator("#problem")).to_be_hidden()
        expect(page.locator("main")).not_to_contain_text(re.compile("NaN|undefined"))


def test_an_outage_is_shown_and_passes(visit):
    page = visit.page
    page.clock.install()
    visit.open()
    page.route("**/*", lambda route: route.abort())
    page.clock.run_for(61_000)
    expect(page.get_by_role("alert")).to_contain_text("does not answer. What is shown may be out of date")
    expect(page.locator(".strip")).to_have_count(7)
    page.get_by_role("link", name="Jobs", exact=True).click()
    expect(page.locator("h1")).to_have_text("This view could not be loaded")
    page.get_by_role("button", name="Try again").click()
    expect(visit.settled().get_by_role("alert")).to_contain_text("The gateway does not answer.")
    page.unroute("**/*")
    page.get_by_role("button", name="Try again").click()
    expect(page.locator("h1")).to_contain_text(re.compile("job", re.IGNORECASE))


def test_signing_in_to_an_empty_store(browser):
    with hosted({"token": "reader"}, http_port=0, security={"read_tokens": ["reader"]}) as cluster:
        visit = Visit(browser, cluster.url)
        page = visit.open()
        for token, answer in ("wrong", "refused that token"), ("reader", "No grid is stored yet"):
            page.get_by_label("Token").fill(token)
            page.get_by_role("button", name="Sign in").click()
            expect(page.locator("main")).to_contain_text(answer)
            assert visit.barriers() == []
        assert "reader" not in page.url
        page.get_by_role("link", name="Jobs", exact=True).click()
        expect(page.locator("h1")).to_have_text("No job is stored yet")
        page.close()
