"""A client that follows the configuration."""

from lowtide.sdk.client.blocking import Client
from lowtide.settings import Settings


def client_for(address: str, settings: Settings) -> Client:
    """A client of the gateway at `address`, with the configured token, TLS files and time limit."""
    security = settings.security
    return Client(
        address,
        token=security.token_to_send(),
        timeout=settings.limits.call_time,
        tls=security.tls,
        ca=security.tls_ca,
        cert=security.tls_cert,
        key=security.tls_key,
    )
