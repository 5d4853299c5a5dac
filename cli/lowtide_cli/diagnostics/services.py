"""What a gateway says of its services, checkpoints and stored grids, and how each model does on a made-up grid."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lowtide.data.mix import emission_factors, intensity
from lowtide.data.series import Floats
from lowtide.errors import LowtideError, Reason, UnauthenticatedError
from lowtide.modelling.checkpoints import FAILED
from lowtide.sdk.client.blocking import Client, client_for
from lowtide.settings import Settings
from lowtide_cli.diagnostics.findings import Finding
from lowtide_cli.diagnostics.staleness import check_served_data

_LISTING_SERVICES = ("tsfm", "statistical", "imputation")
_LIGHT_MODELS = ("persistence", "lowtide-mini")  # One from each service, in case the other is down.
_MOST_GRIDS = 5
_HORIZON = 24
_DAYS = 21
_GAP_HOURS = 8  # A whole patch of MOMENT's, which then has no observed step to lean on.
# Of a flat line's error. Wrong weights mostly give the series' mean, or noise around it.
_MOST_ERROR = 0.8


class SyntheticSeries:
    """A daily wave with a little noise.

    It has `history` with its mix, the `future` that follows it, and `hidden`, the steps that an imputer is to fill.
    """

    def __init__(self) -> None:
        hours = np.arange(24 * _DAYS + _HORIZON)
        gas = 55 + 15 * np.sin(hours * np.pi / 12) + np.random.default_rng(0).normal(0, 0.5, len(hours))
        mix = {"gas": gas, "hydro": 100 - gas}
        values = intensity(mix, emission_factors("lifecycle", {}))
        times = pd.date_range("2024-01-01", periods=len(hours), freq="h", tz="UTC")
        table = pd.DataFrame({"grid": "lowtide-doctor", "time": times, "carbon_intensity": values, **mix})
        self.history = table[:-_HORIZON]
        self.future = values[-_HORIZON:]
        self.level = float(values.mean())
        # One in ten, so that they fall at three times of day.
        self.hidden = hours[:-_HORIZON] // _GAP_HOURS % 10 == 9


def check_gateway(address: str, settings: Settings, seconds: float, *, is_remote: bool) -> Iterator[Finding]:
    """Its services, and each of their models, within `seconds` in all."""
    deadline = time.monotonic() + seconds

    def allowed() -> float:
        """One call that hangs takes half of the time at most, and so leaves some for the rest."""
        return max(0.1, min(seconds / 2, deadline - time.monotonic()))

    def connect() -> Client:
        return client_for(address, settings.with_changes(limits={"call_time": allowed()}))

    try:
        with connect() as client:
            listing = client.models()
    except UnauthenticatedError as error:
        yield Finding("fail", "service", "gateway", str(error), "set LOWTIDE_SECURITY__TOKEN to one of its tokens")
        return
    except LowtideError as error:
        yield Finding("fail", "service", "gateway", str(error), "check that it runs, its address and the TLS settings")
        return
    yield Finding("ok", "service", "gateway", f"answers at {address}" if is_remote else "started in this process")
    series = SyntheticSeries()
    ready = listing[listing["ready"]]
    with connect() as client:
        if model := next((name for name in _LIGHT_MODELS if name in set(ready["id"])), None):
            yield _check_conformal(client, series, model)
    yield from _check_listing(listing)
    if is_remote:
        with connect() as client:
            yield from _check_stored_grids(client)
        with connect() as client:
            yield from check_served_data(client)
    else:
        yield from _check_named_models(settings, listing)
    # `auto` is left out: it only blends the others, and would hindcast the slowest of them many times over.
    for model, service in ready.loc[ready["service"] != "gateway", ["id", "service"]].itertuples(index=False):
        check = "imputer" if service == "imputation" else "model"
        with connect() as client:
            yield (
                _check_model(client, series, check, model)
                if time.monotonic() < deadline
                else _out_of_time(check, model)
            )


def _check_listing(listing: pd.DataFrame) -> Iterator[Finding]:
    """Which services answered, and why each model is not ready. One that nobody set up is no failure."""
    outages = listing.loc[listing["id"] == "", "reason"]
    for service in _LISTING_SERVICES:
        if count := int((listing["service"] == service).sum()):
            yield Finding("ok", "service", service, f"lists {count} models")
        else:
            reason = next((reason for reason in outages if service in reason), "it lists no models")
            yield Finding("fail", "service", service, reason, _cure(service))
    for model in listing[(listing["id"] != "") & ~listing["ready"]].to_dict("records"):
        name, reason = model["id"], model["reason"]
        if name in listing.attrs["failed_checkpoints"] or name.startswith("checkpoints."):
            name = name.removeprefix("checkpoints.")
            cure = f"mend or remove checkpoints.{name} of the {model['service']} service"
            yield Finding("fail", "checkpoint", name, reason.removeprefix(FAILED), cure)
        elif model["default_for"]:
            yield Finding("fail", "model", name, f"it is a default, and not ready: {reason}")
        else:
            yield Finding("skip", "imputer" if model["service"] == "imputation" else "model", name, reason)


def _check_named_models(settings: Settings, listing: pd.DataFrame) -> Iterator[Finding]:
    """A failure for each model in the configuration that no service has."""
    ids = set(listing.loc[listing["service"] != "imputation", "id"].str.lower())
    named = {"model": settings.model} | {f"grids.{grid}.model": entry.model for grid, entry in settings.grids.items()}
    for key, model in named.items():
        if model and model.strip().lower() not in ids:
            yield Finding("fail", "configuration", key, f"there is no model {model!r}", "see `lowtide models`")


def _check_conformal(client: Client, series: SyntheticSeries, model: str) -> Finding:
    """It lists no models, so it is asked for an interval around this one's forecast."""
    try:
        result = client.forecast(series.history, model=model, horizon=_HORIZON, stateless=True)
    except LowtideError as error:
        return Finding("fail", "service", "conformal", str(error), _cure("conformal"))
    if result.details["calibrated"].all() and (result.table["lower"] < result.table["upper"]).all():
        return Finding("ok", "service", "conformal", "calibrated an interval")
    return Finding("fail", "service", "conformal", "a forecast came without a calibrated interval", _cure("conformal"))


def _check_stored_grids(client: Client) -> Iterator[Finding]:
    """A running gateway's database, and its providers as its last refreshes found them."""
    try:
        grids = client.grids()
    except LowtideError as error:
        yield Finding("fail", "database", "", str(error), "run `lowtide doctor` beside the gateway, without --gateway")
        return
    yield Finding("ok", "database", "", f"the gateway reads {len(grids)} grids")
    failing = grids[grids["refresh_error"] != ""]
    for grid in failing[:_MOST_GRIDS].to_dict("records"):
        cure = "`lowtide doctor` beside the gateway, without --gateway, tries its providers"
        yield Finding("fail", "refresh", grid["grid"], grid["refresh_error"], cure)
    if len(failing) > _MOST_GRIDS:
        yield Finding("fail", "refresh", "", f"{len(failing) - _MOST_GRIDS} more grids failed", "see `lowtide grids`")
    elif len(grids) and failing.empty:
        yield Finding("ok", "refresh", "", "no grid's last one failed")


def _cure(service: str) -> str:
    return f"read its log, and check the gateway's services.{service} and token"


def _check_model(client: Client, series: SyntheticSeries, check: str, model: str) -> Finding:
    """`check` is `model` for a forecaster, or `imputer`."""
    try:
        answer, truth = (_impute if check == "imputer" else _forecast)(client, series, model)
    except LowtideError as error:
        if error.reason in (Reason.DEADLINE_EXCEEDED, Reason.SERVICE_TIMEOUT):
            return _out_of_time(check, model)
        return Finding("fail", check, model, str(error), "its service's log, at the level debug, has the details")
    missed, flat = (100 * float(np.abs(guess - truth).mean()) / series.level for guess in (answer, series.level))
    detail = f"{missed:.1f}% off a daily wave, where a flat line is {flat:.1f}% off"
    if missed < _MOST_ERROR * flat:
        return Finding("ok", check, model, detail)
    return Finding("fail", check, model, detail, "check its weights, and try compute.dtype = float32")


def _out_of_time(check: str, model: str) -> Finding:
    """A model that was not seen to work has not passed."""
    return Finding("fail", check, model, "no answer in the time allowed", "raise --timeout")


def _forecast(client: Client, series: SyntheticSeries, model: str) -> tuple[Floats, Floats]:
    result = client.forecast(series.history, model=model, horizon=_HORIZON, intervals="none", stateless=True)
    return result.table["forecast"].to_numpy(), series.future


def _impute(client: Client, series: SyntheticSeries, model: str) -> tuple[Floats, Floats]:
    plain = series.history[["grid", "time", "carbon_intensity"]]
    filled = client.impute(plain, model=model, mask=(~series.hidden).tolist()).table
    return filled["carbon_intensity"].to_numpy()[series.hidden], plain["carbon_intensity"].to_numpy()[series.hidden]
