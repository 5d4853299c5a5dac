"""How every Lowtide client connects, with round robin and bounded retries, and how an error crosses the channel."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import grpc
from google.protobuf.descriptor import ServiceDescriptor
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2  # type: ignore[import-untyped]

from lowtide.errors import TOO_MANY_STEPS, LowtideError, Reason, error_for

_ERROR_DOMAIN = "lowtide"
_STATUS_DETAILS_KEY = "grpc-status-details-bin"
# A message is sent twice, percent-encoded and in the details. Past 8 kB in all, gRPC would hide the real code.
_MAX_MESSAGE_BYTES = 1700
_RETRY = {
    "maxAttempts": 4,
    "initialBackoff": "0.05s",
    "maxBackoff": "0.5s",
    "backoffMultiplier": 3,
    "retryableStatusCodes": ["UNAVAILABLE"],
}
# gRPC's own threads answer pings, however busy Python is. So they tell a frozen replica from a slow one.
PING_MILLISECONDS = 2000
_SILENCE_MILLISECONDS = 4000
PINGS = [
    ("grpc.keepalive_time_ms", PING_MILLISECONDS),
    ("grpc.keepalive_timeout_ms", _SILENCE_MILLISECONDS),
    ("grpc.http2.ping_timeout_ms", _SILENCE_MILLISECONDS),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.min_reconnect_backoff_ms", PING_MILLISECONDS + _SILENCE_MILLISECONDS),  # The time allowed for connecting.
]


def target_of(address: str) -> str:
    """A gRPC target for `host:port`, for `ip:port,ip:port`, or for what is a target already."""
    return f"ipv4:{address}" if "," in address and not address.startswith("ipv") else address


def service_config(service: ServiceDescriptor, *, never_retried: Collection[str] = ()) -> dict[str, Any]:
    """Round robin over healthy replicas. A call that finds one unavailable is tried again, but for those named."""
    methods: list[dict[str, Any]] = [{"name": [{"service": service.full_name}], "retryPolicy": _RETRY}]
    if never_retried:
        methods.append({"name": [{"service": service.full_name, "method": name} for name in never_retried]})
    return {
        "loadBalancingConfig": [{"round_robin": {}}],
        "healthCheckConfig": {"serviceName": service.full_name},
        "methodConfig": methods,
        "retryThrottling": {"maxTokens": 1000, "tokenRatio": 0.5},
    }


def channel_options(config: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The gRPC options for a channel with this `service_config`."""
    return [
        ("grpc.service_config", json.dumps(config)),
        ("grpc.enable_http_proxy", 0),
        ("grpc.max_receive_message_length", -1),
        # A call that outgrows this buffer is silently no longer retried.
        ("grpc.per_rpc_retry_buffer_size", 64 << 20),
        ("grpc.initial_reconnect_backoff_ms", 200),
        ("grpc.max_reconnect_backoff_ms", 1000),
        ("grpc.dns_min_time_between_resolutions_ms", 5000),
        ("grpc.use_local_subchannel_pool", 1),
    ]


def set_status(context: "grpc.aio.ServicerContext[Any, Any]", error: LowtideError) -> None:
    """End a call with this error, and its reason as a `google.rpc.ErrorInfo` in the status details."""
    message = str(error).encode()[:_MAX_MESSAGE_BYTES].decode(errors="ignore")
    status = status_pb2.Status(code=error.code.value[0], message=message)
    status.details.add().Pack(error_details_pb2.ErrorInfo(reason=error.reason, domain=_ERROR_DOMAIN))
    # Not `abort`: its exception would keep the request alive in a reference cycle.
    context.set_code(error.code)
    context.set_details(message)
    context.set_trailing_metadata(((_STATUS_DETAILS_KEY, status.SerializeToString()),))


def from_status(error: grpc.RpcError, peer: str) -> LowtideError:
    """The `LowtideError` for a failed call. A timeout names `peer`, and so does an outage that it did not report."""
    code = error.code()
    message = error.details() or ""
    reason = _reason_of(error)
    if code is grpc.StatusCode.UNAVAILABLE and not reason:
        message = f"{peer} is unavailable: {message.rsplit('last error: ', 1)[-1]}"
        reason = Reason.SERVICE_UNAVAILABLE
    elif code is grpc.StatusCode.DEADLINE_EXCEEDED:
        message = f"{peer} did not answer before the deadline"
    elif not reason and message.startswith(TOO_MANY_STEPS):  # All that a gateway before 0.3.0 says of it.
        reason = Reason.TOO_MANY_STEPS
    return error_for(code.value[0], message, reason)


def _reason_of(error: grpc.RpcError) -> str:
    """Empty if the status comes from gRPC itself, from a proxy or from a release before 0.3.0."""
    trailers: Any = error.trailing_metadata() or ()
    encoded = next((value for key, value in trailers if key == _STATUS_DETAILS_KEY), b"")
    info = error_details_pb2.ErrorInfo()
    with suppress(DecodeError):
        for detail in status_pb2.Status.FromString(encoded).details:
            if detail.Unpack(info) and info.domain == _ERROR_DOMAIN:
                return str(info.reason)
    return ""
