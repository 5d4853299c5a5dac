"""The images' lists and the manifests: valid, and able to start the services. No image or cluster is involved."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from contextlib import ExitStack
from importlib.metadata import distribution, packages_distributions
from itertools import chain
from pathlib import Path

import grimp
import pytest
import requests
import yaml
from grpc_health.v1 import health_pb2, health_pb2_grpc
from kubernetes_validate import validate
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from lowtide import Client, __version__
from lowtide.serving.metrics import QUEUED_ITEMS
from lowtide.settings import SERVICES, load_settings
from tests.support.hosting import Served, channel
from tests.support.programs import program
from tests.support.providers import as_environment, serving_providers
from tests.support.tables import plain, with_gaps

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = [ROOT / package for package in PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]]
STAGES = dict(re.findall(r"^FROM \S+ AS (\S+)\n((?:.+\n)+)", (DEPLOY / "Dockerfile").read_text(), re.M))
# Each service gets a loopback address of its own in place of a pod's, so that the ports can stay as written.
HOSTS = {name: f"127.77.{os.getpid() % 250}.{number + 1}" for number, name in enumerate(SERVICES)}

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's packages, or all of 127.0.0.0/8")


def group(name):
    """The requirements of a dependency group, and of those that it includes."""
    for entry in PYPROJECT["dependency-groups"][name]:
        yield from [Requirement(entry)] if isinstance(entry, str) else group(entry["include-group"])


def names(requirements):
    return {canonicalize_name(requirement.name) for requirement in requirements}


def closure(requirements):
    """The names of the distributions that pip would install for them."""
    found, waiting = set(), list(requirements)
    while waiting:
        if (requirement := waiting.pop()) not in found:
            found.add(requirement)
            extras = [{"extra": extra} for extra in ("", *requirement.extras)]
            needs = map(Requirement, distribution(requirement.name).requires or ())
            waiting += [need for need in needs if not need.marker or any(map(need.marker.evaluate, extras))]
    return names(found)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """Each service's entry point, in a new environment that links to just what its stage of the Dockerfile installs."""
    [script] = json.loads(re.search(r"ENTRYPOINT (.*)", STAGES["base"])[1])
    entry_points = {}
    for name in SERVICES:
        folder = tmp_path_factory.mktemp(name)
        venv.create(folder, symlinks=True)
        [site] = folder.glob("lib/*/site-packages")
        installed = set(PACKAGES)
        for one in map(distribution, closure(group(re.search(r"--group (\w+)", STAGES[name])[1]))):
            installed |= {one.locate_file(file.parts[0]) for file in one.files if file.parts[0] != ".."}
        for path in installed:
            (site / path.name).symlink_to(path)
        # -I keeps PYTHONPATH out.
        entry_points[name] = [folder / "bin/python", "-I", Path(sysconfig.get_path("scripts"), script)]
    return entry_points


@linux_only
def test_the_images_install_only_the_projects_dependencies_and_each_is_pinned():
    project = PYPROJECT["project"]
    declared = names(map(Requirement, chain(project["dependencies"], *project["optional-dependencies"].values())))
    pinned = set(re.findall(r"^([\w-]+)==", (ROOT / "requirements-dev.txt").read_text(), re.M))
    listed = names(chain(*map(group, PYPROJECT["dependency-groups"])))
    assert listed <= declared - {project["name"]}
    assert closure(chain(*map(group, SERVICES))) <= pinned


@linux_only
def test_an_image_tells_its_version(images):
    assert subprocess.check_output([*images["conformal"], "--version"], text=True).split()[-1] == __version__


@linux_only
def test_each_services_list_is_what_it_imports():
    """Imports inside functions count too, which no start of a service would show."""
    own = [package.name for package in PACKAGES]
    graph = grimp.build_graph(*own, include_external_packages=True, exclude_type_checking_imports=True, cache_dir=None)
    providers = packages_distributions()
    for_published_models = names(group("torch")) | {"huggingface-hub"}
    never_by_name = {"psycopg", "tzdata"}  # SQLAlchemy and zoneinfo load them.
    for name in SERVICES:
        modules = graph.find_upstream_modules(f"lowtide_{name}.service")
        libraries = {module for module in modules if module.split(".")[0] not in (*own, *sys.stdlib_module_names)}
        imported = {canonicalize_name(one) for library in libraries for one in providers[library]}
        listed = names(group(name))
        assert imported - listed <= for_published_models, name
        assert listed - imported <= names(group("serving")) | never_by_name, name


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
    for name, pod in pods(resources).items():
        [container] = pod["containers"]
        on_gpu = overlay == "gpu" and name == "tsfm"
        target = "tsfm-cuda" if on_gpu else name
        assert container["image"] == f"registry.invalid/lowtide/{target}:{__version__}"
        assert "USER 10001" in STAGES[target]
        assert f"CMD {json.dumps(container['args'])}" in STAGES[target]
        assert ("nvidia.com/gpu" in container["resources"]["limits"]) == on_gpu


@pytest.mark.parametrize("edited", [["base"], ["base", "gpu"]])
def test_the_gpu_pod_keeps_the_cuda_image_when_a_registry_is_named(tmp_path, edited):
    root = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes")
    for folder in edited:
        file = root / folder / "kustomization.yaml"
        file.write_text(file.read_text().replace("registry.invalid", "example.test:5000"))
    images = {name: pod["containers"][0]["image"] for name, pod in pods(rendered("gpu", root)).items()}
    assert images["gateway"] == f"example.test:5000/lowtide/gateway:{__version__}"
    registry = "example.test:5000" if "gpu" in edited else "registry.invalid"
    assert images["tsfm"] == f"{registry}/lowtide/tsfm-cuda:{__version__}"


def test_the_gpu_pod_needs_its_checkpoints_and_no_spare_gpu(monkeypatch):
    [tsfm] = (r for r in rendered("gpu") if (r["kind"], r["metadata"]["name"]) == ("Deployment", "lowtide-tsfm"))
    assert tsfm["spec"]["strategy"]["rollingUpdate"] == {"maxSurge": 0, "maxUnavailable": 1}
    for variable in tsfm["spec"]["template"]["spec"]["containers"][0]["env"]:
        monkeypatch.setenv(variable["name"], variable.get("value", "secret"))
    settings = load_settings(DEPLOY / "kubernetes/base/lowtide.toml")
    assert (settings.require_checkpoints, settings.compute.device) == (True, "cuda")


def test_the_gpu_pods_scale_on_a_metric_that_they_export():
    scalers = (r for r in rendered("gpu") if r["kind"] == "HorizontalPodAutoscaler")
    [spec] = (r["spec"] for r in scalers if r["metadata"]["name"] == "lowtide-tsfm")
    [exported] = QUEUED_ITEMS.describe()
    assert [metric["pods"]["metric"]["name"] for metric in spec["metrics"]] == [exported.name]
    assert (spec["minReplicas"], spec["maxReplicas"]) == (2, 8)


def test_the_pinned_torch_obeys_the_switch_that_spares_the_cuda_image_a_compiler(monkeypatch):
    from torch._native.common_utils import check_native_jit_disabled

    for name, value in re.findall(r"^ENV (TORCH_\w+)=(\S+)", STAGES["tsfm-cuda"], re.M):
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


def start(stack, tmp_path, images, commands):
    """`commands` holds each service's arguments and environment."""
    started = [
        Served(arguments, tmp_path / f"{name}.log", environment, images[name])
        for name, (arguments, environment) in commands.items()
    ]
    for served in started:
        stack.callback(served.stop, kill=True)
    for served in started:
        served.ready()
    with Client(f"{HOSTS['gateway']}:50050", token="caller") as client:
        about = client.forecast(with_gaps(plain(), (700, 703))).details.iloc[0]
    assert (set(about["weights"]), about["calibrated"], about["notes"]) == (
        {"ewma", "lowtide-base", "lowtide-mini"},
        True,
        [],
    )
    assert about["imputed_count"] == 3
    assert requests.get(f"http://{HOSTS['gateway']}:8050/health").ok


@linux_only
def test_the_services_start_with_the_manifests_commands_and_environment(tmp_path, images, postgres_url):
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
        start(stack, tmp_path, images, commands)
        for name, pod in pods(resources).items():
            for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
                probe = pod["containers"][0][kind]["grpc"]
                health = health_pb2_grpc.HealthStub(channel(f"{HOSTS[name]}:{probe['port']}"))
                assert health.Check(health_pb2.HealthCheckRequest(service=probe["service"])).status == 1
            assert f'service="{name}"' in requests.get(f"http://{HOSTS[name]}:9090/metrics").text


@linux_only
def test_the_services_start_with_the_compose_files_commands_and_environment(tmp_path, images, postgres_url):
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
    for name, (command, _) in commands.items():
        assert services[name]["build"]["target"] == name
        assert f"CMD {json.dumps(command)}" in STAGES[name]
    with ExitStack() as stack:
        providers, stand_ins = stack.enter_context(serving_providers())
        commands["gateway"][1].update(as_environment(stand_ins), LOWTIDE_REFRESH__BACKFILL="3d")
        start(stack, tmp_path, images, commands)

        # Work that loads libraries as it goes.
        client = stack.enter_context(Client(f"{HOSTS['gateway']}:50050", token="caller"))
        for zone in ("IT-NO", "IT-CNO"):  # Neighbours, so that imports are traced.
            [fetched] = client.fetch(zone).itertuples()
            assert (fetched.error, fetched.added > 48) == (None, True)
        assert "entsoe" in providers.asked()
        assert {"lightgbm", "prophet", "lowtide-weather"} <= set(client.models().query("ready")["id"])
        assert len(client.forecast(plain(16), model="xgboost", horizon=6).table) == 6
        assert client.impute(with_gaps(plain(3), (30, 33)), model="cubic-spline").table["imputed"].sum() == 3
        assert requests.get(f"http://{HOSTS['gateway']}:8050/openapi.json").json()["info"]["version"] == __version__
