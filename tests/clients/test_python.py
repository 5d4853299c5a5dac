"""The small client, against a real gateway, and the distributions that hold it."""

import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from lowtide import __version__
from lowtide_client import Client, JobSpec, LowtideError, Run, parse_deadline, parse_duration
from tests.support.hosting import free_port
from tests.support.http import serving
from tests.support.kubernetes import MANUAL, ROOT
from tests.support.live_grids import live_gateway

HOUR = timedelta(hours=1)


def test_a_job_is_planned_found_recorded_and_cancelled():
    now = datetime.now(UTC).replace(microsecond=0)
    spec = JobSpec(["DE", "eu-west-3"], HOUR, now + 12 * HOUR, power_kw=4, labels={"team": "a b"})
    with live_gateway("store.db") as (cluster, clean):
        client = Client(cluster.url + "/", "secret\n")
        plan = client.schedule(spec)
        assert (plan.grid, plan.location, plan.start, plan.end) == ("FR", "eu-west-3", clean, clean + HOUR)
        assert (plan.intensity, plan.emissions_kg) == pytest.approx((25, 0.1), rel=0.01)
        job = client.ensure_job("one", spec)
        assert client.ensure_job("one", replace(spec, duration=2 * HOUR)) == job == client.job("one")
        client.ensure_job("two", replace(spec, labels={}))
        assert (list(client.jobs({"team": "a b"})), client.job("three")) == ([job], None)
        assert client.cancel_job("two").state == "cancelled"
        assert list(client.jobs(planned_only=True)) == [job]

        runs = [Run(now - 3 * HOUR, now - 2 * HOUR, 1, "DE", 3.5), Run(now, grid="FR")]
        assert [client.record_run("one", run).runs for run in runs] == [runs[:1], runs]
        assert (client.now("eu-central-1").best_start, client.now("DE").stale) == (clean, False)

        for token, grid, reason in (("secret", "mars", "GRID_NOT_FOUND"), ("wrong", "DE", "UNAUTHENTICATED")):
            with pytest.raises(LowtideError) as raised:
                Client(cluster.url, token).ensure_job("bad", replace(spec, grids=[grid]))
            assert (raised.value.reason, raised.value.is_permanent) == (reason, token == "secret")

        # With -S it finds no installed package.
        [example] = re.findall(r"```python\n(from datetime.*?)```", MANUAL, re.S)
        example = example.replace("http://127.0.0.1:8050", cluster.url).replace("TOKEN", "secret")
        printed = subprocess.check_output([sys.executable, "-S", "-c", example], cwd=ROOT / "clients/python", text=True)
        assert printed.split(maxsplit=1)[1].strip() == str(client.job("backup-17").plan.start)


@pytest.mark.parametrize("answer", [(502, "<h1>Bad gateway</h1>"), (200, "<h1>Sign in</h1>"), (404, [1]), None])
def test_whatever_else_answers_is_an_outage(answer):
    with serving(lambda _: answer) as url:
        for address in (url, f"http://127.0.0.1:{free_port()}"):
            with pytest.raises(LowtideError) as raised:
                Client(address).now("DE")
            assert raised.value.reason == "UNAVAILABLE"


@pytest.mark.parametrize(
    ("text", "zone", "expected"),
    [
        ("8h", "Europe/Berlin", "2027-03-28T02:00"),
        ("1d 30min", None, "2027-03-28T18:30"),
        ("07:00", "Europe/Berlin", "2027-03-28T05:00"),  # The clocks change that night.
        ("18:00", None, "2027-03-28T18:00"),
        ("18:01", None, "2027-03-27T18:01"),
        ("2027-04-01 07:00", "Asia/Tokyo", "2027-03-31T22:00"),
        ("2027-04-01T07:00Z", "Asia/Tokyo", "2027-04-01T07:00"),
    ],
)
def test_deadlines(text, zone, expected):
    ready = datetime(2027, 3, 27, 18, tzinfo=UTC)
    assert parse_deadline(text, ready, zone) == datetime.fromisoformat(expected + "Z")


@pytest.mark.parametrize("text", ["", "2", "0s", "-1h", "1h ago", "25:00", "999999d", "1e3s"])
def test_what_is_neither_a_duration_nor_a_deadline(text):
    for parse in (parse_duration, lambda text: parse_deadline(text, datetime.now(UTC))):
        with pytest.raises(ValueError, match="is not a"):
            parse(text)


@pytest.mark.parametrize("folder", [".", "clients/python", "integrations/kubernetes", "integrations/airflow"])
def test_no_distribution_asks_a_registry_for_one_of_ours(folder):
    project = tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
    needs = [*project.get("dependencies", ()), *project.get("optional-dependencies", {}).values()]
    assert "lowtide" not in str(needs).lower()
    assert project.get("version", __version__) == __version__
