"""The calls."""

import json
import ssl
from collections.abc import Iterator, Mapping
from contextlib import suppress
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

from lowtide_client import messages
from lowtide_client.messages import Job, JobSpec, Json, Now, Plan, Run


class LowtideError(Exception):
    """A call failed. `reason` is one of the gateway's, such as "POOL_FULL", or "UNAVAILABLE" if it gave none."""

    def __init__(self, message: str, reason: str = "UNAVAILABLE") -> None:
        super().__init__(message)
        self.reason = reason

    @property
    def is_permanent(self) -> bool:
        """Whether the request itself is at fault, so that waiting will not help."""
        return self.reason in ("INVALID_INPUT", "GRID_NOT_FOUND", "NO_PRICES")


class Client:
    """`url` is a gateway's HTTP address. Threads may share a client. It retries nothing, but you safely can."""

    def __init__(self, url: str, token: str | None = None, *, timeout: float = 30, ca_file: str | None = None) -> None:
        if not url.startswith(("http://", "https://")):
            raise ValueError("a gateway's address begins with http:// or https://")
        self._url = url.rstrip("/")
        self._token = (token or "").strip()
        self._timeout = timeout
        self._tls = ssl.create_default_context(cafile=ca_file) if url.startswith("https") else None

    def now(self, grid: str) -> Now:
        """A stored grid or a cloud region at present."""
        return messages.decode_now(self._send(Request(f"{self._url}/now/{quote(grid, safe='')}")))

    def schedule(self, spec: JobSpec) -> Plan:
        """The cleanest time and grid for a job. Nothing is stored."""
        return messages.decode_plan(self.call("Schedule", {"job": messages.encode_spec(spec)})["schedule"]["plan"])

    def ensure_job(self, job_id: str, spec: JobSpec) -> Job:
        """The stored job with this id. If there is none, it is planned and stored, and re-planned until it starts."""
        if job := self.job(job_id):
            return job
        try:
            return messages.decode_job(self.call("CreateJob", {"id": job_id, "job": messages.encode_spec(spec)})["job"])
        except LowtideError as error:
            if error.is_permanent and (job := self.job(job_id)):  # Another caller was quicker.
                return job
            raise

    def job(self, job_id: str) -> Job | None:
        """A stored job as it stands, or None if there is none."""
        try:
            return messages.decode_job(self.call("GetJob", {"id": job_id})["job"])
        except LowtideError as error:
            if error.reason == "JOB_NOT_FOUND":
                return None
            raise

    def jobs(self, labels: Mapping[str, str] | None = None, *, planned_only: bool = False) -> Iterator[Job]:
        """The stored jobs that have all these labels, by id."""
        request: Json = {"labels": dict(labels or {}), "plannedOnly": planned_only, "pageSize": 1000}
        while request.get("pageToken") != "":
            page = self.call("ListJobs", request)
            yield from map(messages.decode_job, page.get("jobs", ()))
            request["pageToken"] = page.get("nextPageToken", "")

    def cancel_job(self, job_id: str) -> Job:
        """Withdraw a stored job, unless it has finished."""
        return messages.decode_job(self.call("CancelJob", {"id": job_id})["job"])

    def record_run(self, job_id: str, run: Run, spec: JobSpec | None = None) -> Job:
        """Record a run's start, or all of it. With a `spec`, the job need not be stored."""
        request = {"id": job_id, "run": messages.encode_run(run), "job": spec and messages.encode_spec(spec)}
        return messages.decode_job(self.call("RecordRun", request)["job"])

    def call(self, rpc: str, request: Json) -> Json:
        """Any RPC that does not stream, in protobuf's JSON form."""
        headers = {"Content-Type": "application/json"}
        return self._send(Request(f"{self._url}/api/{rpc}", json.dumps(request).encode(), headers))

    def _send(self, request: Request) -> Json:
        if self._token:
            request.add_unredirected_header("Authorization", f"Bearer {self._token}")
        try:
            with urlopen(request, timeout=self._timeout, context=self._tls) as response:
                answer: Json = json.load(response)
        except HTTPError as error:
            with error, suppress(OSError, HTTPException, ValueError, LookupError, TypeError):
                problem = json.load(error)
                raise LowtideError(problem["detail"], problem["reason"]) from None
            raise LowtideError(f"the gateway's address answered with HTTP {error.code}") from None
        except (OSError, HTTPException) as error:
            raise LowtideError(f"the gateway cannot be reached: {getattr(error, 'reason', error)}") from None
        except ValueError:  # Its words could hold the token.
            raise LowtideError("the answer is not JSON, or the token cannot be sent") from None
        return answer
