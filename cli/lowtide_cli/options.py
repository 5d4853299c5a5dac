"""Options that several commands share. Each group reaches its command as one argument."""

import functools
import math
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from lowtide.data.allowed_times import parse_hours, parse_weekdays
from lowtide.data.local_time import check_deadline_text, instant_of, time_of_day, time_zone
from lowtide.data.times import parse_duration, parse_time
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.job_options import time_in
from lowtide.sdk.client.prices import tariff_messages
from lowtide.sdk.client.requests import INTERVALS, MODES
from lowtide.sdk.files.headers import UNIT_SPELLINGS, UNITS
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_prices
from lowtide.sdk.files.writing import TABLE_SUFFIXES
from lowtide_cli.connection import Connection

Command = Callable[..., Any]
ACCOUNTING = click.Choice(["consumption", "generation"])
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class _Parsed(click.ParamType[Any]):
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except (ValueError, OverflowError) as error:
            self.fail(str(error), param, ctx)


class Between(click.FloatRange):
    """A range of floats that also refuses NaN, which click's own lets through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = float(super().convert(value, param, ctx))
        if math.isnan(number):
            self.fail(f"{value!r} is not a number", param, ctx)
        return number


def _span(text: str) -> timedelta:
    """Read a duration such as `90min`. A bare number is hours."""
    is_number = text.lstrip("-").replace(".", "", 1).isdigit()
    return timedelta(hours=float(text)) if is_number else timedelta(seconds=parse_duration(text))


def _local_time(text: str) -> datetime:
    """A date and time as typed. If it states no zone, `--timezone` gives it one later."""
    if time_of_day(text) is not None:
        raise InvalidInputError(f"{text!r} needs a date; for a range of each day, use --hours")
    parse_time(text)
    return datetime.fromisoformat(text.strip())


def _checked_by(parse: Callable[[str], object]) -> Callable[[str], str]:
    """For a text that the client reads, but that should be refused before any work is done."""

    def check(text: str) -> str:
        parse(text)
        return text

    return check


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise InvalidInputError(f"{text!r} is not NAME=VALUE")
    return name, value


def _label(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise InvalidInputError(f"{text!r} is not KEY=VALUE")
    return key, value


def _factor(text: str) -> tuple[str, float]:
    source, value = _pair(text)
    return source, float(value)


def _destination(suffixes: Sequence[str], text: str) -> Path:
    """An output path, checked now because the work that fills it may take minutes."""
    path = Path(text)
    if path.suffix.lower() not in suffixes:
        raise InvalidInputError(f"{text} must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir() or path.is_dir():
        raise InvalidInputError(f"{text} cannot be written: it is a folder, or its folder does not exist")
    return path


TIME = _Parsed("time", lambda text: datetime.fromtimestamp(parse_time(text), UTC))
LOCAL_TIME = _Parsed("time", _local_time)
DEADLINE = _Parsed("time", lambda text: _local_time(text) if time_of_day(check_deadline_text(text)) is None else text)
TIME_ZONE = _Parsed("zone", _checked_by(time_zone))
HOURS = _Parsed("hours", _checked_by(parse_hours))
WEEKDAYS = _Parsed("weekdays", _checked_by(parse_weekdays))
SPAN = _Parsed("duration", _span)
RATE = _Parsed("rate", _checked_by(tariff_messages))
PERCENT = _Parsed("percent", lambda text: float(text.removesuffix("%")))
PAIR = _Parsed("name=value", _pair)
FACTOR = _Parsed("source=value", _factor)
SPANS = _Parsed("durations", lambda text: [_span(part) for part in text.split(",")])
TABLE = _Parsed("file", functools.partial(_destination, TABLE_SUFFIXES))
PICTURE = _Parsed("file", functools.partial(_destination, (".png", ".svg", ".pdf")))


def _group(argument: str, build: Callable[..., object], *options: click.Option) -> Callable[[Command], Command]:
    """A decorator that gives a command these options, and passes it `build(**their_values)` as `argument`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**values: Any) -> Any:
            own = {option.name: values.pop(option.name) for option in options if option.name}
            return command(**values, **{argument: build(**own)})

        gather.__click_params__ = [*getattr(command, "__click_params__", []), *reversed(options)]  # type: ignore[attr-defined]
        return gather

    return decorate


config_option = click.Option(["--config"], type=FILE, help="TOML file. [default: $LOWTIDE_CONFIG, else ./lowtide.toml]")
db_option = click.Option(["--db"], metavar="URL", help="SQLite file or PostgreSQL URL. [default: in your data folder]")
offline_option = click.Option(["--offline"], is_flag=True, help="Call no provider and no model hub.")

with_connection = _group(
    "connection",
    Connection,
    click.Option(["--gateway"], metavar="HOST:PORT", envvar="LOWTIDE_GATEWAY", help="Use a running gateway."),
    db_option,
    config_option,
    offline_option,
)


def _hints(columns: Sequence[tuple[str, str]], issued: datetime | None, **hints: Any) -> Hints:
    hints["issued"] = instant_of(issued, time_zone(hints["timezone"])) if issued else None
    return Hints(columns=dict(columns), config=click.get_current_context().params.get("config"), **hints)


with_hints = _group(
    "hints",
    _hints,
    click.Option(["--basis"], type=click.Choice(["lifecycle", "direct"]), help="The file's basis, or which to read."),
    click.Option(["--signal"], type=click.Choice(["average", "marginal"]), help="The file's signal."),
    click.Option(["--accounting"], type=ACCOUNTING, help="Whether the file's intensities count imports."),
    click.Option(
        ["--unit"],
        type=click.Choice([*UNITS, *UNIT_SPELLINGS], case_sensitive=False),
        callback=lambda _, __, unit: UNIT_SPELLINGS.get(unit, unit),
        metavar="UNIT",
        help=f"The unit of intensities, if the file states none: {', '.join(UNITS)}.",
    ),
    click.Option(
        ["--timezone"],
        metavar="ZONE",
        help="The zone of a file's and a job's times that state none. [default: UTC]",
    ),
    click.Option(["--date-order"], type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/2024."),
    click.Option(["--decimal"], type=click.Choice([".", ","]), help="The file's decimal mark."),
    click.Option(["--encoding"], help="The file's code page."),
    click.Option(["--sheet"], help="The sheet of a workbook."),
    click.Option(["--duplicates"], type=click.Choice(["first", "last", "mean"]), help="For repeated rows that differ."),
    click.Option(
        ["--column", "columns"], type=PAIR, multiple=True, metavar="NAME=ROLE", help="A column's role, or ignore."
    ),
    click.Option(["--grid-columns"], is_flag=True, help="Each column of the file is one grid's intensity."),
    click.Option(
        ["--covariates-issued", "issued"], type=LOCAL_TIME, help="When covariates without an issue_time were issued."
    ),
)


def _forecast_options(factors: Any, source_models: Any, **options: Any) -> dict[str, Any]:
    return {**options, "emission_factors": dict(factors), "source_models": dict(source_models)}


with_forecast_options = _group(
    "options",
    _forecast_options,
    click.Option(["--model"], help="See `lowtide models`. [default: auto, or the one set with set-model]"),
    click.Option(["--mode"], type=click.Choice(list(MODES)), help="Answer as published, or from a tuned checkpoint."),
    click.Option(["--horizon"], type=SPAN, default="96", help="Hours ahead, from 1 to 504."),
    click.Option(["--coverage"], type=float, default=0.95, help="The share of true values inside the interval."),
    click.Option(
        ["--intervals"], type=click.Choice(list(INTERVALS)), default="adaptive", help="The interval's method."
    ),
    click.Option(["--screening/--no-screening"], default=True, help="Treat values that cannot be true as gaps."),
    click.Option(["--imputer"], help="The model that fills gaps first."),
    click.Option(["--lookback"], type=SPAN, help="Hours of history for the model to read."),
    click.Option(["--seed"], type=click.IntRange(0, 2**32 - 1), default=0, help="For models that sample."),
    click.Option(["--factor", "factors"], type=FACTOR, multiple=True, help="An emission factor, such as other=300."),
    click.Option(["--source-model", "source_models"], type=PAIR, multiple=True, help="For dacf, such as wind=ewma."),
)


def _job_options(*, is_single: bool) -> list[click.Option]:
    options = [
        click.Option(["--duration"], type=SPAN, required=is_single, help="How long it runs, such as 90min or 3h."),
        click.Option(["--within"], type=SPAN, help="It ends this long after --start at the latest."),
        click.Option(["--deadline"], type=DEADLINE, help="The same, as a date and time, or as the next 07:00."),
        click.Option(
            ["--start"], type=LOCAL_TIME, help="The earliest start. [default: now, or where a file's forecast begins]"
        ),
        click.Option(["--hours"], type=HOURS, help="It runs only in these, such as 22:00-06:00 or 0-6,20-24."),
        click.Option(["--weekdays"], type=WEEKDAYS, help="It runs only on these, such as mon-fri or sat,sun."),
        click.Option(["--power", "power_kw"], type=float, metavar="KW", help="Its mean draw, for the emissions."),
        click.Option(["--upper-bound"], is_flag=True, help="Choose by the interval's upper bound."),
    ]
    of_one_job = [
        click.Option(
            ["--min-saving", "min_saving_percent"], type=float, default=0.0, help="Stay put unless more % is saved."
        ),
        click.Option(
            ["--min-chance", "min_chance_percent"],
            type=PERCENT,
            default=0.0,
            help="Stay put unless moving gains with more % of chance.",
        ),
        click.Option(["--prices"], type=FILE, help="A table of time, price per MWh and optionally grid."),
        click.Option(
            ["--tariff"],
            type=RATE,
            multiple=True,
            help="Per MWh, such as 300, then 22:00-06:00=120 or 'mon-fri 17-20=450'.",
        ),
        click.Option(
            ["--carbon-price"],
            type=float,
            metavar="N",
            help="Per tonne: minimise money plus priced carbon. Alone, it uses the grids' own prices.",
        ),
    ]
    return [*options, *of_one_job] if is_single else options


with_job = _group("job", dict, *_job_options(is_single=True))
with_job_defaults = _group("job", dict, *_job_options(is_single=False))
timezone_option = click.option(
    "--timezone", type=TIME_ZONE, help="Of the times that you type and are shown, such as Europe/Berlin. [default: UTC]"
)
covariates_option = click.option(
    "--covariates", type=FILE, multiple=True, help="Forecasts such as the weather, as issued."
)
screening_option = click.option(
    "--screening/--no-screening", default=True, help="Treat values that cannot be true as gaps."
)
grids_option = click.option("--grid", "grids", multiple=True, metavar="ID", help="Only this grid of the file.")
output_option = click.option("--output", type=TABLE, help="CSV or Parquet. [default: CSV on stdout]")
plot_option = click.option("--plot", type=PICTURE, help="PNG, SVG or PDF.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
zone_option = click.option(
    "--zone", metavar="ZONE", help="Give the file this zone's weather forecasts, from Open-Meteo."
)


pool_option = click.option("--pool", metavar="NAME", help="Share the limits of this pool of the configuration.")


def labels_option(help: str) -> Callable[[Command], Command]:
    """`--label`, which may be repeated. The command gets a dict."""
    kind = _Parsed("key=value", _label)
    return click.option(
        "--label", "labels", type=kind, multiple=True, callback=lambda *given: dict(given[2]), help=help
    )


def in_zone(job: dict[str, Any], zone: str | None) -> dict[str, Any]:
    """A job's options with `--timezone` applied, so that its dates and times each state a zone."""
    moments = {name: time_in(value, zone or "UTC") for name, value in job.items() if isinstance(value, datetime)}
    return job | moments | {"timezone": zone}


def with_prices_read(job: dict[str, Any], hints: Hints) -> dict[str, Any]:
    """A job's options with the table in place of the file of `--prices`."""
    return job | {"prices": job["prices"] and read_prices(job["prices"], hints)}


def check_deadline(job: dict[str, Any]) -> None:
    """Raise a usage error unless the job has one deadline."""
    if (job["within"] is None) == (job["deadline"] is None):
        raise click.UsageError("give one of --within and --deadline")
