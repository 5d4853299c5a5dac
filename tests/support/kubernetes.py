"""A real control plane on loopback, with the shipped component. No kubelet runs, so a test ends the pods itself."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import requests
import yaml

from tests.support.hosting import eventually, free_port
from tests.support.programs import program

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/integrations.md").read_text()
JOBS = "/apis/batch/v1/namespaces/{}/jobs"


def rendered(folder):
    """The manual's overlay, with the manual's certificate."""
    for part in ("deploy/kubernetes", "integrations/kubernetes/component"):
        shutil.copytree(ROOT / part, folder / part)
    [command] = re.findall(r"^ *(openssl req (?:.*\\\n)*.*)", MANUAL, re.M)
    subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True)
    [overlay] = re.findall(r"```yaml\n( *# overlay/kustomization.yaml\n.*?)```", MANUAL, re.S)
    (folder / "overlay").mkdir()
    (folder / "overlay/kustomization.yaml").write_text(yaml.safe_dump(yaml.safe_load(overlay)))
    return list(yaml.safe_load_all(subprocess.check_output([program("kustomize"), "build", folder / "overlay"])))


@contextmanager
def running(command, log, environment=None):
    with (
        log.open("a") as output,
        subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, env=environment) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


class ControlPlane:
    def __init__(self, folder, stack):
        self.folder, self.hook_port = folder, free_port()
        self.url = f"https://127.0.0.1:{free_port()}"
        self.resources = rendered(folder)
        self._start(stack)
        self._install()

    def _start(self, stack):
        folder, key = self.folder, self.folder / "accounts.key"
        clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
        (folder / "tokens.csv").write_text("admin,admin,admin,system:masters\n")
        etcd = f"""--data-dir {folder}/etcd --listen-client-urls {clients} --advertise-client-urls {clients}
            --listen-peer-urls {peers} --initial-advertise-peer-urls {peers} --initial-cluster default={peers}"""
        server = f"""--etcd-servers {clients} --cert-dir {folder} --secure-port {self.url.rpartition(":")[2]}
            --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --endpoint-reconciler-type none
            --service-account-key-file {key} --service-account-signing-key-file {key} --service-account-issuer test
            --token-auth-file {folder}/tokens.csv --authorization-mode RBAC --service-cluster-ip-range 127.99.0.0/24"""
        manager = f"""--kubeconfig {self.kubeconfig("admin")} --controllers job,cronjob,serviceaccount
            --leader-elect=false --secure-port 0 --kube-api-qps 200 --kube-api-burst 200"""
        self.session = stack.enter_context(requests.Session())
        self.session.trust_env, self.session.verify = False, str(folder / "apiserver.crt")
        self.session.headers["Authorization"] = "Bearer admin"
        for name, flags in (("etcd", etcd), ("kube-apiserver", server), ("kube-controller-manager", manager)):
            stack.enter_context(running([program(name), *flags.split()], folder / f"{name}.log"))
            if name == "kube-apiserver":
                eventually(self._is_ready)

    def _is_ready(self):
        with suppress(OSError):
            return self.session.get(f"{self.url}/readyz", timeout=5).ok

    def _install(self):
        """As shipped, but the hook's Service leads to loopback, as there is no cluster network."""
        own = {one["kind"]: one for one in self.resources if one["metadata"]["name"] == "lowtide-jobs"}
        own["Service"]["spec"] = {"type": "ExternalName", "externalName": "localhost"}
        own["MutatingWebhookConfiguration"]["webhooks"][0]["clientConfig"]["service"]["port"] = self.hook_port
        self.kubectl("create", "namespace", "lowtide")
        self.kubectl("apply", "-f", "-", input=yaml.safe_dump_all(own.values()))
        self._as_controller = self.kubeconfig(self.kubectl("-n", "lowtide", "create", "token", "lowtide-jobs").strip())
        self._arguments = own["Deployment"]["spec"]["template"]["spec"]["containers"][0]["args"]

    def kubeconfig(self, token):
        path = self.folder / f"{token[:8]}.kubeconfig"
        config = {
            "clusters": [
                {"name": "x", "cluster": {"server": self.url, "certificate-authority": f"{self.folder}/apiserver.crt"}}
            ],
            "users": [{"name": "x", "user": {"token": token}}],
            "contexts": [{"name": "x", "context": {"cluster": "x", "user": "x"}}],
        }
        path.write_text(json.dumps(config | {"current-context": "x"}))
        return path

    def kubectl(self, *arguments, input=None):
        command = [program("kubectl"), "--cache-dir", self.folder / "cache", *arguments]
        environment = os.environ | {"KUBECONFIG": str(self.kubeconfig("admin"))}
        return subprocess.check_output(command, input=input, text=True, env=environment)

    def call(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        reply = self.session.request(method, self.url + path, json=body, headers={"Content-Type": kind}, timeout=60)
        assert reply.ok, reply.text
        return reply.json()

    @contextmanager
    def controller(self, gateway, *, serves_hook=True, poll="1s", prelude=""):
        """It has the shipped arguments and rights. `prelude` is Python that runs first."""
        port = self.hook_port if serves_hook else free_port()
        certificates = self.folder / "integrations/kubernetes/component"
        flags = f"--host=127.0.0.1 --port={port} --certificates={certificates} --gateway={gateway} --margin=1s"
        script = f"{prelude}\nfrom lowtide_kubernetes.__main__ import main; main()"
        environment = os.environ | {
            "KUBECONFIG": str(self._as_controller),
            "LOWTIDE_TOKEN": "secret",
            "PYTHONPATH": os.pathsep.join([f"{ROOT}/clients/python", f"{ROOT}/integrations/kubernetes"]),
        }
        log = self.folder / f"controller-{free_port()}.log"
        command = [sys.executable, "-c", script, *self._arguments, *flags.split(), f"--poll={poll}"]
        with running(command, log, environment) as process:
            eventually(lambda: "INFO ready" in log.read_text() or process.poll() is not None)
            yield process
        assert not re.search("Traceback|Forbidden|error: ", log.read_text()), log.read_text()


@contextmanager
def control_plane(folder):
    with ExitStack() as stack:
        yield ControlPlane(folder, stack)


class Namespace:
    """What a user does, and what a kubelet would."""

    def __init__(self, plane, name):
        self.plane, self.name, self._jobs = plane, name, JOBS.format(name)
        self._core = f"/api/v1/namespaces/{name}"
        plane.call("POST", "/api/v1/namespaces", {"metadata": {"name": name}})
        eventually(lambda: plane.call("GET", f"{self._core}/serviceaccounts")["items"])

    def create(self, name, labels=None, spec=None, **annotations):
        annotations = {f"lowtide/{key.replace('_', '-')}": value for key, value in annotations.items()}
        metadata = {"name": name, "labels": {"lowtide/wait": "true"} | (labels or {}), "annotations": annotations}
        container = {"name": "work", "image": "none", "resources": {"requests": {"cpu": "2", "memory": "5Gi"}}}
        template = {"spec": {"restartPolicy": "Never", "containers": [container]}}
        spec = {"template": template, "backoffLimit": 0} | (spec or {})
        return self.plane.call("POST", self._jobs, {"metadata": metadata, "spec": spec})

    def job(self, name):
        return self.plane.call("GET", f"{self._jobs}/{name}")

    def jobs(self):
        return self.plane.call("GET", self._jobs)["items"]

    def patch(self, name, **patch):
        return self.plane.call("PATCH", f"{self._jobs}/{name}", patch)

    def delete(self, name=""):
        self.plane.call("DELETE", f"{self._jobs}/{name}".rstrip("/"), {"propagationPolicy": "Background"})

    def told(self, name, key):
        return self.job(name)["metadata"].get("annotations", {}).get(f"lowtide/{key}")

    def is_suspended(self, name):
        return self.job(name)["spec"]["suspend"]

    def pods(self, name=None):
        return self.plane.call("GET", f"{self._core}/pods?labelSelector=job-name{f'={name}' if name else ''}")["items"]

    def events(self, name=None):
        """Ours, as pairs of a reason and a message."""
        query = "fieldSelector=source=lowtide" + (f",involvedObject.name={name}" if name else "")
        found = self.plane.call("GET", f"{self._core}/events?{query}")["items"]
        found.sort(key=lambda event: int(event["metadata"]["resourceVersion"]))
        return [(event["reason"], event["message"]) for event in found]

    def end(self, name, phase="Succeeded"):
        for pod in eventually(lambda: self.pods(name)):
            self.plane.call(
                "PATCH", f"{self._core}/pods/{pod['metadata']['name']}/status", {"status": {"phase": phase}}
            )
