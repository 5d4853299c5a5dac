import tomllib
from dataclasses import astuple
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from entsoe.mappings import Area

import lowtide.data
from lowtide.data.locations import LocationResolver
from lowtide.data.zones import all_zones, cloud_regions, find_zone, search_zones, suggestion
from lowtide.settings import ProviderName
from scripts.catalogue.geometry import distances_km
from scripts.catalogue.listing import read_listing

BENCHMARK_GRIDS = [
    "AU-QLD", "DE", "ES", "NL", "PL", "SE", "US-CAL-CISO", "US-FLA-FPL", "US-MIDA-PJM", "US-NE-ISNE", "US-NW-BPAT",
    "US-NY-NYIS", "US-TEX-ERCO",
]  # fmt: skip


def codes(provider):
    return {zone.id: zone.code_at(provider) for zone in all_zones() if zone.code_at(provider) is not None}


def test_the_catalogue_has_the_zones_that_matter_each_once():
    ids = [zone.id for zone in all_zones()]
    assert len(ids) >= 150
    assert ids == sorted(set(ids))
    assert {"FR", "GB", *BENCHMARK_GRIDS, *cloud_regions().values()} <= set(ids)


def test_every_zone_is_complete_and_found_by_its_id_its_english_name_and_its_regions():
    for zone in all_zones():
        ZoneInfo(zone.timezone)
        assert {source.provider for source in zone.sources} <= set(get_args(ProviderName))
        for name in (zone.id, zone.names[0], *zone.regions):
            assert find_zone(name) is zone
        for points in (zone.wind, zone.solar, zone.population):
            assert 1 <= len(points) <= 4
            assert sum(point.weight for point in points) == pytest.approx(1)
            assert all(point.weight > 0 and abs(point.latitude) < 90 and abs(point.longitude) < 180 for point in points)


def test_the_catalogue_was_derived_from_the_listing_as_it_now_is():
    listed = [
        (entry.id, tuple(entry.names), [(entry.provider, entry.code), *entry.also.items()]) for entry in read_listing()
    ]
    assert listed == [(zone.id, zone.names, list(map(astuple, zone.sources))) for zone in all_zones()]


def test_each_provider_is_given_a_code_of_its_own_kind():
    assert set(codes("entsoe").values()) <= set(Area.__members__)
    assert codes("eirgrid") == {"IE": "ROI", "GB-NIR": "NI"}
    assert codes("entsoe")["IT-NO"] == "IT_NORD"
    assert sorted(codes("neso").values()) == sorted(["", *map(str, range(1, 18))])
    assert (codes("neso")["GB"], codes("neso")["GB-LONDON"]) == ("", "13")
    assert all(code == zone.lower() for zone, code in codes("energycharts").items())
    assert all(code == zone for zone, code in codes("electricitymaps").items())
    assert all(zone.endswith(f"-{code}") for zone, code in codes("eia").items() if zone != "US")


@pytest.mark.parametrize(
    ("zone", "kind", "place"),
    [
        ("US-CAL-CISO", "wind", (35.1, -118.3)),  # Tehachapi.
        ("US-TEX-ERCO", "wind", (32.4, -100.4)),  # Sweetwater.
        ("US-NW-BPAT", "wind", (45.7, -120.5)),  # The Columbia Gorge.
        ("DE", "wind", (53.9, 8.0)),  # The German Bight.
        ("GB", "population", (51.5, -0.1)),  # London.
        ("FR", "population", (48.9, 2.4)),  # Paris.
    ],
)
def test_the_heaviest_point_is_where_one_would_look(zone, kind, place):
    point = getattr(find_zone(zone), kind)[0]
    assert distances_km(np.array([[point.latitude, point.longitude]]), np.array([place])) < 100


def test_no_two_clouds_share_a_region_name_and_the_gateway_reads_the_same_table():
    clouds = tomllib.loads((Path(lowtide.data.__file__).parent / "catalogue" / "regions.toml").read_text())
    assert sum(map(len, clouds.values())) == len(cloud_regions())
    regions = LocationResolver({"AWS:us-east-1": "mine"})
    assert regions.resolve("GCP:europe-west10", ()) == "DE"
    assert regions.resolve("us-east-1", ()) == "mine"
    assert cloud_regions()["us-east-1"] == "US-MIDA-PJM"


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("de", "DE"),
        (" GERMANY ", "DE"),
        ("Deutschland", "DE"),
        ("osterreich", "AT"),
        ("México", "MX"),
        ("UK", "GB"),
        ("Texas", "US-TEX-ERCO"),
        ("ercot", "US-TEX-ERCO"),
        ("CAISO", "US-CAL-CISO"),
        ("PJM", "US-MIDA-PJM"),
        ("AWS:eu-west-1", "IE"),
        ("azure:germanynorth", "DE"),
        ("me-central-1", "AE"),
        ("me-central1", "QA"),
    ],
)
def test_a_zone_is_found_however_it_is_named(name, zone):
    assert find_zone(name).id == zone


@pytest.mark.parametrize("name", ["", "Germ", "Germny", "Arizona", "aws:", "aws:DE", "ibm:eu-west-1"])
def test_nothing_is_found_by_guessing(name):
    assert find_zone(name) is None


@pytest.mark.parametrize(
    ("query", "first"),
    [
        ("de", "DE"),
        ("germ", "DE"),
        ("Frnace", "FR"),
        ("sweden", "SE"),
        ("italy north", "IT-NO"),
        ("gcp:us-south", "US-TEX-ERCO"),
    ],
)
def test_search_gives_the_best_match_first_and_each_zone_once(query, first):
    ids = [zone.id for zone in search_zones(query)]
    assert ids[0] == first
    assert len(ids) == len(set(ids))


def test_part_of_a_name_ranks_above_part_of_a_region():
    ids = [zone.id for zone in search_zones("north")]
    assert ids.index("IT-NO") < ids.index("CN")


def test_search_offers_near_spellings_only_for_want_of_better():
    assert [zone.id for zone in search_zones("Iceland")] == ["IS"]
    assert search_zones(" ") == search_zones("-") == search_zones("germany " * 1000) == []


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("Germny", "; did you mean DE (Germany)?"),
        ("Spian", "; did you mean ES (Spain)?"),
        ("germanynort", "; did you mean germanynorth (Germany)?"),
        (
            "Washington",
            "; did you mean US-NW-BPAT (Bonneville Power Administration) or US-NW-PSEI (Puget Sound Energy)?",
        ),
        ("xyzzy", ""),
        ("A", ""),
        ("", ""),
    ],
)
def test_a_suggestion_names_what_is_near(name, ending):
    assert suggestion(name) == ending
