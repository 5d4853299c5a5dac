"""The manifests: valid by their schemas, and able to start the services. No image or cluster is involved."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import requests
import yaml
from grpc_health.v1 import health_pb2, health_pb2_grpc
from kubernetes_validate import validate

from lowtide import Client
from lowtide.settings import SERVICES, load_settings
from tests.support.hosting import Served, channel
from tests.support.programs import program
from tests.support.tables import plain, with_gaps

DEPLOY = Path(__file__).parents[2] / "deploy"
# Each service gets a loopback address of its own in place of a pod's, so that the ports can stay as written.
HOSTS = {name: f"127.77.{os.getpid() % 250}.{number + 1}" for number, name in enumerate(SERVICES)}


def rendered(overlay, root=DEPLOY / "kubernetes"):
    return list(yaml.safe_load_all(subprocess.check_output([program("kustomize"), "build", root / overlay])))


def pods(resources):
    deployments = (resource for resource in resources if resource["kind"] == "Deployment")
    return {one["metadata"]["name"].removeprefix("lowtide-"): one["spec"]["template"]["spec"] for one in deployments}


def on_loopback(text, name, prefix=""):
    text = re.sub(rf"dns:///{prefix}(\w+):", lambda match: f"{HOSTS[match[1]]}:", text)
    return text.replace("0.0.0.0", HOSTS[name])


@pytest.mark.parametrize("overlay", ["base", "gpu"])
def test_the_manifests_are_valid_and_complete(overlay):
    resources = rendered(overlay)
    for resource in [*resources, yaml.safe_load((DEPLOY / "kubernetes/secret.example.yaml").read_text())]:
        validate(resource, "1.32", strict=True)
    for kind in ("Deployment", "Service", "HorizontalPodAutoscaler", "PodDisruptionBudget"):
        assert {r["metadata"]["name"] for r in resources if r["kind"] == kind} == {
            f"lowtide-{name}" for name in SERVICES
        }
    stages = re.findall(r"AS (\S+)\n(?:[^\n]+\n)*?USER 10001", (DEPLOY / "Dockerfile").read_text())
    for name, pod in pods(resources).items():
        [container] = pod["containers"]
        assert re.fullmatch(r"lowtide/(.*):0\.1\.0", container["image"])[1] in stages
        assert ("nvidia.com/gpu" in container["resources"]["limits"]) == (overlay == "gpu" and name == "tsfm")


@pytest.mark.parametrize("edited", [["base"], ["base", "gpu"]])
def test_the_gpu_pod_keeps_the_cuda_image_when_a_registry_is_named(tmp_path, edited):
    root = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes")
    for folder in edited:
        file = root / folder / "kustomization.yaml"
        file.write_text(re.sub(r"name: (lowtide/[\w-]+),", r"\g<0> newName: example.test:5000/\1,", file.read_text()))
    images = {name: pod["containers"][0]["image"] for name, pod in pods(rendered("gpu", root)).items()}
    assert images["gateway"] == "example.test:5000/lowtide/gateway:0.1.0"
    assert images["tsfm"] == ("example.test:5000/" if "gpu" in edited else "") + "lowtide/tsfm-cuda:0.1.0"


def test_the_gpu_pod_needs_its_checkpoints_and_no_spare_gpu(monkeypatch):
    [tsfm] = (r for r in rendered("gpu") if (r["kind"], r["metadata"]["name"]) == ("Deployment", "lowtide-tsfm"))
    assert tsfm["spec"]["strategy"]["rollingUpdate"] == {"maxSurge": 0, "maxUnavailable": 1}
    for variable in tsfm["spec"]["template"]["spec"]["containers"][0]["env"]:
        monkeypatch.setenv(variable["name"], variable.get("value", "secret"))
    settings = load_settings(DEPLOY / "kubernetes/base/lowtide.toml")
    assert (settings.require_checkpoints, settings.compute.device) == (True, "cuda")


def test_the_pinned_torch_obeys_the_switch_that_spares_the_cuda_image_a_compiler(monkeypatch):
    from torch._native.common_utils import check_native_jit_disabled

    stage = (DEPLOY / "Dockerfile").read_text().partition("AS tsfm-cuda")[2]
    for name, value in re.findall(r"^ENV (TORCH_\w+)=(\S+)", stage, re.M):
        monkeypatch.setenv(name, value)
    assert check_native_jit_disabled.__wrapped__()


def test_the_compose_file_is_valid():
    command = [
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        DEPLOY / "compose.yaml",
    ]
    assert subprocess.run(command).returncode == 0


def start(stack, tmp_path, commands):
    """`commands` holds each service's arguments and environment."""
    started = [
        Served(arguments, tmp_path / f"{name}.log", environment) for name, (arguments, environment) in commands.items()
    ]
    for served in started:
        stack.callback(served.stop, kill=True)
    for served in started:
        served.ready()
    with Client(f"{HOSTS['gateway']}:50050", token="caller") as client:
        about = client.forecast(with_gaps(plain(), (700, 703))).details.iloc[0]
    assert (set(about["weights"]), about["calibrated"], about["notes"]) == ({"ewma", "lowtide-mini"}, True, [])
    assert requests.get(f"http://{HOSTS['gateway']}:8050/health").ok


needs_loopback_range = pytest.mark.skipif(sys.platform != "linux", reason="only Linux answers on all of 127.0.0.0/8")


@needs_loopback_range
def test_the_services_start_with_the_manifests_commands_and_environment(tmp_path, postgres_url):
    resources, commands = rendered("base"), {}
    [config] = (resource["data"]["lowtide.toml"] for resource in resources if resource["kind"] == "ConfigMap")
    secret = yaml.safe_load((DEPLOY / "kubernetes/secret.example.yaml").read_text())["stringData"]
    secret |= {"database-url": postgres_url, "write-tokens": "caller", "service-token": "internal"}
    for name, pod in pods(resources).items():
        [container] = pod["containers"]
        environment = {
            v["name"]: v.get("value") or secret[v["valueFrom"]["secretKeyRef"]["key"]] for v in container["env"]
        }
        assert environment["LOWTIDE_CONFIG"] == container["volumeMounts"][0]["mountPath"] + "/lowtide.toml"
        (mounted := tmp_path / f"{name}.toml").write_text(on_loopback(config, name, "lowtide-"))
        commands[name] = container["args"], environment | {"LOWTIDE_CONFIG": mounted}
        settings = load_settings(mounted)
        assert settings.drain_pause + settings.drain_time < pod["terminationGracePeriodSeconds"]
    with ExitStack() as stack:
        start(stack, tmp_path, commands)
        for name, pod in pods(resources).items():
            for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
                probe = pod["containers"][0][kind]["grpc"]
                health = health_pb2_grpc.HealthStub(channel(f"{HOSTS[name]}:{probe['port']}"))
                assert health.Check(health_pb2.HealthCheckRequest(service=probe["service"])).status == 1
            assert f'service="{name}"' in requests.get(f"http://{HOSTS[name]}:9090/metrics").text


@needs_loopback_range
def test_the_services_start_with_the_compose_files_commands_and_environment(tmp_path, postgres_url):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    supplied = {"LOWTIDE_DB": postgres_url, "LOWTIDE_SECURITY__WRITE_TOKENS": "caller"}
    commands = {
        name: (
            own["command"],
            {key: supplied.get(key) or on_loopback(text, name) for key, text in own["environment"].items()},
        )
        for name, own in services.items()
        if name in SERVICES
    }
    with ExitStack() as stack:
        start(stack, tmp_path, commands)
