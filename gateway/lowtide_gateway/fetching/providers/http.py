"""HTTP for providers: timeouts, retries, rate limits, and errors that never hold a key."""

import json
import logging
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote, quote_plus

from lowtide import __version__
from lowtide.data.times import format_age
from lowtide.errors import LowtideError, NotReadyError, Reason, UnavailableError, printable
from lowtide.settings import ProviderSettings
from lowtide_gateway.fetching.providers.rate_limiting import RateLimiter

if TYPE_CHECKING:
    import requests

Parsed = TypeVar("Parsed")

_USER_AGENT = f"Lowtide/{__version__}"
_ATTEMPTS = 4
_CONNECT_SECONDS = 5.0
_MAX_THROTTLE_SECONDS = 300.0  # Rather than wait longer for its turn under a rate limit, a call fails.
_MAX_PAUSE_SECONDS = 3600.0  # Of other calls, whatever a Retry-After asks for.
_PIECE_BYTES = 1 << 20
_MOST_SECRETS = 12
_BACKOFF = 3  # Each wait is about this many times the last.
_QUOTED_LENGTH = 200  # Characters of a reply or an error to put into a message.


class RefusedError(NotReadyError):
    """The provider answered with a status that trying again will not change."""

    def __init__(self, message: str, status: int = 0, body: str = "") -> None:
        super().__init__(message, reason=Reason.PROVIDER_REFUSED)
        self.status = status
        self.body = body


class Http:
    """One provider's blocking HTTP client. `settings` may replace `url` and `timeout`. `offline`, it calls nothing."""

    def __init__(
        self, name: str, url: str, timeout: float, settings: ProviderSettings, limiter: RateLimiter, *, offline: bool
    ) -> None:
        self._name = name
        self._offline = offline
        self.url = settings.url or url
        self._timeout = settings.timeout or timeout
        self._limiter = limiter
        self._first_wait = settings.retry_wait
        self.key = settings.key.get_secret_value().strip() if settings.key else ""
        self._other_secrets = deque[str](maxlen=_MOST_SECRETS)
        self._closed = threading.Event()
        for library in ("urllib3", "entsoe"):  # Both log whole URLs.
            logging.getLogger(library).setLevel(logging.CRITICAL)

    def get(
        self,
        path: str,
        parse: Callable[[bytes], Parsed],
        params: Any = None,
        headers: Mapping[str, str] | None = None,
        *,
        url: str | None = None,
        cost: float = 1,
        route: str = "",
    ) -> Parsed:
        """What `parse` makes of the reply to a GET of `path` under `url`, which is by default the provider's.

        It first waits until the rate limits of `route` allow `cost` more calls. A 429, a 5xx, a dropped connection and
        a ValueError from `parse` are retried until the timeout has passed, and end in UnavailableError. Any other
        failure is a RefusedError, and so is a redirect: following it would take the key along.
        """
        if self._offline:
            raise NotReadyError(
                f"{self._name} is not called, because Lowtide is set to be offline", reason=Reason.OFFLINE
            )
        import requests
        import urllib3

        self._throttle(cost, route)
        address = (url or self.url).rstrip("/") + path
        give_up = time.monotonic() + self._timeout
        for attempt in range(_ATTEMPTS):
            wait = self._first_wait * _BACKOFF**attempt * random.uniform(0.75, 1.25)
            try:
                reply, content = self._request(address, params, headers or {})
                if reply.status_code < 300:
                    return parse(content)
            except (requests.ReadTimeout, urllib3.exceptions.ReadTimeoutError, TimeoutError):
                cause = f"no whole reply came in {self._timeout:g} s"
            except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
                cause = type(error).__name__  # Its text holds the URL.
            except ValueError as error:
                cause = self._unreadable(error)
            else:
                body = self.redact(content.decode(errors="replace"))
                cause = f"HTTP {reply.status_code} {' '.join(body.split())[:_QUOTED_LENGTH]}".strip()
                if reply.status_code != 429 and reply.status_code < 500:
                    raise RefusedError(f"{self._name} refused the request: {cause}", reply.status_code, body)
                if (asked := reply.headers.get("Retry-After", "")).isdigit():
                    wait = max(wait, float(asked))
                    self._limiter.pause(min(float(asked), _MAX_PAUSE_SECONDS), route)
            is_last = attempt + 1 == _ATTEMPTS or time.monotonic() + wait > give_up
            if is_last or self._closed.wait(wait):
                break
        raise UnavailableError(f"{self._name} is unavailable: {cause}", reason=Reason.PROVIDER_UNAVAILABLE)

    def json(self, path: str, params: Any = None, headers: Mapping[str, str] | None = None, **options: Any) -> Any:
        """`get` for JSON. A body that is empty or `null` gives `{}`."""
        parsed = self.get(path, lambda body: json.loads(body) if body.strip() else None, params, headers, **options)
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
    def sanitising_errors(self) -> Iterator[None]:
        """A reply of an unexpected shape becomes one clear error, cut off from any traceback that may hold the key."""
        try:
            yield
        except RefusedError as error:
            raise NotReadyError(str(error), reason=error.reason) from None
        except LowtideError as error:
            raise error.with_message(self.redact(str(error))) from None
        except Exception as error:
            raise UnavailableError(
                f"{self._name} is unavailable: {self._unreadable(error)}", reason=Reason.PROVIDER_UNAVAILABLE
            ) from None

    def close(self) -> None:
        """Stop retrying: a call that is waiting to try again fails at once."""
        self._closed.set()

    def _request(self, address: str, params: Any, headers: Mapping[str, str]) -> tuple["requests.Response", bytes]:
        """A reply and its body. Raises TimeoutError if that trickles in, which no socket's timeout would catch."""
        import requests

        deadline = time.monotonic() + self._timeout
        timeouts = (min(_CONNECT_SECONDS, self._timeout), self._timeout)
        headers = {"User-Agent": _USER_AGENT, **headers}
        with requests.get(
            address, params, headers=headers, timeout=timeouts, allow_redirects=False, stream=True
        ) as reply:
            pieces = []
            while piece := reply.raw.read1(_PIECE_BYTES, decode_content=True):
                if time.monotonic() > deadline or self._closed.is_set():
                    raise TimeoutError
                pieces.append(piece)
        return reply, b"".join(pieces)

    def _unreadable(self, error: Exception) -> str:
        return f"its reply cannot be read ({self.redact(f'{type(error).__name__}: {error}')[:_QUOTED_LENGTH]})"

    def _throttle(self, cost: float, route: str) -> None:
        wait = self._limiter.reserve(cost, _MAX_THROTTLE_SECONDS, route)
        if wait > _MAX_THROTTLE_SECONDS or (wait > 0 and self._closed.wait(wait)):
            raise UnavailableError(
                f"{self._name} is unavailable: its rate limit is used up for {format_age(wait)}",
                reason=Reason.PROVIDER_UNAVAILABLE,
            )
