"""One process: the webhook, and a loop each for the releaser and the planner."""

import argparse
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

from kubernetes import config
from kubernetes.client import ApiException, V1Job
from urllib3.exceptions import HTTPError

from lowtide_client import Client, LowtideError, parse_duration
from lowtide_kubernetes import admission
from lowtide_kubernetes.cluster import Cluster
from lowtide_kubernetes.planner import Planner
from lowtide_kubernetes.releaser import Releaser

_TICK_SECONDS = 1
_STUCK_SECONDS = 120
_log = logging.getLogger(__name__)


class Loop(threading.Thread):
    """Looks at every Job, again and again. What fails for one Job holds up no other."""

    def __init__(
        self, cluster: Cluster, reconcile: Callable[[V1Job], None], first: Callable[[], None] | None = None
    ) -> None:
        super().__init__(daemon=True)
        self._cluster = cluster
        self._reconcile = reconcile
        self._first = first
        self.active_at = time.monotonic()

    def run(self) -> None:
        while True:
            self._attempt(self._first or (lambda: None))
            for job in self._cluster.jobs():
                self._attempt(self._reconcile, job)
            time.sleep(_TICK_SECONDS)

    def _attempt(self, work: Callable[..., None], *arguments: V1Job) -> None:
        try:
            work(*arguments)
        except (LowtideError, ApiException, HTTPError) as error:
            _log.warning("%s", error)
        except Exception:
            _log.exception("unexpected error")
        self.active_at = time.monotonic()


def main() -> None:
    parser = argparse.ArgumentParser(
        "lowtide-kubernetes",
        description="Has labelled Jobs wait for clean electricity. $LOWTIDE_TOKEN is a write token of the gateway.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--gateway", default="http://lowtide-gateway", help="its HTTP address")
    parser.add_argument("--gateway-ca", help="the authority of its certificate, if that is not a public one")
    parser.add_argument("--host", default="127.0.0.1", help="the webhook's")
    parser.add_argument("--port", type=int, default=8443, help="the webhook's")
    parser.add_argument("--certificates", type=Path, required=True, help="a folder with its tls.crt and tls.key")
    parser.add_argument("--margin", type=parse_duration, default="2min", help="left before a deadline, to start pods")
    parser.add_argument("--poll", type=parse_duration, default="15s", help="how often to ask the gateway again")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # A container's first process would ignore it.

    try:
        gateway = Client(options.gateway, os.environ.get("LOWTIDE_TOKEN"), ca_file=options.gateway_ca)
        config.load_kube_config() if os.environ.get("KUBECONFIG") else config.load_incluster_config()
        cluster = Cluster()
        planner = Planner(cluster, gateway, options.margin, options.poll)
        releasing = Loop(cluster, Releaser(cluster, options.margin).reconcile)
        webhook = admission.server(
            (options.host, options.port),
            options.certificates,
            lambda: cluster.is_watched and time.monotonic() - releasing.active_at < _STUCK_SECONDS,
        )
    except (OSError, ValueError, ApiException, HTTPError, config.ConfigException) as error:
        sys.exit(f"error: {' '.join(str(error).split())}")
    releasing.start()
    Loop(cluster, planner.reconcile, planner.poll).start()
    _log.info("ready")
    webhook.serve_forever()


if __name__ == "__main__":
    main()
