"""Configuration: one TOML file, overridden by the environment, overridden by flags.

The docstrings of the sections and their keys are the manual's: `python -m scripts.reference` copies them there.
"""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)

from lowtide.data.encodings import evident_encoding
from lowtide.data.mix import FactorTable, emission_factors
from lowtide.data.series import Accounting, Scope, check_grid_id
from lowtide.data.times import DAY, HOUR, YEAR, parse_duration
from lowtide.data.zones import RETIRED, zone_with_id
from lowtide.errors import InvalidInputError

BACKENDS = ("tsfm", "statistical", "imputation", "conformal")
SERVICES = (*BACKENDS, "gateway")
_PREFIX = "LOWTIDE_"


def _in_seconds(value: object) -> object:
    """Read a text with a unit, such as `90min`, and leave anything else to pydantic."""
    if isinstance(value, str) and value[-1:].isalpha():
        return parse_duration(value)
    return value


Seconds = Annotated[float, BeforeValidator(_in_seconds), Field(ge=0)]
Lifetime = Annotated[float, BeforeValidator(_in_seconds), Field(ge=DAY, le=1000 * YEAR)]
Port = Annotated[int, Field(ge=0, le=65535)]
ProviderName = Literal[
    "electricitymaps", "eia", "eiafiles", "eiamonitor", "eirgrid", "energinet", "energycharts", "entsoe", "ieso",
    "japan", "neso", "ons", "smard", "watttime",
]  # fmt: skip


def _split(value: object) -> object:
    """Read a text with commas as a list, and leave anything else to pydantic."""
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def usable_cores() -> int:
    """How many cores this process is allowed to run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _default_database() -> SecretStr:
    data_home = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share")
    return SecretStr(f"sqlite:///{data_home / 'lowtide' / 'lowtide.db'}")


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Addresses(_Section):
    """Where the gateway finds the other services: `host:port`, several with commas, or a gRPC target."""

    tsfm: str = "127.0.0.1:50051"
    """The pretrained forecasters."""
    statistical: str = "127.0.0.1:50052"
    """The models that learn from one grid."""
    imputation: str = "127.0.0.1:50053"
    """The imputers."""
    conformal: str = "127.0.0.1:50054"
    """Ensemble weights and intervals."""


class Security(_Section):
    """TLS files and bearer tokens. A server accepts `read_tokens` and `write_tokens`; a caller presents `token`."""

    tls: bool = False
    """Call with TLS, trusting the system's authorities. A certificate or `tls_ca` implies it."""
    tls_cert: Path | None = None
    """The certificate to serve, which is also shown on outgoing calls."""
    tls_key: Path | None = None
    """That certificate's private key."""
    tls_ca: Path | None = None
    """The authority that is trusted for servers, and with `mutual_tls` for clients."""
    mutual_tls: bool = False
    """Require a certificate of every caller."""
    read_tokens: Annotated[list[SecretStr], BeforeValidator(_split)] = []
    """Their callers may read, forecast and plan, and never cause a write."""
    write_tokens: Annotated[list[SecretStr], BeforeValidator(_split)] = []
    """Their callers may do everything."""
    token: SecretStr | None = None
    """Sent on outgoing calls. Unset: the first write token."""
    allow_insecure: bool = False
    """Listen beyond loopback with neither TLS nor tokens."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if bool(self.tls_cert) != bool(self.tls_key):
            raise ValueError("tls_cert and tls_key go together")
        if self.mutual_tls and not (self.tls_cert and self.tls_ca):
            raise ValueError("mutual_tls needs tls_cert, tls_key and tls_ca")
        if not all(token.get_secret_value().strip() for token in self.read_tokens + self.write_tokens):
            raise ValueError("a token is empty")
        return self

    def token_to_send(self) -> str | None:
        """What this process presents to other services: `token`, else the first write token, else None."""
        token = self.token or next(iter(self.write_tokens), None)
        return token.get_secret_value() if token else None


class Limits(_Section):
    """How much a service takes on before it refuses."""

    message_mb: Annotated[int, Field(gt=0, lt=2048)] = 128
    """One gRPC message, or one HTTP body once unpacked."""
    import_mb: PositiveInt = 2048
    """A whole import, or a file once unpacked."""
    answer_steps: PositiveInt = 6_000_000
    """Steps in one answer, over all its series."""
    read_steps: PositiveInt = 250_000_000
    """Steps of history that one call reads, or cells in a file."""
    batch_series: PositiveInt = 10_000
    """Series in one request."""
    queued_series: PositiveInt = 20_000
    """Series or forecast origins that wait in one service."""
    calls: PositiveInt = 1_000
    """Open calls."""
    streams: PositiveInt = 1_000
    """Open watch streams."""
    backtest_forecasts: PositiveInt = 1_000_000
    """Forecasts in one backtest."""
    call_time: Seconds = HOUR
    """The longest onward call, for callers that set no deadline."""


DEFAULT_BATCH = 32


class Compute(_Section):
    """Where models run, at what precision, and how many at once."""

    device: str = "auto"
    """For torch models, such as `cuda:1`. `auto` takes CUDA, else MPS, else the CPU."""
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    """`auto` is `bfloat16` for Chronos-2 on a GPU that has it, and else `float32`. Weights stay in float32."""
    threads: PositiveInt = Field(default_factory=lambda: min(8, usable_cores()))
    """Torch's threads, and the forecasting services' workers. Unset: the cores, up to 8."""
    max_batch: PositiveInt | None = None
    """The most series that a pretrained model runs together. Unset: 32, or what suits a published one's device."""
    watts_per_core: PositiveFloat = 10.0
    """For `lowtide compare`, where energy cannot be read."""


class ProviderSettings(_Section):
    """How to reach one provider of data."""

    key: SecretStr | None = None
    """Its API key, which is better kept in the environment."""
    url: str | None = None
    """In place of the provider's own address."""
    past_url: str | None = None
    """For Open-Meteo, which serves its past forecasts from another host."""
    retry_wait: Seconds = 1.0
    """The wait before the first of three retries. Each wait is three times the last."""
    timeout: Annotated[Seconds, Field(gt=0, le=DAY)] | None = None
    """For one reply and its retries. Unset: the provider's own."""


class GridSettings(_Section):
    """One grid's provider, place, model and emission factors."""

    provider: ProviderName | None = None
    """The only source of its data. Unset: what is pushed, or a zone's sources."""
    zone: str | None = None
    """The provider's name for it. Unset: the catalogue's, else the grid's id."""
    scope: Scope | None = None
    """`lifecycle` or `direct`."""
    accounting: Accounting | None = None
    """Overrides `refresh.accounting`."""
    factor_table: FactorTable | None = None
    """Overrides `refresh.factor_table`."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """With coordinates, the weather there is fetched in place of a zone's."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """Goes with `latitude`."""
    weather: bool | None = None
    """True: a zone's weather, even with a provider or pushed data. False: no weather at all."""
    model: str = ""
    """Its default model."""
    factors: dict[str, float] = {}
    """Emission factors by source, such as `{ other = 300 }`."""
    screening: bool = True
    """False: take every value as reported."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("latitude and longitude go together")
        emission_factors("direct", self.factors)  # Only to check them.
        return self


class PoolSettings(_Section):
    """A limit on the stored jobs that name this pool. Gateways that share a store need the same pools."""

    grid: str
    """The grid or cloud region on which it holds."""
    max_running: PositiveInt | None = None
    """How many of its jobs run at once."""
    max_kw: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """Their power in all. Each must then state its own."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        check_grid_id(self.grid)
        if not (self.max_running or self.max_kw):
            raise ValueError("a pool needs max_running or max_kw")
        return self


class Refresh(_Section):
    """How the gateway keeps stored grids and their forecasts up to date."""

    enabled: bool = True
    """False: this gateway refreshes nothing."""
    every: Annotated[Seconds, Field(gt=0)] = HOUR
    """How often each grid is fetched and forecast."""
    horizon: Annotated[Seconds, Field(ge=HOUR, le=504 * HOUR)] = 96 * HOUR
    """Of the stored forecasts."""
    coverage: Annotated[float, Field(gt=0, lt=1)] = 0.95
    """Of their intervals."""
    backfill: Seconds = 90 * DAY
    """How far back a grid's first fetch goes."""
    refetch: Seconds = 72 * HOUR
    """Recent values get revised, so this much is always fetched again."""
    weather: bool = True
    """False: fetch weather only for grids that set `weather = true`."""
    accounting: Accounting | None = None
    """For a grid's first fetch: `generation` leaves imports out. Unset: they count where they can be had."""
    factor_table: FactorTable | None = None
    """For a grid's first fetch: `worldwide` has one factor for each source. Unset: the zone's own."""
    stale_after: Annotated[Seconds, Field(gt=0)] = 4 * DAY
    """A grid with older data is ranked only for a job that names it."""

    def is_stale(self, data_age: float, step: int) -> bool:
        """Whether a grid's data is too old to be ranked unasked. Daily or monthly data may lag by two steps."""
        return data_age > max(self.stale_after, 2 * step)


class Retention(_Section):
    """How long the store keeps things: at least a day, or for good if unset."""

    enabled: bool = True
    """False: this process clears out nothing."""
    forecasts: Lifetime | None = None
    """Spares each grid's current forecast, and those behind waiting jobs."""
    covariates: Lifetime | None = None
    """Counted from a run's issue time."""
    jobs: Lifetime | None = None
    """Counted from the end of a job's plan."""
    unused: Lifetime = 35 * DAY
    """For the fits, hindcasts and sent history of a series that nobody forecasts. A monthly caller keeps them."""


class Settings(_Section):
    """The whole configuration. Durations are seconds, and can be given as texts such as `90min`."""

    version: Literal[1] = 1
    """The format of the file."""
    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Port | None = None
    """The gRPC port. Unset: 50050 for the gateway, and for another service its port under `[services]`."""
    http_port: Port | None = None
    """The gateway's HTTP port. Unset: 8050."""
    probe_port: Port | None = None
    """Serves health checks alone and without TLS, for Kubernetes."""
    metrics_port: Port | None = None
    """Serves Prometheus metrics, without a token."""
    db: SecretStr = Field(default_factory=_default_database)
    """A SQLite file or a PostgreSQL URL. Unset: `$XDG_DATA_HOME/lowtide/lowtide.db`."""
    model: str = "auto"
    """The default model. `lowtide set-model` overrides it, and a grid's own choice overrides both."""
    offline: bool = False
    """Call no provider and no model hub."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """At `debug`, errors show their tracebacks."""
    drain_pause: Seconds = 0.0
    """On SIGTERM, how long to report not ready before refusing calls."""
    drain_time: Seconds = 20.0
    """How long running calls then get."""
    connection_age: Annotated[Seconds, Field(gt=0)] = 60.0
    """How often callers reconnect, and so find new replicas."""
    services: Addresses = Addresses()
    security: Security = Security()
    limits: Limits = Limits()
    compute: Compute = Field(default_factory=Compute)
    refresh: Refresh = Refresh()
    retention: Retention = Retention()
    checkpoints: dict[str, str] = {}
    """By model name: a folder, written as `./folder`, or a hub id with an optional `@revision`."""
    require_checkpoints: bool = False
    """A service is not ready while one of its checkpoints has failed to load."""
    providers: dict[ProviderName | Literal["openmeteo"], ProviderSettings] = {}
    grids: dict[str, GridSettings] = {}
    pools: dict[str, PoolSettings] = {}
    regions: dict[str, str] = {}
    """Cloud regions of your own, such as `{ my-basement = "DE" }`."""
    zones: Annotated[list[str], BeforeValidator(_split)] = []
    """The zones that `lowtide serve` keeps fresh."""

    @field_validator("grids")
    @classmethod
    def _are_valid(cls, grids: dict[str, GridSettings]) -> dict[str, GridSettings]:
        for grid, entry in grids.items():
            check_grid_id(grid)
            if entry.weather and entry.latitude is None and not (zone_with_id(grid) or grid in RETIRED):
                raise ValueError(f"{grid!r} is not a zone's id, so its weather needs latitude and longitude")
        return grids

    def factors_of(self, grid: str) -> Mapping[str, float]:
        """The emission factors that are configured for a grid in place of the usual ones, by source."""
        return self.grids[grid].factors if grid in self.grids else {}

    def screens(self, grid: str) -> bool:
        """Whether a grid's suspect values count as gaps."""
        return grid not in self.grids or self.grids[grid].screening

    def allows_weather(self, grid: str) -> bool:
        """Whether weather may be fetched for a grid: its own choice, else `refresh.weather`."""
        own = self.grids[grid].weather if grid in self.grids else None
        return self.refresh.weather if own is None else own

    def with_changes(self, **changes: Any) -> "Settings":
        """A validated copy. A mapping is merged into its section, and None leaves a setting as it is."""
        return _validate(_merge(self.model_dump(), changes))

    def reveal(self) -> str:
        """As JSON with the secrets in clear, for handing to a child process."""
        return json.dumps(self.model_dump(), default=_in_clear)


def _in_clear(value: object) -> str:
    return value.get_secret_value() if isinstance(value, SecretStr) else str(value)


def load_settings(path: Path | None = None, **flags: Any) -> Settings:
    """Read `path`, else $LOWTIDE_CONFIG, else `lowtide.toml` if there is one. Flags that are None are unset."""
    named = path or os.environ.get(f"{_PREFIX}CONFIG")
    path = Path(named or "lowtide.toml")
    from_file = _read_toml(path) if named or path.exists() else {}
    with_environment = _merge(from_file, _from_environment(os.environ, from_file))
    return _validate(_merge(with_environment, flags))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        text = content.decode(evident_encoding(content))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeError:
        raise InvalidInputError(f"{path}: it is neither UTF-8 nor UTF-16; save it as UTF-8") from None
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def _from_environment(environment: Mapping[str, str], from_file: Mapping[str, Any]) -> dict[str, Any]:
    """`LOWTIDE_PORT` sets `port`, and `LOWTIDE_LIMITS__CALLS` sets `calls` under `[limits]`."""
    values: dict[str, Any] = {}
    for name, text in environment.items():
        keys = name.removeprefix(_PREFIX).lower().split("__")
        if not name.startswith(_PREFIX) or (len(keys) == 1 and keys[0] not in Settings.model_fields):
            continue
        if len(keys) > 1 and keys[0] in ("checkpoints", "regions", "grids", "pools"):
            keys[1] = _entry_named(name, keys[0], keys[1], from_file.get(keys[0]))
        nested: Any = text
        for key in reversed(keys):
            nested = {key: nested}
        values = _merge(values, nested)
    return values


def _entry_named(variable: str, section: str, word: str, entries: object) -> str:
    """The file's entry that a word of a variable's name stands for, whatever its case and punctuation, or a new one."""

    def spelled(name: str) -> str:
        return re.sub(r"[\W_]+", "_", name).strip("_").lower()

    usual = (word.upper() if section == "grids" else word).replace("_", "-")
    alike = [name for name in entries if spelled(name) == spelled(word)] if isinstance(entries, Mapping) else []
    if not alike or usual in alike:
        return usual
    if len(alike) > 1:
        raise InvalidInputError(f"configuration: {variable} could set {alike[0]!r} or {alike[1]!r}; rename one of them")
    return str(alike[0])


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping):
            below = merged.get(key)
            merged[key] = _merge(below if isinstance(below, Mapping) else {}, value)
        elif value is not None:
            merged[key] = value
    return merged


def _validate(values: dict[str, Any]) -> Settings:
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        # Only keys and causes: pydantic's own text would repeat the values, secrets included.
        problems = []
        for problem in error.errors():
            key = ".".join(map(str, problem["loc"]))
            if problem["type"] == "extra_forbidden":
                cause = "unknown key"
            else:
                cause = problem["msg"].removeprefix("Value error, ")
            problems.append(f"{key}: {cause}")
        raise InvalidInputError(f"configuration: {'; '.join(problems)}") from None
