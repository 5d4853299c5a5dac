"""The controller, against a real API server, etcd and Job controller, with the shipped manifests and rights."""

import itertools
import os
import re
import signal
import socket
import subprocess
import time
from contextlib import ExitStack

import pandas as pd
import pytest
import yaml
from kubernetes_validate import validate

from lowtide import __version__
from tests.support.hosting import eventually, free_port
from tests.support.kubernetes import MANUAL, Namespace, control_plane
from tests.support.live_grids import live_gateway, move_plans, now

SECOND = pd.Timedelta("1s")
REGION = "topology.kubernetes.io/region"
NIGHTLY = {"deadline": "12h", "duration": "1h"}
_numbers = itertools.count()


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("kubernetes")) as made:
        made.call("POST", "/api/v1/nodes", {"metadata": {"name": "a", "labels": {REGION: "eu-central-1"}}})
        yield made


@pytest.fixture
def space(plane):
    made = Namespace(plane, f"team-{next(_numbers)}")
    yield made
    made.delete()


@pytest.fixture
def gateway():
    with live_gateway("store.db", pools={"one": {"grid": "DE", "max_running": 1}}) as (cluster, clean):
        cluster.clean = clean
        yield cluster


def stored(gateway, name):
    [job] = [job for job in gateway.client.jobs() if job.id.split("/")[1] == name]
    return job


def reasons(space, name):
    return [reason for reason, _ in space.events(name)]


def test_the_component_is_valid_and_points_at_itself(plane):
    own = {one["kind"]: one for one in plane.resources if one["metadata"]["name"].startswith("lowtide-jobs")}
    for resource in own.values():
        validate(resource, "1.32", strict=True)
    [container] = own["Deployment"]["spec"]["template"]["spec"]["containers"]
    assert container["image"] == f"registry.invalid/lowtide/kubernetes:{__version__}"
    assert own["Deployment"]["spec"]["template"]["spec"]["volumes"][0]["secret"] == {
        "secretName": own["Secret"]["metadata"]["name"]
    }


def test_the_manuals_cronjob_waits_for_the_clean_hour_follows_its_plan_and_is_accounted(plane, space, gateway):
    [text] = re.findall(r"```yaml\n(apiVersion: batch/v1\nkind: CronJob.*?)```", MANUAL, re.S)
    cronjob = yaml.safe_load(text.replace('"07:00"', "12h"))
    cronjob["spec"]["suspend"] = True
    plane.kubectl("-n", space.name, "apply", "-f", "-", input=yaml.safe_dump(cronjob))
    with plane.controller(gateway.url), plane.controller(gateway.url, serves_hook=False, poll="1h"):
        plane.kubectl("-n", space.name, "create", "job", "first", "--from=cronjob/nightly")
        assert pd.Timestamp(eventually(lambda: space.told("first", "start"))) == gateway.clean
        assert re.search(r"on eu-central-1, at 200 gCO2eq/kWh, which saves 5\d", space.told("first", "plan"))
        assert re.search("1:00:00, for want of.*0.0112 kW, estimated", space.told("first", "assumed"))
        assert (space.is_suspended("first"), space.pods()) == (True, [])

        start = now().ceil("s") + 3 * SECOND
        move_plans("store.db", start)
        [pod] = eventually(space.pods)
        assert pd.Timestamp(pod["metadata"]["creationTimestamp"]) >= start
        eventually(lambda: stored(gateway, "first").run)
        space.end("first")
        eventually(lambda: stored(gateway, "first").run.exit_code == 0)
        assert reasons(space, "first") == ["Planned", "Replanned", "Released"]

        space.delete("first")
        plane.kubectl("-n", space.name, "create", "job", "second", "--from=cronjob/nightly")
        assert re.search(r"0:00:\d\d, the longest of", eventually(lambda: space.told("second", "assumed")))
    job = stored(gateway, "first")
    assert (job.run.grid, job.run.fallback_reason, job.earlier_runs) == ("DE", "", ())
    assert job.labels.items() >= {"team": "search", "cronjob": "nightly", "namespace": space.name}.items()
    assert gateway.client.savings().jobs["estimated"].tolist() == ["power"]


def test_regions_pools_failures_and_jobs_that_can_get_no_plan(plane, space, gateway):
    with plane.controller(gateway.url):
        space.create("roaming", regions="eu-central-1, eu-west-3", deadline="3min", duration="1min", power_kw="7")
        for name in ("ahead", "behind"):
            space.create(name, pool="one", deadline="5min", duration="2min")
            eventually(lambda name=name: space.told(name, "plan"))
        space.create("crowded", pool="one", deadline="5min", duration="2min")
        hopeless = {
            "not a deadline": {"deadline": "soon"},
            "no annotation": {},
            "kilowatts": NIGHTLY | {"power_kw": "nan"},
            "no prices": NIGHTLY | {"carbon_price": "100"},
            "no pool": NIGHTLY | {"pool": "two"},
            "mars": NIGHTLY | {"grid": "mars"},
            "must list": NIGHTLY | {"regions": "aws:us-east-1"},
        }
        for number, annotations in enumerate(hopeless.values()):
            space.create(f"bad-{number}", **annotations)
        for number, cause in enumerate(hopeless):
            [(reason, words)] = eventually(lambda number=number: space.events(f"bad-{number}"))
            assert (reason, cause in words, space.is_suspended(f"bad-{number}")) == ("Released", True, False)

        assert "no room" in eventually(lambda: space.told("crowded", "no-plan"))
        first, second = (stored(gateway, name).schedule.plan.slots[0] for name in ("ahead", "behind"))
        assert first.end <= second.start or second.end <= first.start

        move_plans("store.db", now(), lambda job: "roaming" in job.id)
        [pod] = eventually(lambda: space.pods("roaming"))
        assert pod["spec"]["nodeSelector"] == {REGION: "eu-west-3"}
        space.end("roaming", "Failed")
        eventually(lambda: (run := stored(gateway, "roaming").run) and run.exit_code == 1)
        assert stored(gateway, "roaming").run.grid == "FR"


def test_what_a_person_suspends_stays_so_and_what_is_deleted_loses_its_plan(plane, space, gateway):
    names = ["toggled", "edited", "unlabelled", "deleted", "deleted-unseen", "cancelled", "paused"]
    with plane.controller(gateway.url):
        space.create("theirs", spec={"suspend": True}, deadline="2s", duration="1s")
        for name in names:
            space.create(name, **NIGHTLY)
        eventually(lambda: all(space.told(name, "plan") for name in names))
        space.delete("deleted")
        space.patch("unlabelled", metadata={"labels": {"lowtide/wait": None}})
        gateway.client.cancel_job(space.told("cancelled", "job-id"))
        eventually(lambda: {stored(gateway, name).state for name in ("deleted", "unlabelled")} == {"cancelled"})

        space.patch("paused", spec={"suspend": False})
        eventually(lambda: stored(gateway, "paused").run)
        space.patch("paused", spec={"suspend": True})
        eventually(lambda: stored(gateway, "paused").run.end)
    space.delete("deleted-unseen")
    space.patch("edited", spec={"parallelism": 2})
    for suspend in (False, True):
        space.patch("toggled", spec={"suspend": suspend})
    with plane.controller(gateway.url):
        eventually(lambda: stored(gateway, "deleted-unseen").state == "cancelled")
        move_plans("store.db", now())
        eventually(lambda: not space.is_suspended("edited"))
        assert all(map(space.is_suspended, ["theirs", "toggled", "unlabelled", "cancelled", "paused"]))
        assert reasons(space, "toggled")[-1] == reasons(space, "cancelled")[-1] == "LeftSuspended"
        space.patch("paused", spec={"suspend": False})
        eventually(lambda: stored(gateway, "paused").earlier_runs)


@pytest.mark.parametrize("outage", ["refuses", "hangs"])
def test_without_the_gateway_a_job_starts_in_time_and_is_recorded_later(plane, space, gateway, outage):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1] if outage == "hangs" else free_port()
        with plane.controller(f"http://127.0.0.1:{port}"):
            made = space.create("late", deadline="1h6s", duration="1h", regions="eu-west-3 eu-central-1")
            [pod] = eventually(space.pods, 25)  # Less than the client waits for an answer.
    waited = pd.Timestamp(pod["metadata"]["creationTimestamp"]) - pd.Timestamp(made["metadata"]["creationTimestamp"])
    assert waited >= 5 * SECOND
    assert pod["spec"]["nodeSelector"] == {REGION: "eu-west-3"}
    with plane.controller(gateway.url):
        [job] = eventually(gateway.client.jobs)
    assert job.run.grid == "FR"
    assert re.search("cannot be reached" if outage == "refuses" else "cannot wait", job.run.fallback_reason)


def test_without_the_hook_a_job_starts_at_once_and_the_manual_releases_the_rest(plane, space, gateway):
    with plane.controller(gateway.url):
        space.create("held", **NIGHTLY)
        space.create("theirs", spec={"suspend": True}, **NIGHTLY)
    space.create("free", **NIGHTLY)
    eventually(lambda: space.pods("free"))
    assert space.is_suspended("held")
    [script] = re.findall(r"```sh\n(kubectl get jobs .*?)```", MANUAL, re.S)
    home = {"KUBECONFIG": str(plane.kubeconfig("admin")), "HOME": str(plane.folder)}
    subprocess.run(["sh", "-ec", script], check=True, env=os.environ | home)
    assert (space.is_suspended("held"), space.is_suspended("theirs")) == (False, True)


# Has the controller kill itself just before, or just after, its first write.
KILL = """
import os
from kubernetes.client import BatchV1Api, CoreV1Api
from lowtide_client import Client

def fatal(kind, name, is_write=lambda *_: True):
    write = getattr(kind, name)
    def wrapped(self, *arguments, **options):
        if not is_write(*arguments):
            return write(self, *arguments, **options)
        if {before}:
            os.kill(os.getpid(), 9)
        write(self, *arguments, **options)
        os.kill(os.getpid(), 9)
    setattr(kind, name, wrapped)

fatal(BatchV1Api, "patch_namespaced_job")
if {at_gateway}:
    fatal(Client, "call", lambda rpc, _: rpc in ("CreateJob", "RecordRun", "CancelJob"))
"""


@pytest.mark.long
def test_kill_9_before_and_after_each_write_loses_and_doubles_nothing(plane, space, gateway):
    def step(*, at_gateway):
        """A step is at most a write to the gateway, and then one to the Job."""
        for before, gateway_too in [(True, True), (False, True)] * at_gateway + [(True, False), (False, False)]:
            with plane.controller(gateway.url, prelude=KILL.format(before=before, at_gateway=gateway_too)) as process:
                assert process.wait(30) == -signal.SIGKILL

    only_the_hook = "from lowtide_kubernetes.planner import Planner; Planner.reconcile = lambda *_: None"
    with plane.controller(gateway.url, prelude=only_the_hook):
        space.create("work", **NIGHTLY)
    step(at_gateway=True)
    assert (pd.Timestamp(space.told("work", "start")), space.pods()) == (gateway.clean, [])
    move_plans("store.db", now())
    step(at_gateway=False)
    assert space.is_suspended("work")
    step(at_gateway=False)
    eventually(lambda: space.job("work")["status"].get("startTime"))
    step(at_gateway=True)
    space.end("work")
    eventually(lambda: space.job("work")["status"].get("completionTime"))
    step(at_gateway=True)
    [job] = gateway.client.jobs()
    status = space.job("work")["status"]
    assert (job.run.start, job.run.end) == (pd.Timestamp(status["startTime"]), pd.Timestamp(status["completionTime"]))
    assert (job.run.exit_code, job.earlier_runs, len(space.pods())) == (0, (), 1)

    with plane.controller(gateway.url):
        space.create("unwanted", **NIGHTLY)
        eventually(lambda: space.told("unwanted", "plan"))
    space.delete("unwanted")
    for before, state in ((True, "planned"), (False, "cancelled")):
        with plane.controller(gateway.url, prelude=KILL.format(before=before, at_gateway=True)) as process:
            assert (process.wait(30), stored(gateway, "unwanted").state) == (-signal.SIGKILL, state)


@pytest.mark.long
@pytest.mark.timeout(1200)
def test_a_thousand_jobs_wait_without_a_pod_and_each_starts_once(plane, space, gateway):
    def all_have(key):
        time.sleep(3)
        return all(f"lowtide/{key}" in job["metadata"]["annotations"] for job in space.jobs())

    with ExitStack() as replicas:
        first = replicas.enter_context(plane.controller(gateway.url, poll="15s"))
        replicas.enter_context(plane.controller(gateway.url, serves_hook=False, poll="15s"))
        for number in range(1000):
            assert space.create(f"job-{number}", **NIGHTLY)["spec"]["suspend"]
        eventually(lambda: all_have("plan"), 400)
        assert (len(gateway.client.jobs()), space.pods(), len(space.events())) == (1000, [], 1000)

        move_plans("store.db", now() + 20 * SECOND)
        eventually(space.pods, 200)
        first.kill()
        eventually(lambda: all_have("recorded"), 400)
    assert len(space.pods()) == 1000
    assert [(bool(job.run), job.earlier_runs) for job in gateway.client.jobs()] == [(True, ())] * 1000
