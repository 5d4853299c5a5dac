"""`lowtide demo` and `lowtide serve` as real processes."""

import json
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import requests

from lowtide import Client
from lowtide.data.times import HOUR, parse_time
from tests.support.hosting import LOWTIDE, Served, eventually
from tests.support.providers import as_environment, serving_providers, truth
from tests.support.tables import plain

ROOT = Path(__file__).parents[2]
ANY_PORTS = ["serve", "--port", 0, "--http-port", 0, "--db", "store.db"]


def test_the_demo_runs_five_processes_and_leaves_none():
    done = subprocess.run([*LOWTIDE, "demo"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    processes = set(map(int, re.findall(r"pid (\d+)", done.stdout)))
    assert len(processes) == 5
    assert not any(map(psutil.pid_exists, processes))
    assert all(words in done.stdout for words in ("simulated grids", "lowtide-mini", "Run on simulated-solar"))


def test_a_one_off_forecast_loads_no_heavy_library():
    plain().to_csv("one.csv", index=False)
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    imports = subprocess.run([*LOWTIDE, "forecast", "one.csv"], capture_output=True, text=True, env=environment).stderr
    loaded = set(re.findall(r"\| +(\w+)$", imports, re.M))
    assert "onnxruntime" in loaded
    assert not loaded & {"torch", "xgboost", "sklearn", "matplotlib", "alembic", "aiohttp"}


def test_a_taken_port_is_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [*LOWTIDE, "serve", "imputation", "--port", str(taken.getsockname()[1])]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr.count("\n"), "the port is taken" in done.stderr) == (1, 1, True)


def test_one_request_id_runs_through_all_logs_a_node_client_works_and_no_orphan_stays(tmp_path):
    with Served(ANY_PORTS, tmp_path / "log") as served:
        series = {"grid": "A", "startTime": "2024-01-01T00:00:00Z", "step": "3600s", "values": [1, "NaN", *range(200)]}
        headers = {"x-request-id": "follow-me"}
        assert requests.post(
            f"{served.dashboard()}/api/Forecast", json={"inputs": [{"series": series}]}, headers=headers
        ).ok
        entries = [json.loads(line) for line in served.log.read_text().splitlines()]
        assert len({entry["service"] for entry in entries if entry.get("request_id") == "follow-me"}) == 5

        if os.environ.get("CI") or (shutil.which("node") and (ROOT / "examples/node/node_modules").exists()):
            printed = subprocess.check_output(["node", ROOT / "examples/node/forecast.js", served.address], text=True)
            assert re.search(r"auto: 24 hours in gCO2eq/kWh.*start at \S+T1[12]:", printed, re.S), printed

        children = psutil.Process(served.process.pid).children()
        served.stop(kill=True)
        assert len(children) == 5
        eventually(lambda: not any(child.is_running() and child.status() != "zombie" for child in children))


CONFIG = """
model = "ewma"
refresh = { horizon = "6h", backfill = "20d" }
[grids]
GB = { provider = "neso", latitude = 54, longitude = -2 }
DE = { provider = "electricitymaps" }
US-TEX-ERCO = { provider = "eia", model = "auto" }
SE-SE4 = { provider = "entsoe" }
"""


def test_forecasts_stay_fresh_through_refreshes_an_outage_and_a_restart(tmp_path, clock):
    start = parse_time("2023-12-31T20:00")
    Path("lowtide.toml").write_text(CONFIG)

    def refreshed(client, hour):
        clock.set(start + hour * HOUR + 60)
        issued = pd.Timestamp(start + hour * HOUR, unit="s", tz="UTC")
        eventually(lambda: len(times := client.grids()["forecast_issue_time"].dropna()) == 4 and (times > issued).all())
        return client.grids().set_index("grid")

    clock.set(start + 60)
    with serving_providers() as (providers, settings):
        served = Served(ANY_PORTS, tmp_path / "log", as_environment(settings))
        with served, Client(served.address) as client:
            assert refreshed(client, 0)["refresh_error"].tolist() == [""] * 4
            first = client.stored_forecast("DE").table
            providers.down = {"electricitymaps"}
            errors = refreshed(client, 3)["refresh_error"]
            assert ("HTTP 503" in errors["DE"], errors.drop("DE").tolist()) == (True, [""] * 3)
            stale = client.stored_forecast("DE")
            assert stale.table["time"][0].timestamp() == start + 3 * HOUR
            assert stale.details["notes"][0] == ["the data ends 3 h before the issue time"]
        assert served.process.returncode == 0

        providers.down, providers.revisions = set(), {start + HOUR: 333}
        with served.launch(), Client(served.address) as client:
            assert client.stored_forecast("DE").table.equals(stale.table)
            grids = refreshed(client, 24)
            assert grids["refresh_error"].tolist() == [""] * 4
            actual = np.array([providers.value(int(time.timestamp())) for time in first["time"]])
            assert actual[1] == 333 != truth(start + HOUR)
            scores = client.accuracy("DE", issue_time=first["time"][1])
            assert scores["mape"][0] == pytest.approx(100 * np.mean(np.abs(first["forecast"] / actual - 1)), rel=1e-5)
            assert grids["mape"].notna().all()
            # The residuals gathered along the way must give just the interval that replaying from scratch gives.
            current = client.stored_forecast("DE")
            replayed = client.forecast(
                client.history("DE"), issue_time=current.details["issue_time"][0], horizon=6, stateless=True
            )
            pd.testing.assert_frame_equal(current.table, replayed.table)
    kept = served.log.read_bytes() + b"".join(path.read_bytes() for path in tmp_path.glob("store.db*"))
    assert b"s3cret" not in kept
