"""A program written against the second release, 250831f, through its public names alone. It is never changed.

`addresses` holds each service's, and `url` is the gateway's for HTTP. `command(*arguments)` runs a `lowtide` command
line, and gives its exit code, stdout and stderr. LOWTIDE_GATEWAY names the gateway. Files go in the working folder.
"""

import asyncio
import io
import json
import subprocess
import sys
from contextlib import contextmanager

import grpc
import numpy as np
import pandas as pd
import requests

import lowtide
from lowtide.v1 import (
    conformal_pb2,
    conformal_pb2_grpc,
    forecasting_pb2,
    forecasting_pb2_grpc,
    gateway_pb2_grpc,
    grids_pb2,
    imputation_pb2,
    imputation_pb2_grpc,
    pipeline_pb2,
    scheduling_pb2,
)

HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
NOW = pd.Timestamp.now("UTC").floor("h")
TIMES = pd.date_range(end=NOW - HOUR, periods=20 * 24, freq="h")
VALUES = np.array(300 + 80 * np.sin(TIMES.hour * np.pi / 12) + np.random.default_rng(0).normal(0, 5, len(TIMES)))
TABLE = pd.DataFrame({"grid": "home", "time": TIMES, "carbon_intensity": VALUES})
GAPPY = TABLE.drop(index=[400, 401])
FORECAST_COLUMNS = ["grid", "time", "forecast", "lower", "upper"]


def main(addresses, url, command):
    TABLE.to_csv("history.csv", index=False)
    GAPPY.to_csv("gappy.csv", index=False)
    use_functions()
    with lowtide.Client(addresses["gateway"]) as client:
        use_grids(client)
        use_jobs(client)
        asyncio.run(use_async_client(addresses["gateway"]))
        use_stubs(addresses)
        use_http(url)
        use_commands(command)
        use_upkeep(client)


@contextmanager
def refused(kind, words):
    try:
        yield
    except kind as error:
        if words not in str(error):
            raise
    else:
        raise AssertionError(f"no {kind.__name__}")


def use_functions():
    assert np.allclose(lowtide.read("history.csv")["carbon_intensity"], VALUES)
    result = lowtide.forecast("history.csv", horizon=24, coverage=0.9)
    assert isinstance(result, lowtide.Result)
    assert (list(result.table), len(result.table), result.errors) == (FORECAST_COLUMNS, 24, {})
    about = result.details.iloc[0]
    assert (about["model"], about["unit"], about["basis"]) == ("auto", "gCO2eq/kWh", "lifecycle average")
    assert (about["calibrated"], about["coverage"], about["notes"]) == (True, 0.9, [])

    filled = lowtide.impute(GAPPY).table
    assert list(filled) == ["grid", "time", "carbon_intensity", "imputed", "lower", "upper"]
    assert filled["imputed"].sum() == 2
    scored = lowtide.backtest(TABLE, model="ewma", start=TIMES[-192], end=TIMES[-120], progress=False)
    assert isinstance(scored, lowtide.BacktestResult)
    assert scored.scores["mape"].item() < 5

    schedule = lowtide.schedule(TABLE, duration="2h", within="26h", power_kw=10, model="ewma")
    plan, [slot] = schedule.plan, schedule.plan.slots
    assert (type(schedule), type(plan), type(slot)) == (lowtide.Schedule, lowtide.Plan, lowtide.Slot)
    assert (plan.grid, slot.end - slot.start, schedule.basis.scope) == ("home", 2 * HOUR, "lifecycle")
    assert plan.mean_intensity < 250
    assert np.isclose(plan.emissions_kg, plan.mean_intensity / 50)


def use_grids(client):
    assert client.push(TABLE) == lowtide.Stored(480, 0)
    assert client.push(TABLE[-48:].assign(grid="plant"), basis=lowtide.Basis("direct")).added == 48
    assert dict(client.grids()[["grid", "basis"]].values) == {"home": "lifecycle average", "plant": "direct average"}
    assert np.allclose(client.history("home", start=TIMES[-24])["carbon_intensity"], VALUES[-24:])
    wind = pd.DataFrame({"issue_time": NOW, "time": pd.date_range(NOW, periods=6, freq="h"), "wind_speed": 5.0})
    client.push_covariates(wind, grid="plant")
    assert client.covariates("plant")["wind_speed"].tolist() == [5] * 6

    assert {"auto", "ewma", "linear", "lowtide-mini"} <= set(client.models().query("ready")["id"])
    client.set_model("ewma", grid="home")
    client.forecast("home", issue_time=TIMES[-120])
    assert client.accuracy("home", issue_time=TIMES[-120])["mape"][0] < 5
    made = client.forecast("home")
    assert made.details["model"][0] == "ewma"
    assert client.stored_forecast("home").table.equals(made.table)

    assert list(client.forecast(["home", "nowhere"]).errors) == ["nowhere"]
    with refused(lowtide.NotFoundError, "nowhere"):
        client.history("nowhere")
    with refused(lowtide.InvalidInputError, "coverage"):
        client.forecast("home", coverage=2)


def use_jobs(client):
    jobs = [{"id": "backup", "duration": 1}, {"id": "training", "duration": 3}]
    timetable = client.schedule_jobs(jobs, "home", within=26, max_running=1)
    assert isinstance(timetable, lowtide.Timetable)
    first, second = sorted((plan.slots[0] for plan in timetable.plans.values()), key=lambda slot: slot.start)
    assert first.end <= second.start

    job = client.create_job("home", job_id="later", duration="2h", start=NOW + 3 * HOUR, within="24h")
    assert (type(job), job.state, client.job("later").schedule.plan) == (lowtide.Job, "planned", job.schedule.plan)
    assert client.cancel_job("later").state == "cancelled"
    spec = {"grids": ["home"], "duration": "2h", "deadline": NOW, "power_kw": 10}
    done = client.record_run("done", started=TIMES[-10], ended=TIMES[-8], exit_code=0, grid="home", job=spec)
    assert (type(done.run), done.state, done.run.exit_code) == (lowtide.JobRun, "finished", 0)
    assert {job.id for job in client.jobs()} == {"later", "done"}
    savings = client.savings()
    assert isinstance(savings, lowtide.Savings)
    assert np.isclose(savings.totals["emissions_kg"].item(), VALUES[-10:-8].sum() / 100)


async def use_async_client(address):
    async with lowtide.AsyncClient(address) as client:
        assert len((await client.forecast(TABLE, model="ewma", horizon=6, stateless=True)).table) == 6
        assert [job.state async for job in client.watch_job("later")] == ["cancelled"]


def use_stubs(addresses):
    def channel(service):
        return grpc.insecure_channel(addresses[service], [("grpc.enable_http_proxy", 0)])

    series = {"grid": "own", "start_time": TIMES[0], "step": HOUR, "values": VALUES}
    with channel("gateway") as opened:
        gateway = gateway_pb2_grpc.GatewayServiceStub(opened)
        request = pipeline_pb2.ForecastRequest(inputs=[{"series": {"grid": grid}} for grid in ("home", "nowhere")])
        good, bad = gateway.Forecast(request).results
        assert (good.forecast.model.id, len(good.forecast.values) >= 96) == ("ewma", True)
        assert (bad.error.code, "nowhere" in bad.error.message) == (grpc.StatusCode.NOT_FOUND.value[0], True)
        assert [grid.id for grid in gateway.ListGrids(grids_pb2.ListGridsRequest()).grids] == ["home", "plant"]
        with refused(grpc.RpcError, "NOT_FOUND"):
            gateway.GetJob(scheduling_pb2.GetJobRequest(id="never"))

    for service, model in (("statistical", "persistence"), ("tsfm", "lowtide-mini")):
        task = {"series": series, "model": model, "origins": [{"start_time": NOW, "issue_time": NOW, "step_count": 24}]}
        with channel(service) as opened:
            stub = forecasting_pb2_grpc.ForecastingServiceStub(opened)
            [result] = stub.Predict(forecasting_pb2.PredictRequest(tasks=[task])).results
        assert np.allclose(result.predictions[0].values, VALUES[-24:], atol=40)

    with channel("imputation") as opened:
        task = {"series": series | {"values": np.where(np.arange(480) == 400, np.nan, VALUES)}}
        stub = imputation_pb2_grpc.ImputationServiceStub(opened)
        [result] = stub.Fill(imputation_pb2.FillRequest(tasks=[task])).results
    assert np.allclose(list(result.fills), [VALUES[400]], atol=25)

    usual_day = 300 + 80 * np.sin(TIMES.hour[:24] * np.pi / 12)
    replays = [{"start_time": start, "values": usual_day} for start in TIMES[::24]]
    own = {"model": "own", "replays": replays, "targets": [{"start_time": NOW, "values": usual_day}]}
    with channel("conformal") as opened:
        stub = conformal_pb2_grpc.ConformalServiceStub(opened)
        task = {"record": "own", "observed": series, "coverage": 0.9, "models": [own]}
        [result] = stub.Calibrate(conformal_pb2.CalibrateRequest(tasks=[task])).results
        query = {"record": "own", "model": "own", "start_time": NOW, "step": HOUR}
        [held] = stub.GetTrackRecords(conformal_pb2.GetTrackRecordsRequest(queries=[query])).results
    assert result.intervals[0].calibrated
    assert len(held.start_unix_seconds) == len(replays)


def use_http(url):
    def get(route, **query):
        reply = requests.get(url + route, query)
        assert reply.ok, reply.text
        return reply

    get("/health")
    assert "<html" in get("/").text
    assert "lowtide_" in get("/metrics").text
    assert "/api/Forecast" in get("/openapi.json").json()["paths"]

    body = {"inputs": [{"series": {"grid": "home"}}], "options": {"horizon": "21600s"}}
    [result] = requests.post(f"{url}/api/Forecast", json=body).json()["results"]
    assert (len(result["forecast"]["values"]) in (6, 7), result["forecast"]["step"]) == (True, "3600s")
    missing = requests.post(f"{url}/api/GetJob", json={"id": "never"})
    assert (missing.status_code, "never" in missing.json()["detail"]) == (404, True)

    assert "home" in get("/locations").json()
    [latest] = get("/emissions/bylocation", location="home").json()
    assert np.isclose(latest["rating"], VALUES[-1])
    [forecast] = get("/emissions/forecasts/current", location="home", windowSize=120).json()
    assert forecast["optimalDataPoints"][0]["value"] == min(point["value"] for point in forecast["forecastData"])
    period = {"startTime": TIMES[-24].isoformat(), "endTime": NOW.isoformat()}
    average = get("/emissions/average-carbon-intensity", location="home", **period).json()
    assert np.isclose(average["carbonIntensity"], VALUES[-24:].mean())
    assert requests.get(f"{url}/emissions/bylocation", {"location": "nowhere"}).status_code == 400


def use_commands(command):
    def printed(line):
        code, out, err = command(*line.split())
        assert code == 0, err
        return out

    def table(line):
        return pd.read_csv(io.StringIO(printed(line)))

    assert list(table("forecast history.csv --model ewma --horizon 1d --coverage 0.8")) == FORECAST_COLUMNS
    printed("impute gappy.csv --output filled.parquet")
    assert pd.read_parquet("filled.parquet")["imputed"].sum() == 2
    assert "ewma" in printed("models")
    assert "Germany" in printed("zones")

    printed("import history.csv --grid office")
    printed("set-model ewma --grid office")
    printed("rename office annex")
    assert np.allclose(table("export annex")["carbon_intensity"], VALUES)
    assert "annex" in printed("grids")
    assert table("forecast annex").equals(table("issued annex"))
    plan = json.loads(printed("schedule annex --duration 2h --within 26h --interruptible --json"))
    assert (plan["grid"], set(plan["slots"][0]), plan["mean_intensity"] < 250) == ("annex", {"start", "end"}, True)

    # As a process, since it takes over the signals. The job has no time to wait.
    run = ["lowtide", "run", "annex", "--duration", "1h", "--within", "1h", "--", sys.executable, "-c", "exit(3)"]
    assert subprocess.run(run).returncode == 3
    assert "done" in printed("jobs")
    assert "done" in {job["id"] for job in json.loads(printed("savings --json"))["jobs"]}

    printed("delete annex --yes")
    code, _, err = command("history", "annex")
    assert (code, err.startswith("error: "), err.count("\n")) == (1, True, 1)


def use_upkeep(client):
    client.backup("all.lowtide")
    client.rename("plant", "works")
    deleted = client.delete("home", start=NOW - DAY)
    assert (type(deleted), deleted.observations, deleted.replays > 0) == (lowtide.Deleted, 24, True)
    with refused(lowtide.NotReadyError, "replace"):
        client.restore("all.lowtide")
    client.restore("all.lowtide", replace=True)
    assert (list(client.grids()["grid"]), len(client.history("home"))) == (["home", "plant"], 480)
