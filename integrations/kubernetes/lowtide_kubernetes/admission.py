"""The mutating webhook, which suspends a labelled Job before it has any pod."""

import base64
import json
import ssl
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from lowtide_kubernetes import jobs

_LARGEST_REVIEW = 8 << 20


def patch_for(job: dict[str, Any], *, may_hold: bool) -> list[dict[str, Any]]:
    """A JSON patch. A Job that comes suspended is somebody else's, unless it is a copy of one that we held."""
    given = job["metadata"].get("annotations") or {}
    annotations = {name: value for name, value in given.items() if name not in jobs.WRITTEN}
    patch: list[dict[str, Any]] = [{"op": "add", "path": "/metadata/annotations", "value": annotations}]
    if jobs.HELD in given or (may_hold and not job["spec"].get("suspend")):
        annotations[jobs.HELD] = "1"
        patch.append({"op": "add", "path": "/spec/suspend", "value": True})
    return patch


def server(address: tuple[str, int], certificates: Path, is_healthy: Callable[[], bool]) -> ThreadingHTTPServer:
    """It suspends nothing unless the controller `is_healthy`, and so would release it. A GET tells whether it is."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True
        timeout = 120

        def do_GET(self) -> None:
            self._reply(HTTPStatus.OK if is_healthy() else HTTPStatus.SERVICE_UNAVAILABLE, {})

        def do_POST(self) -> None:
            try:
                length = int(self.headers["Content-Length"])
                review = json.loads(self.rfile.read(length) if 0 <= length <= _LARGEST_REVIEW else b"")
                request = review.pop("request")
                patch = json.dumps(patch_for(request["object"], may_hold=is_healthy()))
                response = {"uid": request["uid"], "allowed": True, "patchType": "JSONPatch"}
            except (ValueError, LookupError, TypeError, AttributeError):
                return self.send_error(HTTPStatus.BAD_REQUEST)
            response["patch"] = base64.b64encode(patch.encode()).decode()
            return self._reply(HTTPStatus.OK, review | {"response": response})

        def _reply(self, status: HTTPStatus, body: dict[str, Any]) -> None:
            content = json.dumps(body).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, format: str, *args: Any) -> None:
            pass

    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificates / "tls.crt", certificates / "tls.key")
    made = ThreadingHTTPServer(address, Handler)
    made.socket.listen(128)  # CronJobs come in bursts, on the hour.
    made.socket = tls.wrap_socket(made.socket, server_side=True, do_handshake_on_connect=False)
    return made
