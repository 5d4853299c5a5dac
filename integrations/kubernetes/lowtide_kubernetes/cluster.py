"""All that is read from the cluster or written to it."""

import functools
import logging
import time
from collections import deque
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from http import HTTPStatus
from typing import Any

from kubernetes import client
from kubernetes.client import ApiException, V1Job
from kubernetes.informer import DELETED, ERROR, SharedInformer

from lowtide_kubernetes import jobs

_TIMEOUT_SECONDS = 30
_RESYNC_SECONDS = 600
_KEPT_SECONDS = 60
_log = logging.getLogger(__name__)


class Cluster:
    def __init__(self) -> None:
        self._batch = client.BatchV1Api()
        self._core = client.CoreV1Api()
        # Clusters that share a gateway must not take each other's plans for orphans.
        self.id: str = self._core.read_namespace("kube-system", _request_timeout=_TIMEOUT_SECONDS).metadata.uid
        # As they last stood, and when they went. One that lost its label counts too.
        self.deleted: deque[tuple[V1Job, datetime]] = deque()
        self._failed_at = -float("inf")

        @functools.wraps(self._batch.list_job_for_all_namespaces)
        def list_jobs(**options: Any) -> Any:
            timeout = _TIMEOUT_SECONDS + options.get("timeout_seconds", 0)
            return self._batch.list_job_for_all_namespaces(**options, _request_timeout=timeout)

        list_jobs(limit=1)  # Without that right, fail now, before any Job is suspended.
        self._informer = SharedInformer(list_jobs, resync_period=_RESYNC_SECONDS, label_selector=jobs.SELECTOR)
        self._informer.add_event_handler(DELETED, lambda job: self.deleted.append((job, datetime.now(UTC))))
        self._informer.add_event_handler(ERROR, self._back_off)
        self._informer.start()
        self._durations = functools.lru_cache(256)(self._list_durations)
        self._regions = functools.lru_cache(1)(self._list_regions)

    @property
    def is_watched(self) -> bool:
        """Whether changes to Jobs are being seen."""
        return time.monotonic() - self._failed_at > 10

    def jobs(self) -> list[V1Job]:
        """Those with the label."""
        return list(self._informer.cache.list())

    def has_use_for(self, job_id: str) -> bool:
        """Whether a stored job's Job is held or running. Another replica may be ahead of our cache, so it asks."""
        namespace, name, *_ = (*job_id.split("/"), "")
        found = self._batch.list_namespaced_job(
            namespace,
            label_selector=jobs.SELECTOR,
            field_selector=f"metadata.name={name}",
            _request_timeout=_TIMEOUT_SECONDS,
        )
        return any(
            jobs.id_of(job) == job_id and (jobs.annotation(job, jobs.HELD) or not job.spec.suspend)
            for job in found.items
        )

    def past_durations(self, job: V1Job) -> list[timedelta]:
        """Of the completed Jobs that its CronJob has kept."""
        if not jobs.cronjob_of(job) or jobs.annotation(job, "lowtide/duration"):
            return []
        return self._durations(job.metadata.namespace, time.monotonic() // _KEPT_SECONDS).get(jobs.cronjob_of(job), [])

    def region(self) -> str:
        """That of all the nodes. Raises ValueError if they have none, or several."""
        regions = self._regions(time.monotonic() // _KEPT_SECONDS)
        if len(regions) != 1:
            have = f"are in {', '.join(sorted(regions))}" if regions else f"have no label {jobs.REGION_LABEL}"
            raise ValueError(f"the nodes {have}; give the Job lowtide/grid or lowtide/regions")
        return min(regions)

    def update(self, job: V1Job, annotations: Mapping[str, str | None], spec: Mapping[str, Any] | None = None) -> bool:
        """False if the Job has changed since it was read. So of several replicas, one acts."""
        patch = {"metadata": {"resourceVersion": job.metadata.resource_version, "annotations": dict(annotations)}}
        try:
            self._batch.patch_namespaced_job(
                job.metadata.name,
                job.metadata.namespace,
                patch | ({"spec": dict(spec)} if spec else {}),
                _content_type="application/merge-patch+json",
                _request_timeout=_TIMEOUT_SECONDS,
            )
        except ApiException as error:
            if error.status in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND):
                return False
            raise
        return True

    def tell(self, job: V1Job, reason: str, message: str, *, is_warning: bool = False) -> None:
        """An Event on the Job."""
        about = job.metadata
        _log.info("%s/%s: %s: %s", about.namespace, about.name, reason, message)
        now = datetime.now(UTC)
        event = client.CoreV1Event(
            metadata=client.V1ObjectMeta(generate_name=f"{about.name}."),
            involved_object=client.V1ObjectReference(
                api_version="batch/v1", kind="Job", namespace=about.namespace, name=about.name, uid=about.uid
            ),
            reason=reason,
            message=message[:1000],
            type="Warning" if is_warning else "Normal",
            source=client.V1EventSource(component="lowtide"),
            first_timestamp=now,
            last_timestamp=now,
        )
        self._core.create_namespaced_event(about.namespace, event, _request_timeout=_TIMEOUT_SECONDS)

    def _back_off(self, _: object) -> None:
        self._failed_at = time.monotonic()
        time.sleep(1)

    def _list_durations(self, namespace: str, _minute: float) -> dict[str, list[timedelta]]:
        """By CronJob. Runs from before it got the label count too."""
        durations: dict[str, list[timedelta]] = {}
        for job in self._batch.list_namespaced_job(namespace, _request_timeout=_TIMEOUT_SECONDS).items:
            if job.status.start_time and job.status.completion_time:
                durations.setdefault(jobs.cronjob_of(job), []).append(
                    job.status.completion_time - job.status.start_time
                )
        return durations

    def _list_regions(self, _minute: float) -> set[str]:
        nodes = self._core.list_node(label_selector=jobs.REGION_LABEL, _request_timeout=_TIMEOUT_SECONDS).items
        return {node.metadata.labels[jobs.REGION_LABEL] for node in nodes}
