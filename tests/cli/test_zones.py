import json
import socket
import subprocess
from pathlib import Path

import pytest

from lowtide.data.zones import all_zones
from lowtide_gateway.fetching.feeds import PROVIDERS


@pytest.fixture(autouse=True)
def nothing_is_started_or_called(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("the catalogue needs no process and no connection")

    monkeypatch.setattr(subprocess.Popen, "__init__", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)


def test_every_zone_is_listed_with_whether_it_needs_a_key(lowtide):
    code, printed, said = lowtide("zones")
    header, *lines = printed.splitlines()
    rows = {line.split()[0]: line.split() for line in lines}
    assert (code, said) == (0, "")
    assert header.split() == ["id", "name", "provider", "key", "time", "zone"]
    assert list(rows) == [zone.id for zone in all_zones()]
    assert rows["DE"] == ["DE", "Germany", "energycharts", "none", "Europe/Berlin"]
    assert rows["US-TEX-ERCO"] == ["US-TEX-ERCO", "Texas", "eia", "none", "America/Chicago"]
    assert rows["SG"] == ["SG", "Singapore", "electricitymaps", "needed", "Asia/Singapore"]
    assert list(Path().iterdir()) == []


def test_a_zone_that_is_named_outright_shows_its_aliases_and_regions(lowtide):
    _, printed, _ = lowtide("zones", "great", "britain")
    assert printed.splitlines()[1].startswith("GB ")
    assert "United Kingdom" in printed
    assert "eu-west-2" in printed


def test_json_is_a_list_with_the_best_match_first(lowtide):
    code, printed, _ = lowtide("zones", "ireland", "--json")
    records = json.loads(printed)
    assert code == 0
    assert [record["id"] for record in records] == ["IE", "GB-NIR"]
    assert records[0]["needs_key"] is False
    assert "eu-west-1" in records[0]["regions"]
    assert set(records[0]["wind"][0]) == {"latitude", "longitude", "weight"}


def test_no_match_is_an_error_for_people_and_an_empty_list_for_programs(lowtide):
    assert lowtide("zones", "xyzzy") == (1, "", "error: no zone matches 'xyzzy'; `lowtide zones` lists them all\n")
    assert lowtide("zones", "xyzzy", "--json") == (0, "[]\n", "")


def test_the_provider_says_whether_a_key_is_needed(lowtide, monkeypatch):
    monkeypatch.setattr(PROVIDERS["energycharts"], "key_advice", "to one")
    assert [json.loads(lowtide("zones", name, "--json")[1])[0]["needs_key"] for name in ("FR", "DE")] == [True, False]


def test_most_zones_need_no_key(lowtide):
    keyless = [record for record in json.loads(lowtide("zones", "--json")[1]) if not record["needs_key"]]
    assert len(keyless) >= 110
    assert {"us-east-1", "us-west-2", "ap-northeast-1"} <= {name for record in keyless for name in record["regions"]}
