"""A program written against the first release, through its public names alone. It is never changed."""

import grpc
import numpy as np
import pandas as pd

import lowtide
from lowtide.v1 import conformal_pb2, conformal_pb2_grpc


def main(gateway, conformal):
    now = pd.Timestamp.now("UTC").floor("h")
    times = pd.date_range(end=now - pd.Timedelta("1h"), periods=20 * 24, freq="h")
    values = 300 + 80 * np.sin(times.hour * np.pi / 12) + np.random.default_rng(0).normal(0, 5, len(times))
    table = pd.DataFrame({"grid": "home", "time": times, "carbon_intensity": values})

    with lowtide.Client(gateway) as client:
        sent = client.forecast(table, horizon=24, coverage=0.9)
        assert list(sent.table) == ["grid", "time", "forecast", "lower", "upper"]
        assert sent.details["calibrated"][0]
        assert client.impute(table.drop(index=[50, 51])).table["imputed"].sum() == 2
        assert client.backtest(table, model="ewma", start=times[-240], end=times[-120]).scores["mape"].item() < 5

        assert client.push(table, basis=lowtide.Basis("direct")) == lowtide.Stored(480, 0)
        made = client.forecast("home", model="ewma")
        assert client.stored_forecast("home", model="ewma").table.equals(made.table)
        client.forecast("home", model="ewma", issue_time=times[-120])
        assert client.accuracy("home", issue_time=times[-120])["mape"][0] < 5
        tomorrow = now.normalize() + pd.Timedelta("1D")
        ahead = client.forecast("home", model="ewma", issue_time=tomorrow)
        assert client.stored_forecast("home", date=tomorrow).table.equals(ahead.table)

        job = client.create_job("home", duration="2h", within="24h")
        assert job.schedule.plan.mean_intensity < 250
        assert client.cancel_job(job.id).id == job.id

    observed = {"grid": "own", "start_time": times[0], "step": pd.Timedelta("1h"), "values": values}
    usual_day = 300 + 80 * np.sin(times.hour[:24] * np.pi / 12)
    own = {"model": "own", "replays": [{"start_time": start, "values": usual_day} for start in times[::24]]}
    task = {"record": "own", "observed": observed, "coverage": 0.9}
    with grpc.insecure_channel(conformal, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = conformal_pb2_grpc.ConformalServiceStub(channel)
        stub.Calibrate(conformal_pb2.CalibrateRequest(tasks=[task | {"models": [own]}]))
        later = {"model": "own", "targets": [{"start_time": now, "values": usual_day}]}
        [result] = stub.Calibrate(conformal_pb2.CalibrateRequest(tasks=[task | {"models": [later]}])).results
    assert result.intervals[0].calibrated
    assert 5 < np.mean(result.intervals[0].upper - usual_day) < 15
