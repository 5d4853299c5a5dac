"""Runs one model or imputer on a made-up grid, a daily wave with a little noise, and judges its answer."""

import numpy as np
import pandas as pd

from lowtide.data.mix import emission_factors, intensity
from lowtide.data.series import Floats
from lowtide.errors import LowtideError, Reason
from lowtide.sdk.client.blocking import Client
from lowtide_cli.diagnostics.findings import Finding

HORIZON = 24
_DAYS = 21
_GAP_HOURS = 8  # A whole patch of MOMENT's, which then has no observed step to lean on.
# Of a flat line's error. Wrong weights mostly give the series' mean, or noise around it.
_MOST_ERROR = 0.8


class SyntheticSeries:
    """`history` with its mix, the `future` that follows it, and `hidden`, the steps that an imputer is to fill."""

    def __init__(self) -> None:
        hours = np.arange(24 * _DAYS + HORIZON)
        gas = 55 + 15 * np.sin(hours * np.pi / 12) + np.random.default_rng(0).normal(0, 0.5, len(hours))
        mix = {"gas": gas, "hydro": 100 - gas}
        values = intensity(mix, emission_factors("lifecycle", {}))
        times = pd.date_range("2024-01-01", periods=len(hours), freq="h", tz="UTC")
        table = pd.DataFrame({"grid": "lowtide-doctor", "time": times, "carbon_intensity": values, **mix})
        self.history = table[:-HORIZON]
        self.future = values[-HORIZON:]
        self.level = float(values.mean())
        # One in ten, so that they fall at three times of day.
        self.hidden = hours[:-HORIZON] // _GAP_HOURS % 10 == 9


def check_model(client: Client, series: SyntheticSeries, check: str, model: str) -> Finding:
    """`check` is `model` for a forecaster, or `imputer`."""
    try:
        answer, truth = (_impute if check == "imputer" else _forecast)(client, series, model)
    except LowtideError as error:
        if error.reason in (Reason.DEADLINE_EXCEEDED, Reason.SERVICE_TIMEOUT):
            return out_of_time(check, model)
        return Finding("fail", check, model, str(error), "its service's log, at the level debug, has the details")
    missed, flat = (100 * float(np.abs(guess - truth).mean()) / series.level for guess in (answer, series.level))
    detail = f"{missed:.1f}% off a daily wave, where a flat line is {flat:.1f}% off"
    if missed < _MOST_ERROR * flat:
        return Finding("ok", check, model, detail)
    return Finding("fail", check, model, detail, "check its weights, and try compute.dtype = float32")


def out_of_time(check: str, model: str) -> Finding:
    """A model that was not seen to work has not passed."""
    return Finding("fail", check, model, "no answer in the time allowed", "raise --timeout")


def _forecast(client: Client, series: SyntheticSeries, model: str) -> tuple[Floats, Floats]:
    result = client.forecast(series.history, model=model, horizon=HORIZON, intervals="none", stateless=True)
    return result.table["forecast"].to_numpy(), series.future


def _impute(client: Client, series: SyntheticSeries, model: str) -> tuple[Floats, Floats]:
    plain = series.history[["grid", "time", "carbon_intensity"]]
    filled = client.impute(plain, model=model, mask=(~series.hidden).tolist()).table
    return filled["carbon_intensity"].to_numpy()[series.hidden], plain["carbon_intensity"].to_numpy()[series.hidden]
