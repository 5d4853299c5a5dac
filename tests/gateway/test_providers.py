import asyncio
import json
import logging
import time
import traceback

import numpy as np
import pytest

from lowtide import InvalidInputError, LowtideError, NotReadyError, UnavailableError
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.settings import Settings
from lowtide_gateway.fetching.downloads import IntensityMethod
from lowtide_gateway.fetching.feeds import Feeds
from lowtide_gateway.fetching.providers.entsoe import hourly_power
from lowtide_gateway.fetching.providers.rate_limiting import InMemoryBucketStore, RateLimit, RateLimiter
from tests.support.providers import KEY, KEYS, as_environment, serving_providers, truth

NOW = parse_time("2024-01-20T12:10")
START, END = parse_time("2023-12-05"), parse_time("2024-01-20T11:00")  # Across New Year, and past every range limit.
GRIDS = {"electricitymaps": "DE", "eia": "US-TEX-ERCO", "entsoe": "SE-SE4", "neso": "GB"}
GRIDS |= {"energycharts": "DE", "watttime": "CAISO_NORTH", "eirgrid": "IE"}
STEPS = {"eirgrid": 900, "neso": 1800, "watttime": 300}
every_provider = pytest.mark.parametrize("name", GRIDS)


@pytest.fixture
def providers(clock):
    clock.set(NOW)
    with serving_providers() as (stand_ins, settings):
        stand_ins.settings = settings
        yield stand_ins


def feeds_for(providers, name, key=None, **entry):
    settings = Settings().with_changes(providers=providers.settings, grids={GRIDS[name]: {"provider": name, **entry}})
    return Feeds(settings.with_changes(providers={name: {"key": key}}))


def fetch(providers, name, start=START, end=END, **entry):
    return observations(feeds_for(providers, name, **entry), GRIDS[name], start, end)


def observations(feeds, grid, start, end):
    found = asyncio.run(feeds.download(feeds.sources(grid), IntensityMethod(), start, end))
    return found and found.series


def reported(series):
    return series.mix["gas"] if series.mix else series.values


@every_provider
def test_a_long_range_arrives_whole_and_on_the_right_steps(providers, name):
    series = fetch(providers, name)
    assert (series.start, series.step) == (START, STEPS.get(name, HOUR))
    np.testing.assert_allclose(reported(series), [truth(t) for t in range(START, END, series.step)], rtol=1e-6)
    assert series.basis.scope == ("direct" if name in STEPS else "lifecycle")
    assert series.basis.signal == ("marginal" if name == "watttime" else "average")
    assert (len(providers.requests) == 1) == (name == "energycharts")


@pytest.mark.parametrize("name", ["eia", "energycharts", "entsoe"])
def test_the_mix_has_omitted_repeats_filled_in_and_storage_left_out(providers, name):
    mix = fetch(providers, name, END - DAY).mix
    assert (mix["wind"] == 300).all()
    assert all((amounts == 0).all() for source, amounts in mix.items() if source not in ("wind", "gas"))


@pytest.mark.parametrize("name", ["electricitymaps", "eia", "eirgrid", "energycharts", "neso", "watttime"])
def test_a_null_is_a_gap_and_a_zero_is_a_value(providers, name):
    providers.nulls, providers.revisions = {END - 3 * HOUR}, {END - 4 * HOUR: 0}
    values = reported(fetch(providers, name, END - 4 * HOUR))
    assert (values[0], np.isnan(values).sum()) == (0, 1)


@every_provider
def test_rate_limits_server_errors_and_dropped_connections_are_retried_but_not_for_ever(providers, name):
    providers.next_replies.extend([(429, "slow down", {"Retry-After": "0"}), (502, "<html>"), None])
    assert not np.isnan(reported(fetch(providers, name, END - DAY))).any()
    providers.down, before = {name}, len(providers.requests)
    with pytest.raises(UnavailableError, match=f"{name} is unavailable: HTTP 503"):
        fetch(providers, name, END - DAY)
    assert len(providers.requests) - before == 4


@every_provider
def test_other_refusals_and_redirects_are_not_followed_up(providers, name):
    for reply in ((400, "no"), (302, "", {"Location": providers.settings["neso"]["url"]})):
        providers.requests.clear()
        providers.next_replies.append(reply)
        with pytest.raises(NotReadyError, match=f"HTTP {reply[0]}"):
            fetch(providers, name, END - DAY)
        assert len(providers.requests) == 1


@every_provider
def test_an_empty_200_is_no_data_and_a_garbled_one_is_an_error(providers, name):
    for body in [""] if name == "entsoe" else ["", "null", {}, {"data": []}]:
        providers.next_replies.extend([(200, {"token": "any"})] * (name == "watttime") + [(200, body)])
        assert fetch(providers, name, END - DAY) is None
    providers.next_replies.extend([(200, "<html>maintenance")] * 4)
    with pytest.raises(UnavailableError, match="cannot be read"):
        fetch(providers, name, END - DAY)


@pytest.mark.parametrize("name", KEYS)
def test_keys_reach_no_error_and_no_log(providers, name, caplog):
    caplog.set_level(logging.DEBUG)
    wrong = "me:wr0ng/s3cret"
    with pytest.raises(LowtideError, match="refused") as refused:
        fetch(providers, name, END - DAY, key=wrong)
    providers.next_replies.extend([None] * 4)
    with pytest.raises(UnavailableError) as dropped:
        fetch(providers, name, END - DAY)
    assert (refused.value.reason, dropped.value.reason) == ("PROVIDER_REFUSED", "PROVIDER_UNAVAILABLE")
    said = caplog.text + "".join(
        line for error in (refused, dropped) for line in traceback.format_exception(error.value)
    )
    assert "s3cret" in KEY
    assert "s3cret" not in said
    with pytest.raises(NotReadyError, match=f"LOWTIDE_PROVIDERS__{name.upper()}__KEY .* https://"):
        fetch(providers, name, key="")


def test_electricity_maps_flags_estimates_serves_free_keys_and_is_held_to_the_zone(providers):
    providers.free_plan = True
    series = fetch(providers, "electricitymaps", end=NOW, scope="direct")
    assert (len(series.trimmed().values), series.estimated.sum(), series.basis.scope) == (24, 2, "direct")
    with pytest.raises(NotReadyError, match="answered with zone 'CALLER'"):
        fetch(providers, "electricitymaps", zone="NOWHERE")
    assert providers.requests[0].query["disableCallerLookup"] == "true"


def test_a_key_that_electricity_maps_refuses_for_a_zone_is_told_of_the_free_plan(providers):
    providers.next_replies.extend([(401, {"error": "Request unauthorized for zoneKey=DE"})] * 2)
    with pytest.raises(NotReadyError, match=r"only the one zone .* must be DE"):
        fetch(providers, "electricitymaps", END - DAY)


@pytest.mark.parametrize(("zone", "code"), [("IT-NO", "10Y1001A1001A73I"), ("DE_LU", "10Y1001A1001A82H")])
def test_entsoe_takes_the_catalogues_ids_and_its_own(providers, zone, code):
    fetch(providers, "entsoe", END - DAY, zone=zone)
    assert providers.requests[0].query["in_Domain"] == code


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sample", ["A75_SE4_A03_60min", "A75_FI_A03_15min", "A69_FI_day_ahead", "A65_DK2_day_ahead"])
def test_entsoes_documents_are_read_as_entsoe_py_reads_them(real_data, sample):
    from entsoe import mappings, parsers

    text = (real_data / f"samples/providers/entsoe_{sample}.xml").read_text()
    table = parsers.parse_loads(text) if "A65" in sample else parsers.parse_generation(text)
    expected = {}
    for name, column in table.items():
        kind, *flow = name if isinstance(name, tuple) else (name,)
        if flow != ["Actual Consumption"]:
            means = column.astype(float).resample("h").mean().dropna()
            expected[kind] = pytest.approx({int(time.timestamp()): mean for time, mean in means.items()})
    names = mappings.PSRTYPE_MAPPINGS | {"": "Forecasted Load"}
    assert {names[code]: points for code, points in hourly_power(text).items()} == expected


def test_a_download_of_the_netherlands_says_what_it_lacks(providers, lowtide, monkeypatch):
    for name, value in as_environment(providers.settings).items():
        monkeypatch.setenv(name, value)
    for zone in ("NL", "BE"):
        code, _, said = lowtide("fetch", zone, "--provider", "entsoe", "--start", "2024-01-19", "--output", "out.csv")
        assert (code, "Dutch solar" in said) == (0, zone == "NL")


def test_entsoe_has_no_data_under_either_status(providers):
    assert [fetch(providers, "entsoe", END - n * DAY, zone="FR") for n in (1, 2)] == [None, None]


def test_energy_charts_waits_for_a_whole_hour_and_leaves_out_what_it_does_not_know(providers, clock):
    clock.set(END + HOUR + 1800)  # Half of the hour from END is published.
    gas = fetch(providers, "energycharts", END - 2 * HOUR, END + HOUR).mix["gas"]
    np.testing.assert_array_equal(gas, [truth(END - 2 * HOUR), truth(END - HOUR), np.nan])
    assert fetch(providers, "energycharts", END + HOUR, END + 2 * HOUR) is None

    kinds = {"Fossil brown coal / lignite": [1, 2, 4, 6, 8], "Others": [1] * 5, "Day-ahead price": [90] * 5}
    reply = {"unix_seconds": [END, *range(END + HOUR, END + 2 * HOUR, 900)]}  # Its resolution changes midway.
    reply["production_types"] = [{"name": name, "data": data} for name, data in kinds.items()]
    providers.next_replies.append((200, reply))
    mix = fetch(providers, "energycharts", END, END + 2 * HOUR).mix
    assert {source: amounts.tolist() for source, amounts in mix.items()} == {"coal": [1, 5], "other": [1, 1]}


def test_a_request_beyond_the_rate_limit_waits_its_turn(providers, clock):
    feeds = feeds_for(providers, "energycharts")

    def ask():
        began = time.monotonic()
        observations(feeds, "DE", END - DAY, END)
        return time.monotonic() - began

    for _ in range(4):
        ask()
    clock.set(NOW + 29)  # It allows one more every 30 s.
    assert ask() > 0.9
    feeds.close()


def test_a_rate_limit_books_each_cost_and_nothing_that_is_refused(clock):
    limiter = RateLimiter(
        "any", [RateLimit(10, calls=1, seconds=100), RateLimit(100, calls=1, seconds=1)], InMemoryBucketStore()
    )
    waits = [limiter.reserve(cost, longest_wait=300) for cost in (10, 2, 5, 1)]
    assert waits == pytest.approx([0, 200, 700, 300], abs=5)
    clock.advance(24)
    assert [limiter.reserve(10, 0), limiter.reserve(1, 0)] == pytest.approx([0, 100], abs=5)


def test_a_region_of_britain_is_estimated_and_must_exist(providers):
    series = fetch(providers, "neso", zone="13")
    np.testing.assert_array_equal(series.values, [truth(t) for t in range(START, END, 1800)])
    assert series.estimated.all()
    assert all(request.path.endswith("/regionid/13") for request in providers.requests)
    with pytest.raises(InvalidInputError, match="numbered from 1 to 17"):
        fetch(providers, "neso", zone="../13")


def test_watttime_logs_in_once_and_again_when_its_token_ends(providers, clock):
    feeds = feeds_for(providers, "watttime")

    def logins_after_a_fetch():
        assert observations(feeds, "CAISO_NORTH", END - DAY, END)
        return len(providers.tokens)

    assert [logins_after_a_fetch(), logins_after_a_fetch()] == [1, 1]
    clock.advance(0.5)
    assert logins_after_a_fetch() == 2
    providers.tokens = dict.fromkeys(providers.tokens, 0)
    assert logins_after_a_fetch() == 3


def test_watttime_is_held_to_its_signal_and_unit_and_its_token_stays_secret(providers):
    with pytest.raises(NotReadyError, match=r"\[key\] has no access"):
        fetch(providers, "watttime", zone="PJM_DC")
    with pytest.raises(NotReadyError, match="USER:PASSWORD"):
        fetch(providers, "watttime", key="alone")
    meta = {"region": "CAISO_NORTH", "signal_type": "co2_moer", "units": "lbs_co2_per_mwh"}
    for wrong in ({"signal_type": "co2_aoer"}, {"units": "percentile"}):
        providers.next_replies.extend([(200, {"token": "any"}), (200, {"data": [{}], "meta": meta | wrong})])
        with pytest.raises(NotReadyError, match=f"answered with {next(iter(wrong))}"):
            fetch(providers, "watttime")


@every_provider
def test_offline_no_provider_is_called(providers, name):
    settings = Settings(offline=True).with_changes(
        providers=providers.settings, grids={GRIDS[name]: {"provider": name}}
    )
    with pytest.raises(NotReadyError, match="offline"):
        observations(Feeds(settings), GRIDS[name], START, END)
    assert not providers.requests


def covariates(providers, name, **entry):
    feeds = feeds_for(providers, name, **entry)
    runs, problems = asyncio.run(feeds.covariates(*feeds.sources(GRIDS[name]), NOW))
    assert all(run.issued == NOW for run in runs)
    present = {key: values[(NOW - run.start) // HOUR] for run in runs for key, values in run.variables.items()}
    return present, problems


def test_forecasts_land_on_the_hour_that_they_describe(providers):
    hour = NOW - NOW % HOUR
    assert covariates(providers, "eia") == ({"load_forecast_mw": truth(hour)}, [])
    operator = {"load_forecast_mw": truth(hour), "wind_forecast_mw": truth(hour) + 5, "solar_forecast_mw": 9}
    assert covariates(providers, "entsoe") == (operator, [])
    weather, _ = covariates(providers, "neso", latitude=54, longitude=-2)
    assert (weather["temperature_c"], weather["radiation_wm2"]) == (truth(hour), truth(hour + HOUR))
    providers.wind_unit = "km/h"
    assert "in km/h, not m/s" in str(covariates(providers, "eia", latitude=30, longitude=-97)[1][0])


def test_fetch_needs_no_key_for_britain_and_resumes(providers, lowtide, monkeypatch):
    for name, value in as_environment(providers.settings).items():
        monkeypatch.setenv(name, value)
    assert lowtide("fetch", "GB")[:2] == (0, "GB (direct average): 4,318 values added, 0 revised\n")
    providers.revisions[NOW - NOW % HOUR - DAY] = 1
    assert lowtide("fetch", "GB")[1].endswith("0 values added, 1 revised\n")
    assert "no provider" in lowtide("fetch", "mine")[2]


@pytest.mark.parametrize(
    ("name", "sample", "start", "count", "entry"),
    [
        ("electricitymaps", "electricitymaps_v3_history_DE.json", None, 24, {}),
        ("neso", "neso_national_day.json", None, 48, {}),
        ("entsoe", "entsoe_A75_SE4_A03_60min.xml", "<start>", 71, {}),
        ("entsoe", "entsoe_A75_FI_A03_15min.xml", "<start>", 72, {"zone": "FI"}),
    ],
)
def test_real_replies_are_read(providers, clock, real_data, name, sample, start, count, entry):
    text = (real_data / "samples/providers" / sample).read_text()
    if start:
        first = parse_time(text.split(start)[1].split("<")[0])
    else:
        rows = json.loads(text).get("history") or json.loads(text)["data"]
        first = parse_time(rows[0].get("datetime") or rows[0]["from"])
    clock.set(first + 4 * DAY)  # Steps from the future are dropped.
    providers.next_replies.extend([(403, "")] * (name == "electricitymaps") + [(200, text)])
    series = fetch(providers, name, first, first + 4 * DAY, **entry)
    assert (~np.isnan(series.mix["wind"] if series.mix else series.values)).sum() == count


@pytest.mark.parametrize(
    ("start", "gaps"),
    [("2023-03-25", []), ("2023-07-01T23:00", []), ("2023-10-28", range(96, 104))],
    ids=["spring", "summer", "autumn"],
)
def test_eirgrids_local_times_become_utc_and_the_repeated_hour_is_a_gap(providers, start, gaps):
    start = parse_time(start)
    expected = np.array([truth(t) for t in range(start, start + 3 * DAY, 900)], float)
    expected[list(gaps)] = np.nan
    np.testing.assert_array_equal(fetch(providers, "eirgrid", start, start + 3 * DAY).values, expected)


def test_eirgrid_gives_only_the_direct_intensity_of_the_region_asked_for(providers):
    row = {"EffectiveTime": "20-Jan-2024 10:45:00", "FieldName": "CO2_INTENSITY", "Region": "NI", "Value": 344}
    others = [row | {"FieldName": "CO2_EMISSIONS", "Value": 1}, row | {"Region": "ROI", "Value": 2}]
    providers.next_replies.append((200, {"Rows": [row, *others]}))
    assert fetch(providers, "eirgrid", END - 900, zone="NI").values.tolist() == [344]
    for entry, cause in (({"scope": "lifecycle"}, "only direct"), ({"zone": "NIE"}, "ROI and NI")):
        with pytest.raises(InvalidInputError, match=cause):
            fetch(providers, "eirgrid", **entry)
    assert len(providers.requests) == 1
