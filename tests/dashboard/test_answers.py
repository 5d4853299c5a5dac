"""The dashboard's answers are right, and say what they leave out. Its gateway needs a token."""

import csv
import re
from urllib.parse import urlencode

import pandas as pd
import pytest
from playwright.sync_api import expect

from lowtide import Basis
from tests.dashboard import catalogue
from tests.support.browsing import Visit
from tests.support.hosting import eventually, hosted
from tests.support.showcase import DAY, HOUR, issue_as_the_loop
from tests.support.tables import plain, with_gaps

NOW = pd.Timestamp.now("UTC").floor("h")
START = NOW - 12 * DAY
CLEANER = ["US-TEX-ERCO", "US-CAR-DUK", "US-SW-PNM", "CA-AB", "SE-SE3", "ES", "PT", "AT", "CH", "my-rack"]
GERMANY = plain(12, "DE", level=600, start=START)
RAN = NOW - 2 * DAY  # When the recorded jobs could have started.


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    db = str(tmp_path_factory.mktemp("dashboard") / "db")
    security = {"read_tokens": ["reader"], "write_tokens": ["writer"]}
    settings = {"db": db, "model": "ewma", "http_port": 0, "security": security, "refresh": {"enabled": True}}
    with hosted({"token": "writer"}, **settings) as cluster:
        client = cluster.client
        client.push(with_gaps(GERMANY, (270, 273)), basis=Basis(accounting="consumption"))
        client.push(plain(12, "FR", level=50, start=START), basis=Basis(accounting="generation"))
        client.push(pd.concat(plain(12, grid, level=100 + 10 * n, start=START) for n, grid in enumerate(CLEANER)))
        client.push(plain(12, "PL", start=START - 10 * DAY))
        client.push(plain(12, "GB", level=10, start=START), basis=Basis("direct"))
        eventually(lambda: client.grids()["forecast_issue_time"].count() == 14)
        issue_as_the_loop(cluster, db, "DE", [NOW - 2 * DAY, NOW - DAY], token="writer")
        for grid in "DE", "GB":
            job = {"grids": [grid], "duration": "1h", "within": "24h", "power_kw": 1000, "start": RAN}
            client.record_run(f"ran-{grid}", started=RAN + 9 * HOUR, ended=RAN + 10 * HOUR, exit_code=0, job=job)
        for n in range(50):
            client.create_job("FR", job_id=f"waits-{n:02}", duration="1h", within="9h")
        yield cluster


@pytest.fixture
def reader(visit):
    visit.page.add_init_script("sessionStorage.setItem('token', 'reader')")
    return visit


def figure(page, label):
    return page.locator(".figures div", has=page.get_by_text(label, exact=True))


def test_signing_in_leads_to_the_address_that_was_asked_for_and_lasts_for_the_tab(visit):
    page = visit.open("?view=grid&grid=FR")
    expect(page.locator("#problem")).to_be_hidden()
    page.get_by_label("Token").fill("reader")
    page.get_by_label("Token").press("Enter")
    expect(page.locator("h1")).to_have_text("France")
    expect(visit.open("?view=plan&grid=FR").locator("#answer")).to_contain_text("Run on France")
    assert page.evaluate("JSON.stringify(localStorage) + document.cookie + location").count("reader") == 0


def test_a_grids_page_says_why_its_forecast_is_as_it_is(reader, site):
    explanation = site.client.stored_forecast("FR").details["explanation"][0]
    expect(reader.open("?view=grid&grid=FR").locator("#why")).to_have_text(f"Why this forecast: {explanation}.")


def test_the_searchs_catalogue_is_up_to_date():
    assert catalogue.FILE.read_text("utf-8") == catalogue.text(), "run python -m tests.dashboard.catalogue"


def test_a_search_takes_a_whole_name_for_its_zone_and_says_if_that_is_not_stored(reader):
    page = reader.open("?q=europe-west1")
    expect(page.locator(".warning")).to_have_text("Belgium (BE) is not stored. Add it with lowtide fetch BE.")
    expect(page.locator(".strip")).to_have_count(0)
    for typed, found, absent in [
        ("europe-west10", ["DE"], []),
        ("GCP:Europe-West1, france", ["FR"], ["BE"]),
        ("usa", CLEANER[:3], []),
        ("be", [], ["BE"]),  # Not Alberta.
        ("Sverige", ["SE-SE3"], []),
        ("uk", ["GB"], []),  # Not Duke Energy.
        ("West US", [], ["US-CAL-CISO"]),
        ("mexico", ["US-SW-PNM"], ["MX"]),
        ("my", ["my-rack"], ["MY"]),
        ("germ", ["DE"], []),
    ]:
        page.get_by_label("Search").fill(typed)
        expect(page.locator(".warning code")).to_have_text([f"lowtide fetch {zone}" for zone in absent])
        expect(page.locator("tbody .name")).to_have_count(len(found))
        for grid in found:
            expect(page.locator(f".name a[href$='grid={grid}']")).to_be_visible()


def test_a_plans_address_gives_the_same_plan_in_another_zone_and_names_the_zone(reader, browser, site):
    with reader.page.expect_response("**/api/Schedule") as first:
        page = reader.open("?view=plan&grid=DE")
    expect(page.locator("#answer")).to_contain_text(re.compile(r"\(Asia/(Kolkata|Calcutta)\)"))
    other = Visit(browser, site.url, timezone_id="America/New_York")
    other.page.add_init_script("sessionStorage.setItem('token', 'reader')")
    with other.page.expect_response("**/api/Schedule") as second:
        other.page.goto(page.url)
    assert second.value.request.post_data_json == first.value.request.post_data_json
    expect(page.locator("#odds")).to_contain_text("Nine times in ten, it saves")
    start = pd.Timestamp(first.value.json()["schedule"]["plan"]["slots"][0]["startTime"]).tz_convert("America/New_York")
    expect(other.page.locator("#answer")).to_contain_text(re.compile(rf"{start:%H:%M} to .* \(America/New York\)"))
    expect(other.page.locator(".warning:visible")).to_have_count(0)
    other.page.close()


def test_a_plans_address_keeps_its_deadline_later_and_says_that_it_was_made_anew(reader):
    def opened(ago):
        return reader.open("?" + urlencode({"view": "plan", "grid": "DE", "tz": "UTC", "at": (NOW - ago).isoformat()}))

    page = opened(10 * HOUR)
    expect(page.locator("#result .warning")).to_contain_text("made anew")
    expect(figure(page, "Deadline")).to_contain_text(f"{NOW + 14 * HOUR:%a %H:%M}")
    expect(opened(2 * DAY).get_by_role("alert")).to_have_text("No plan: its deadline has passed.")
    page.get_by_role("button", name="Plan").click()
    expect(figure(page, "Deadline")).to_contain_text("in 24 h")
    expect(page.locator("main")).not_to_contain_text("made anew")


def test_an_answer_is_marked_as_old_while_the_form_differs(reader):
    page = reader.open("?view=plan&grid=DE")
    mark = page.get_by_text("the answer below is old")
    for change, is_old in [
        (lambda: page.get_by_label("Runs for").fill("5"), True),
        (lambda: page.get_by_label("Runs for").fill("3"), False),
        (lambda: page.get_by_label("May pause").check(), True),
        (lambda: page.get_by_role("button", name="Plan").click(), False),
        (lambda: page.get_by_label("Would run on").select_option("FR"), True),
    ]:
        change()
        expect(mark).to_be_visible(visible=is_old)
    assert reader.barriers() == []


@pytest.mark.parametrize(
    ("query", "failures"),
    [
        (
            "?view=grid&grid=DE&with=FR",
            [
                ("GetForecast", "the forecast of Germany", "#verdict"),
                ("GetHistory", "the history of France", "#intensity .band"),
                ("ListOutlooks", "the outlook", "#intensity .dashed >> nth=0"),
                ("Impute", "the imputed values", "#intensity .band"),
                ("ListForecasts", "the past forecasts", "#intensity .band"),
            ],
        ),
        ("?view=plan&grid=DE", [("Schedule", "the plan", "form"), ("ListOutlooks", "the outlook", "#answer")]),
        (
            "?view=jobs",
            [
                ("ListSavings", "the savings", "table"),
                ("ListOutlooks", "the outlook", "table"),
                ("ListJobs", "the jobs", ".figures"),
            ],
        ),
    ],
    ids=["grid", "plan", "jobs"],
)
def test_a_call_that_fails_is_named_and_the_rest_is_shown(reader, query, failures):
    for method, what, rest in failures:
        reader.page.route(f"**/api/{method}", lambda route: route.fulfill(status=503, json={"detail": "it is down"}))
        page = reader.open(query)
        expect(page.locator("#problem")).to_contain_text(f"Could not load {what}: it is down")
        expect(page.locator(rest)).to_be_visible()
        page.unroute(f"**/api/{method}")


def test_a_plan_is_shown_without_its_runners_ups_curves(reader):
    def only_the_plan(route):
        return route.continue_() if len(route.request.post_data_json["job"]["grids"]) > 1 else route.abort()

    reader.page.route("**/api/Schedule", only_the_plan)
    page = reader.open("?view=plan&grid=DE&move=with&with=FR")
    expect(page.locator("#answer")).to_contain_text("Run on France")
    expect(page.locator("#problem")).to_contain_text("Could not load the forecast of Germany")


def test_a_call_that_hangs_is_named_and_joins_the_rest_when_it_answers(reader):
    page, held = reader.page, []
    page.route("**/api/GetForecast", lambda route: held.append(route))
    page.goto(f"{reader.url}/?view=grid&grid=DE")
    expect(page.locator("#problem")).to_contain_text("Still waiting for the forecast of Germany")
    expect(page.locator("#verdict")).to_be_visible()
    [route] = held
    route.continue_()
    expect(page.locator("#intensity .band")).to_be_visible()
    expect(page.locator("#problem")).to_be_hidden()


def test_each_grid_that_is_left_out_is_named_with_its_reason(reader):
    stale = re.compile("Poland is left out. Its last trusted observation is 10 days old")
    apart = [re.compile("Great Britain is left out. Its basis is direct"), "Mars is left out. It is not stored."]
    page = reader.open("?view=plan&grid=DE&move=with&with=PL&with=GB&with=Mars")
    expect(page.locator("#result .warning")).to_have_text([stale, *apart])
    expect(page.locator("#answer")).to_contain_text("Run on Germany")
    expect(reader.open("?view=plan&grid=DE&move=pin&pin=PL&pin=FR").locator("#result .warning")).to_have_text(stale)
    expect(reader.open("?view=grid&grid=DE&with=GB&with=Mars").locator(".warning")).to_have_text(apart)


def test_a_home_grid_that_is_ranked_last_is_listed_with_its_rank(reader):
    page = reader.open("?view=plan&grid=DE&move=any")
    expect(page.locator("tbody tr")).to_have_count(11)
    expect(page.locator("tbody tr").last).to_contain_text("12. Germany (where it would run)")
    expect(page.locator(".notes")).to_contain_text("Poland is left out")


def test_two_bases_are_ranked_and_compared_apart(reader):
    page = reader.open()
    headings = ["Lifecycle, average intensity", "Direct, average intensity", "Not ranked"]
    expect(page.locator("h2")).to_have_text(headings)
    expect(figure(page, "Cleanest now")).to_contain_text("France")  # Great Britain's numbers are lower.
    page.get_by_label("Basis").select_option("direct, average")
    expect(page.locator(".name a")).to_have_text(["Great Britain"])
    expect(reader.open("?view=grid&grid=DE").locator("#with option", has_text="Britain")).to_have_count(0)
    expect(page.locator("#with option", has_text="France")).to_have_count(1)


def test_the_overview_a_grids_page_and_its_csv_say_whether_imports_are_counted(reader):
    note = "Imports are not counted for France, unlike others here"
    page = reader.open()
    expect(page.locator("main")).to_contain_text(note)
    page.get_by_label("Search").fill("FR, ES")
    expect(page.locator("main")).not_to_contain_text(note)
    page.locator(".name a", has_text="France").click()
    expect(page.locator(".title")).to_contain_text("· without imports")
    expect(reader.open("?view=grid&grid=DE&with=FR&with=ES").locator(".title")).to_contain_text("· with imports")
    expect(page.locator(".notes")).to_contain_text(note)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    rows = csv.DictReader(download.value.path().read_text().splitlines())
    assert {(row["grid"], row["accounting"]) for row in rows} == {
        ("DE", "consumption"),
        ("FR", "generation"),
        ("ES", ""),
    }


def test_a_past_forecast_is_chosen_and_scored_against_what_happened(reader):
    with reader.page.expect_response("**/api/ListForecasts") as answer:
        page = reader.open("?view=grid&grid=DE&tz=UTC")
    issued = f"{NOW - DAY:%Y-%m-%dT%H:%M:%SZ}"
    page.get_by_label("Issued").select_option(issued)
    [forecast] = [one["forecast"] for one in answer.value.json()["forecasts"] if one["forecast"]["issueTime"] == issued]
    errors = (with_gaps(GERMANY, (270, 273))["carbon_intensity"][-24:] - forecast["values"][:24]).abs()
    verdict = f"Over the 21 steps observed since, it was off by {errors.mean():.0f} "
    expect(page.locator("#verdict")).to_contain_text(verdict)
    expect(page.locator("#past .faint")).to_have_count(1)
    page.reload()
    expect(page.locator("#verdict")).to_contain_text(verdict)


def test_jobs_are_paged_and_their_realised_savings_are_summed_for_each_basis(reader):
    page = reader.open("?view=jobs")
    expect(page.locator("tbody tr")).to_have_count(50)
    expect(page.get_by_role("button", name="Newer")).to_be_disabled()
    page.get_by_role("button", name="Older").click()
    expect(page.locator("tbody td:first-child")).to_have_text(["ran-DE", "ran-GB"])
    expect(page.get_by_role("button", name="Older")).to_be_disabled()
    at_once, ran = GERMANY.set_index("time")["carbon_intensity"][[RAN, RAN + 9 * HOUR]].astype(float)
    # A megawatt for an hour emits as many kilograms as the intensity has grams.
    shown = [float(text.rstrip("%")) for text in page.locator("tbody tr").first.locator("td").all_text_contents()[-3:]]
    assert shown[:2] == pytest.approx([ran, at_once - ran], abs=0.06)
    assert shown[2] == pytest.approx(100 * (1 - ran / at_once), abs=0.51)
    expect(figure(page, "Saved").first).to_contain_text(f"{shown[1]:.1f} kg")
    expect(figure(page, "Emitted")).to_contain_text(["by 1 job; lifecycle", "by 1 job; direct"])


def test_jobs_are_filtered_by_their_labels_and_a_retry_has_a_row_of_its_own(browser):
    with hosted(http_port=0) as cluster:
        cluster.client.push(GERMANY)
        for name, labels in (("ours", {"team": "<b>a=b", "kind": "x"}), ("theirs", {"team": "c"})):
            job = {"grids": "DE", "start": RAN, "duration": 1, "within": 9, "power_kw": 1, "labels": labels}
            for start in (RAN, RAN + 2 * HOUR):
                cluster.client.record_run(name, started=start, ended=start + HOUR, job=job)
        page = Visit(browser, cluster.url).open("?view=jobs")
        expect(page.locator("tbody tr")).to_have_count(4)
        page.get_by_label("Label").select_option("team=<b>a=b")
        expect(page.locator("tbody td:first-child")).to_have_text(["ours", "ours"])
        expect(figure(page, "Emitted")).to_contain_text("by 1 job;")
        page.get_by_role("button", name="Remove the filter team=<b>a=b").click()
        expect(page.locator("tbody tr")).to_have_count(4)
        page.close()


def test_jobs_on_the_gateways_later_pages_are_listed_too(reader):
    def in_small_pages(route):
        route.continue_(post_data=route.request.post_data_json | {"pageSize": 20})

    reader.page.route("**/api/ListJobs", in_small_pages)
    expect(figure(reader.open("?view=jobs"), "Stored")).to_contain_text("52 jobs")
    assert reader.calls.count("ListJobs") == 3


def test_a_plans_notes_name_their_grid_and_leave_out_covariates_that_outlast_the_job(browser):
    hours = pd.date_range(START, NOW + 39 * HOUR, freq="h")
    weather = pd.DataFrame({"grid": "FR", "issue_time": START, "time": hours, "wind_speed": hours.hour % 7 + 1.0})
    with hosted(http_port=0, model="sarimax", refresh={"enabled": True}) as cluster:
        cluster.client.push_covariates(weather)
        cluster.client.push(pd.concat([GERMANY, plain(12, "FR", level=50, start=START)]))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count() == 2)
        visit = Visit(browser, cluster.url)
        page = visit.open("?view=plan&grid=DE&move=any&within=48")
        expect(page.locator(".notes li", has_text="covariates cover")).to_have_text([re.compile("^FR: covariates")])
        expect(visit.open("?view=plan&grid=DE&move=any").locator("#answer")).to_contain_text("Run on France")
        expect(page.locator("main")).not_to_contain_text("covariates cover")
        page.close()
