"""A command's connection to a gateway: the one that `--gateway` names, or one that it hosts for itself."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from lowtide.errors import InvalidInputError
from lowtide.sdk.client.blocking import Client, client_for
from lowtide.settings import BACKENDS, Settings, load_settings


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
    def open(self, backends: Sequence[str] = BACKENDS) -> Iterator[Client]:
        """A client of the named gateway, or else of one that runs in this process until the block ends.

        Of the other four services, only `backends` are then started. A forecast needs them all.
        """
        if self.gateway and self.db:
            raise InvalidInputError("--db and --gateway do not go together: a gateway has its own database")
        if self.gateway:
            with client_for(self.gateway, self.settings) as client:
                yield client
            return
        from lowtide_cli.hosting.host import Host, private

        settings = private(self.settings)
        with Host([*backends, "gateway"], settings) as host, client_for(host.address("gateway"), settings) as client:
            yield client
