"""HTTP for providers: timeouts, retries, rate limits, and errors that never hold a key."""

import logging
import random
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, quote_plus

from lowtide.data.times import format_age
from lowtide.errors import LowtideError, NotReadyError, UnavailableError, printable
from lowtide.settings import ProviderSettings
from lowtide_gateway.refresh.providers.pacing import Pace

if TYPE_CHECKING:
    import requests

_ATTEMPTS = 4
_TIMEOUTS = (5, 30)  # Seconds to connect, and to wait for data.
_LONGEST_WAIT = 60.0  # Seconds. Rather than wait longer to retry, a call fails.
_LONGEST_QUEUE = 300.0  # The same for waiting its turn under a rate limit.
_MOST_SECRETS = 12
_BACKOFF = 3  # Each wait is about this many times the last.
_QUOTED_LENGTH = 200  # Characters of a reply or an error to put into a message.


class RefusedError(NotReadyError):
    """The provider answered with a status that trying again will not change."""

    def __init__(self, message: str, status: int = 0, body: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.body = body


class Http:
    """One provider's blocking HTTP client. A URL in `settings` replaces `default_url`. `offline`, it calls nothing."""

    def __init__(self, name: str, default_url: str, settings: ProviderSettings, pace: Pace, *, offline: bool) -> None:
        self._name = name
        self._offline = offline
        self._url = settings.url or default_url
        self._pace = pace
        self._first_wait = settings.retry_wait
        self.key = settings.key.get_secret_value().strip() if settings.key else ""
        self._other_secrets = deque[str](maxlen=_MOST_SECRETS)
        self._closed = threading.Event()
        for library in ("urllib3", "entsoe"):  # Both log whole URLs.
            logging.getLogger(library).setLevel(logging.CRITICAL)

    def get(
        self,
        path: str,
        params: Any = None,
        headers: Mapping[str, str] | None = None,
        *,
        url: str | None = None,
        cost: float = 1,
    ) -> "requests.Response":
        """The successful reply to a GET of `path` under `url`, which is by default the provider's.

        It first waits until the rate limits allow `cost` more calls.
        429, 5xx and dropped connections are retried, and end in UnavailableError. Any other failure is a
        RefusedError, and so is a redirect: following it would take the key along.
        """
        if self._offline:
            raise NotReadyError(f"{self._name} is not called, because Lowtide is set to be offline")
        import requests

        self._wait_for_turn(cost)
        address = (url or self._url).rstrip("/") + path
        for attempt in range(_ATTEMPTS):
            wait = self._first_wait * _BACKOFF**attempt * random.uniform(0.75, 1.25)
            try:
                reply = requests.get(address, params, headers=headers, timeout=_TIMEOUTS, allow_redirects=False)
            except requests.RequestException as error:
                cause = type(error).__name__  # Its text holds the URL.
            else:
                if reply.status_code < 300:
                    return reply
                body = self.redact(reply.text)
                cause = f"HTTP {reply.status_code} {' '.join(body.split())[:_QUOTED_LENGTH]}".strip()
                if reply.status_code != 429 and reply.status_code < 500:
                    raise RefusedError(f"{self._name} refused the request: {cause}", reply.status_code, body)
                asked = reply.headers.get("Retry-After", "")
                if asked.isdigit():
                    wait = max(wait, float(asked))
            if attempt + 1 == _ATTEMPTS or wait > _LONGEST_WAIT or self._closed.wait(wait):
                break
        raise UnavailableError(f"{self._name} is unavailable: {cause}")

    def json(
        self,
        path: str,
        params: Any = None,
        headers: Mapping[str, str] | None = None,
        *,
        url: str | None = None,
        cost: float = 1,
    ) -> Any:
        """The reply of `get`, parsed. A body that is empty or `null` gives `{}`."""
        reply = self.get(path, params, headers, url=url, cost=cost)
        parsed = reply.json() if reply.content.strip() else None
        return {} if parsed is None else parsed

    def conceal(self, secret: str) -> None:
        """Have `redact` treat this like the key: a part of it, or a token that was got with it."""
        self._other_secrets.append(secret)

    def redact(self, text: str) -> str:
        """The text made printable, with `[key]` in place of the key, plain or URL-encoded."""
        for secret in filter(None, (self.key, *self._other_secrets)):
            for spelling in (secret, quote(secret, safe=""), quote_plus(secret)):
                text = text.replace(spelling, "[key]")
        return printable(text)

    @contextmanager
    def reading_replies(self) -> Iterator[None]:
        """A reply of an unexpected shape becomes one clear error, cut off from any traceback that may hold the key."""
        try:
            yield
        except RefusedError as error:
            raise NotReadyError(str(error)) from None
        except LowtideError as error:
            raise type(error)(self.redact(str(error))) from None
        except Exception as error:
            cause = self.redact(f"{type(error).__name__}: {error}")[:_QUOTED_LENGTH]
            raise UnavailableError(f"{self._name} is unavailable: its reply cannot be read ({cause})") from None

    def close(self) -> None:
        """Stop retrying: a call that is waiting to try again fails at once."""
        self._closed.set()

    def _wait_for_turn(self, cost: float) -> None:
        wait = self._pace.reserve(cost, _LONGEST_QUEUE)
        if wait > _LONGEST_QUEUE or (wait > 0 and self._closed.wait(wait)):
            raise UnavailableError(f"{self._name} is unavailable: its rate limit is used up for {format_age(wait)}")
