"""How every Lowtide client connects: round robin over healthy replicas, with bounded retries."""

import json
from typing import Any

import grpc
from google.protobuf.descriptor import ServiceDescriptor

from lowtide.errors import LowtideError, error_for

_RETRY = {
    "maxAttempts": 4,
    "initialBackoff": "0.05s",
    "maxBackoff": "0.5s",
    "backoffMultiplier": 3,
    "retryableStatusCodes": ["UNAVAILABLE"],
}


def target_of(address: str) -> str:
    """A gRPC target for `host:port`, for `ip:port,ip:port`, or for what is a target already."""
    return f"ipv4:{address}" if "," in address and not address.startswith("ipv") else address


def channel_options(service: ServiceDescriptor, *, retry: bool) -> list[tuple[str, Any]]:
    """The gRPC options for a channel to `service`. With `retry`, a call that finds it unavailable is tried again."""
    config: dict[str, Any] = {
        "loadBalancingConfig": [{"round_robin": {}}],
        "healthCheckConfig": {"serviceName": service.full_name},
    }
    if retry:
        config["methodConfig"] = [{"name": [{"service": service.full_name}], "retryPolicy": _RETRY}]
        config["retryThrottling"] = {"maxTokens": 1000, "tokenRatio": 0.5}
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


def from_status(error: grpc.RpcError, peer: str) -> LowtideError:
    """The `LowtideError` for a failed call. An outage or timeout names `peer`, unless it names a culprit already."""
    code = error.code()
    details = error.details() or ""
    if code is grpc.StatusCode.UNAVAILABLE and "unavailable" not in details:
        details = f"{peer} is unavailable: {details.rsplit('last error: ', 1)[-1]}"
    elif code is grpc.StatusCode.DEADLINE_EXCEEDED and "did not answer" not in details:
        details = f"{peer} did not answer before the deadline"
    return error_for(code.value[0], details)
