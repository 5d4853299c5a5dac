"""TLS and bearer tokens, for servers and for their callers."""

import hmac
import ipaddress
import ssl
from pathlib import Path

import grpc

from lowtide.errors import InvalidInputError, UnauthenticatedError
from lowtide.settings import Security


def may_write(security: Security, authorization: object) -> bool:
    """Whether an `authorization` header grants writing as well as reading. With no tokens configured, all do.

    Otherwise a missing or unknown token raises `UnauthenticatedError`.
    """
    if not (security.read_tokens or security.write_tokens):
        return True
    scheme, _, offered = str(authorization or "").partition(" ")
    if scheme.lower() == "bearer":
        token_bytes = offered.strip().encode(errors="replace")
        for tokens, writes in ((security.write_tokens, True), (security.read_tokens, False)):
            if any(hmac.compare_digest(token_bytes, token.get_secret_value().encode()) for token in tokens):
                return writes
    raise UnauthenticatedError("a valid bearer token is required")


def is_loopback(host: str) -> bool:
    """Whether the host is `localhost` or a loopback address. Other names are not resolved."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def check_exposure(host: str, security: Security) -> None:
    """Raise `InvalidInputError` for listening beyond loopback with neither TLS nor tokens, unless that is allowed."""
    guarded = security.tls_cert or security.read_tokens or security.write_tokens
    if not (is_loopback(host) or guarded or security.allow_insecure):
        raise InvalidInputError(
            f"refusing to listen on {host} with neither TLS nor tokens; configure [security] or pass --allow-insecure"
        )


def read_pem(path: Path | None) -> bytes | None:
    """The file's bytes, or None for None. A file that cannot be read raises `InvalidInputError`."""
    try:
        return path.read_bytes() if path else None
    except OSError as error:
        raise InvalidInputError(f"{path}: {error.strerror}") from error


def server_credentials(security: Security) -> grpc.ServerCredentials | None:
    """A gRPC server's TLS credentials, or None if it has no certificate and key."""
    key = read_pem(security.tls_key)
    cert = read_pem(security.tls_cert)
    if not (key and cert):
        return None
    https_context(security)  # gRPC would report a bad certificate only as a port that cannot be bound.
    authority = read_pem(security.tls_ca) if security.mutual_tls else None
    return grpc.ssl_server_credentials([(key, cert)], authority, require_client_auth=security.mutual_tls)


def channel_credentials(ca: Path | None, cert: Path | None, key: Path | None) -> grpc.ChannelCredentials:
    """A caller's TLS credentials. Without `ca` it trusts the default roots; `cert` and `key` are for mutual TLS."""
    return grpc.ssl_channel_credentials(read_pem(ca), read_pem(key), read_pem(cert))


def https_context(security: Security) -> ssl.SSLContext | None:
    """An HTTP server's TLS context, or None if it has no certificate. Bad files raise `InvalidInputError`."""
    if not security.tls_cert:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(security.tls_cert, security.tls_key)
        if security.mutual_tls:
            context.load_verify_locations(security.tls_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InvalidInputError(f"the TLS certificate, key or authority cannot be loaded: {error}") from error
    return context
