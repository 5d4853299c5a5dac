"""A command's line to a gateway: the one that `--gateway` names, or one that it hosts for itself."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from lowtide.errors import InvalidInputError
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.configured import client_for
from lowtide.settings import Settings, load_settings


@dataclass
class Connection:
    """A command's `--gateway`, `--db`, `--config` and `--offline` options."""

    gateway: str | None = None
    db: str | None = None
    config: Path | None = None
    offline: bool = False

    @cached_property
    def settings(self) -> Settings:
        """The configuration, with `--db` and `--offline` applied."""
        return load_settings(self.config, db=self.db, offline=self.offline or None)

    def as_options(self) -> list[str]:
        """What another command needs to reach the same store. It is for printing, and so holds no password."""
        from lowtide.serving.database_urls import without_password  # It loads SQLAlchemy.

        given = {"--gateway": self.gateway, "--db": self.db and without_password(self.db), "--config": self.config}
        return [word for option, value in given.items() if value for word in (option, str(value))]

    @contextmanager
    def open(self) -> Iterator[Client]:
        """A client of the named gateway, or else of services that run in this process until the block ends."""
        if self.gateway and self.db:
            raise InvalidInputError("--db and --gateway do not go together: a gateway has its own database")
        if self.gateway:
            with client_for(self.gateway, self.settings) as client:
                yield client
            return
        from lowtide_cli.hosting.embedded import embedded, private

        # Other users of this machine can reach a loopback port too.
        settings = private(self.settings, secrets.token_hex(16))
        with embedded(settings) as servers, client_for(f"127.0.0.1:{servers['gateway'].port}", settings) as client:
            yield client
