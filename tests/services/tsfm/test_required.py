"""`require_checkpoints`, and what `lowtide doctor` says of checkpoints and devices."""

import json
import weakref
from contextlib import contextmanager

import pytest
import torch
from grpc_health.v1 import health_pb2, health_pb2_grpc

from lowtide.settings import Settings
from lowtide_cli.hosting.host import Host
from lowtide_imputation.moment import MomentImputer
from lowtide_tsfm.families.time_moe import TimeMoe
from lowtide_tsfm.service import load_models
from tests.support.checkpoints import TINY
from tests.support.hosting import channel, hosted

NO_COMPILER = "Failed to find C compiler"


def without_a_compiler(*_):
    raise RuntimeError(NO_COMPILER)


@contextmanager
def serving(name, **changes):
    with Host([name], Settings().with_changes(offline=True, drain_time=0, compute={"threads": 1}, **changes)) as host:
        yield host.servers[name]


def is_ready(name, checkpoints, required=True):
    with serving(name, checkpoints=checkpoints, require_checkpoints=required) as server:
        health = health_pb2_grpc.HealthStub(channel(f"127.0.0.1:{server.port}"))
        live, ready = (health.Check(health_pb2.HealthCheckRequest(service=s)).status == 1 for s in ("live", "ready"))
    assert live
    return ready


@pytest.mark.parametrize("service", ["tsfm", "imputation"])
@pytest.mark.parametrize("name", ["moment", "tuned", "lowtide-mini"])
def test_a_failed_checkpoint_keeps_a_service_unready_only_if_it_is_required(service, name, caplog):
    assert is_ready(service, {name: "absent"}, required=False)
    assert not is_ready(service, {name: "absent"})
    assert f"not ready: checkpoints.{name} failed: there is no folder absent" in caplog.text


def test_sound_checkpoints_and_those_of_the_other_service_leave_it_ready(checkpoints):
    assert is_ready("tsfm", checkpoints)
    assert is_ready("imputation", checkpoints | {"chronos": "absent"})


@pytest.mark.parametrize(
    ("service", "kind", "model", "method"),
    [("tsfm", "time-moe", TimeMoe, "predict"), ("imputation", "moment", MomentImputer, "_run")],
)
def test_weights_that_load_but_cannot_run_have_failed(checkpoints, service, kind, model, method, monkeypatch, caplog):
    monkeypatch.setattr(model, method, without_a_compiler)
    assert not is_ready(service, {kind: checkpoints[kind]})
    assert f"checkpoints.{kind} failed: {NO_COMPILER}" in caplog.text


def test_one_failure_frees_the_weights_of_the_others(checkpoints, monkeypatch):
    loaded, alive_when_emptied = [], []
    monkeypatch.setattr("lowtide_tsfm.device.self_test", lambda model: loaded.append(weakref.ref(model.module)))
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: alive_when_emptied.append(loaded[0]() is not None))
    sources = {"time-moe": checkpoints["time-moe"], "chronos": "absent"}
    models = load_models(Settings().with_changes(checkpoints=sources, require_checkpoints=True))
    assert ("unloaded" in models["time-moe"].reason, alive_when_emptied) == (True, [False])


def test_doctor_fails_weights_that_know_nothing(checkpoints, lowtide, monkeypatch):
    monkeypatch.setattr("lowtide_statistical.service.load_models", lambda *_: {})
    with hosted(checkpoints=checkpoints) as cluster:
        _, out, _ = lowtide("doctor", "--json", "--timeout", 600, "--gateway", cluster.address())
    failed = {
        (c["check"], c["subject"]) for c in json.loads(out)["checks"] if "a flat line" in c["detail"] and c["cure"]
    }
    assert failed == {("imputer", "moment"), *(("model", kind) for kind in TINY)}


def test_doctor_gives_the_cure_for_a_device(monkeypatch):
    from lowtide_cli.diagnostics.device import check_device

    def found(device):
        return check_device(Settings().with_changes(compute={"device": device, "threads": 1}).compute)

    assert found("cpu").status == "ok"
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    assert (found("cuda:99").status, "driver 580 or later" in found("cuda:99").cure) == ("fail", True)
    monkeypatch.setattr(torch, "bmm", without_a_compiler)
    assert (found("cpu").status, "TORCH_DISABLE_NATIVE_JIT=1" in found("cpu").cure) == ("fail", True)
