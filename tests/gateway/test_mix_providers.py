"""Every source of generation and flows gives the same thing for the same grid, through its own quirks."""

import asyncio
import json
import socket
import threading
from contextlib import suppress

import numpy as np
import pytest

from lowtide import InvalidInputError, UnavailableError, __version__
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.data.zones import all_zones
from lowtide.settings import Settings
from lowtide_gateway.fetching.downloads import IntensityMethod
from lowtide_gateway.fetching.feeds import Feeds
from lowtide_gateway.fetching.providers.entsoe import _code
from lowtide_gateway.fetching.providers.entsoe_borders import neighbours_of
from lowtide_gateway.store.tables import open_database
from tests.support.providers import serving_providers, truth

NOW = parse_time("2024-01-06T12:10")
START, END = parse_time("2023-12-28"), parse_time("2024-01-06T10:00")  # Across New Year.
HOURS = range(START, END, HOUR)
TRACED = IntensityMethod("consumption", "zone")
AMERICAN = ("eia", "eiamonitor", "eiafiles")
SOURCES = [
    *((name, zone) for name in AMERICAN for zone in ("US-TEX-ERCO", "US-MIDA-PJM")),
    *((name, "DE") for name in ("energycharts", "smard", "entsoe")),
    *((name, "DK") for name in ("energycharts", "energinet", "entsoe")),
    ("entsoe", "DK-DK1"),
]
OTHERS = [
    ("japan", "JP-TK", {"JP-TH": 90 * 5550 / 7650, "JP-CB": 90 * 2100 / 7650}),
    ("japan", "JP-KY", {"JP-CG": 90}),
    ("japan", "JP-HKD", {"JP-TH": 90}),
    ("japan", "JP-TH", {"JP-HKD": 90 * 900 / 6450, "JP-TK": 90 * 5550 / 6450}),
    ("japan", "JP-CB", {"JP-TK": 90 * 21 / 49, "JP-HR": 90 * 3 / 49, "JP-KN": 90 * 25 / 49}),
    ("japan", "JP-ON", {}),
    ("ons", "BR-S", {"BR-CS": -20, "AR": 70}),
    ("ons", "BR", {"AR": 70}),
    ("ieso", "CA-ON", {"US-MIDW-MISO": -40, "CA-QC": 25}),
]
ONE_EACH = dict(reversed([source[:2] for source in (*SOURCES, *OTHERS)]))


@pytest.fixture
def providers(clock):
    clock.set(NOW)
    with serving_providers() as (stand_ins, settings):
        stand_ins.settings, stand_ins.kept_since = settings, START - 9 * DAY
        yield stand_ins


def feeds_for(providers, name, zone, database=None, **own):
    settings = Settings().with_changes(providers=providers.settings, grids={zone: {"provider": name}})
    return Feeds(settings.with_changes(providers={name: own}), database)


def download(feeds, zone, start=START, end=END, method=TRACED):
    return asyncio.run(feeds.download(feeds.sources(zone), method, start, end))


def fetch(providers, name, zone, *period, **own):
    return download(feeds_for(providers, name, zone, **own), zone, *period)


@pytest.mark.parametrize(("name", "zone"), SOURCES)
def test_generation_and_flows_land_on_their_hours_with_imports_positive(providers, name, zone):
    found = fetch(providers, name, zone)
    np.testing.assert_allclose(found.series.mix["gas"], [truth(hour) for hour in HOURS], rtol=1e-6)
    np.testing.assert_allclose(found.balance.generation, [truth(hour) + 300 for hour in HOURS], rtol=1e-6)
    expected = {other: [providers.imports(zone, hour)[other] for hour in HOURS] for other in providers.imports(zone, 0)}
    assert {other: flow.round(3).tolist() for other, flow in found.balance.imports.items()} == expected
    assert (found.series.basis.accounting, np.isnan(found.series.values).any()) == ("consumption", False)
    assert all(request.headers["User-Agent"] == f"Lowtide/{__version__}" for request in providers.requests)


@pytest.mark.parametrize(("name", "zone", "imports"), OTHERS)
def test_the_publishers_of_files_do_too(providers, name, zone, imports):
    providers.nulls = {END - 5 * HOUR}
    found = fetch(providers, name, zone)
    expected = [np.nan if hour in providers.nulls else truth(hour) + 300 for hour in HOURS]
    np.testing.assert_allclose(found.balance.generation, expected, rtol=1e-6)
    assert {other: flow[-1] for other, flow in found.balance.imports.items()} == pytest.approx(imports)
    assert np.isnan(found.series.values).sum() == 1


@pytest.mark.parametrize(("name", "zone"), ONE_EACH.items())
def test_a_reply_that_is_cut_short_or_garbled_is_asked_for_again_but_not_for_ever(providers, name, zone):
    whole, answer = fetch(providers, name, zone, END - DAY), getattr(providers, name)
    for cuts in (2, 10**6):
        left = [cuts]

        def cut_short(*arguments, left=left):
            status, body, *_ = answer(*arguments)
            body = body if isinstance(body, bytes) else (body if isinstance(body, str) else json.dumps(body)).encode()
            left[0] -= 1
            return status, body if left[0] < 0 else body.rstrip(b",\r\n")[:-9] if left[0] % 2 else b"<html>Sorry"

        setattr(providers, name, cut_short)
        if cuts == 2:
            np.testing.assert_array_equal(fetch(providers, name, zone, END - DAY).series.values, whole.series.values)
        else:
            with pytest.raises(UnavailableError, match="cannot be read"):
                fetch(providers, name, zone, END - DAY)


@pytest.mark.parametrize("trickles", [False, True])
def test_a_reply_that_never_ends_is_given_up(providers, trickles):
    done = threading.Event()

    def serve(listener):
        with listener.accept()[0] as connection, suppress(OSError):
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n" * trickles)
            while not done.wait(0.05) and trickles and connection.send(b" "):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        with pytest.raises(UnavailableError, match=r"no whole reply came in 0\.3 s"):
            fetch(providers, "energinet", "DK", url=f"http://127.0.0.1:{listener.getsockname()[1]}", timeout=0.3)
        done.set()


def test_a_failed_page_does_not_drop_those_before_it(providers):
    answer, feeds = providers.eia, feeds_for(providers, "eia", "US-TEX-ERCO")
    providers.eia = lambda request, query, now: answer(request, query, now) if query["offset"] == "0" else (504, "")
    with pytest.raises(UnavailableError, match="504"):
        download(feeds, "US-TEX-ERCO", END - 50 * DAY, END, IntensityMethod())
    providers.eia = answer
    providers.requests.clear()
    assert not np.isnan(download(feeds, "US-TEX-ERCO", END - 50 * DAY, END, IntensityMethod()).series.mix["gas"]).any()
    assert [request.query["offset"] for request in providers.requests] == ["5000"]


def test_one_download_of_eias_files_serves_every_zone(providers):
    grids = {zone: {"provider": "eiafiles"} for zone in ("US-TEX-ERCO", "US-NY-NYIS")}
    feeds = Feeds(Settings().with_changes(providers=providers.settings, grids=grids))
    assert all(download(feeds, zone) for zone in grids)
    assert len(providers.requests) == 4, "two kinds of file for two half years"


def test_a_border_that_energy_charts_still_awaits_is_no_zero_and_a_deprecation_is_passed_on(providers):
    providers.imports = lambda zone, hour: {"DE": 900 * (hour < END - 2 * HOUR), "NO": 0}
    answer = providers.energycharts
    providers.energycharts = lambda *arguments: (200, answer(*arguments)[1] | {"deprecated": True})
    found = fetch(providers, "energycharts", "DK")
    assert np.isnan(found.series.values).nonzero()[0].tolist() == [len(HOURS) - 2, len(HOURS) - 1]
    assert ["will be withdrawn" in note for note in found.notes] == [True]


def test_a_zone_without_flows_is_refused_unless_it_is_an_island_or_has_no_known_borders(providers):
    assert fetch(providers, "energycharts", "CY").method.accounting == "consumption"
    assert fetch(providers, "entsoe", "DE_50HZ").method.accounting == "generation"
    providers.imports = lambda zone, hour: {}
    with pytest.raises(UnavailableError, match=r"no flows.* `--accounting generation`"):
        fetch(providers, "energycharts", "DK")


def test_entsoe_has_an_area_for_every_neighbour_and_borders_for_every_zone():
    zones = [zone.id for zone in all_zones() if zone.code_at("entsoe")]
    assert [zone for zone in zones if not neighbours_of(zone)] == ["CY"]
    assert all(len(_code(neighbour)) == 16 for zone in zones for neighbour in neighbours_of(zone))


@pytest.mark.parametrize("name", ["energinet", "smard", "japan", "ons"])
def test_an_unknown_zone_is_named_before_any_call(providers, name):
    with pytest.raises(InvalidInputError, match=f"{name} has "):
        fetch(providers, name, "nowhere")
    assert not providers.requests


def test_replicas_share_one_allowance_and_the_wait_that_a_provider_asks_for(providers, db_url):
    databases = [open_database(db_url) for _ in range(2)]
    one, other = (feeds_for(providers, "energycharts", "DK", database) for database in databases)
    providers.next_replies.append((429, "", {"Retry-After": "900"}))
    with pytest.raises(UnavailableError, match="429"):
        download(one, "DK")
    with pytest.raises(UnavailableError, match="rate limit is used up"):
        download(other, "DK")
    assert len(providers.requests) == 1
    limiters = [feeds._providers["energinet"].http._limiter for feeds in (one, other)]
    assert [limiter.reserve(1, 0) > 0 for limiter in limiters * 2] == [False, False, False, True]
    for database in databases:
        database.close()


@pytest.mark.parametrize(
    ("zone", "sample", "gas", "imports"),
    [
        ("JP-TK", "files/tepco-eria_jukyu_202604_03.csv", (9737 + 8971) / 2, (2256 + 2693) / 2),
        ("JP-KN", "providers/kansai_eria_jukyu_202604_06.csv", (3003 + 2934) / 2, (981 + 844) / 2),
    ],
)
def test_japans_real_files_are_read(providers, real_data, clock, zone, sample, gas, imports):
    first = parse_time("2026-03-31T15:00")
    clock.set(first + 3 * DAY)
    providers.next_replies.extend([(404, ""), (200, (real_data / "samples" / sample).read_bytes())])
    found = fetch(providers, "japan", zone, first, first + DAY)
    assert (found.series.mix["gas"][0], sum(found.balance.imports.values())[0]) == pytest.approx((gas, imports))
    assert ((found.series.values > 150) & (found.series.values < 800)).all()


def test_eias_real_file_is_read(providers, real_data):
    first = parse_time("2020-07-01T05:00")
    providers.next_replies.extend([(200, (real_data / "samples/files/eia_six_month_balance.csv").read_bytes())] * 2)
    found = download(feeds_for(providers, "eiafiles", "AEC"), "AEC", first, first + 2 * HOUR, IntensityMethod())
    assert (found.series.mix["coal"].tolist(), found.series.mix["gas"].tolist()) == ([139, 138], [536, 500])


def test_energy_charts_real_reply_has_lignite_at_its_own_factor(providers, real_data):
    text = (real_data / "samples/providers/energycharts_public_power_RO_first8.json").read_text()
    first, feeds = json.loads(text)["unix_seconds"][0], feeds_for(providers, "energycharts", "RO")
    providers.next_replies.extend([(200, text)] * 2)
    finer, plain = (
        download(feeds, "RO", first, first + HOUR, IntensityMethod("generation", table))
        for table in ("zone", "worldwide")
    )
    total = sum(plain.series.mix.values())[0]
    others = 1486.75 * 490 + 1247 * 12 + (840.25 + 382.5) * 24 + 352 * 11 + 51.25 * 230
    assert finer.series.values[0] == pytest.approx((557.25 * 1061 + others) / total)
