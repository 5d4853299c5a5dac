"""Runs one model or imputer on the known series, and judges its answer."""

import numpy as np

from lowtide.data.series import Floats
from lowtide.errors import LowtideError
from lowtide.sdk.client.blocking import Client
from lowtide_cli.checkup.findings import Finding
from lowtide_cli.checkup.known_series import HORIZON, KnownSeries

# Of a flat line's error. Wrong weights mostly give the series' mean, or noise around it.
_MOST_ERROR = 0.8


def check_model(client: Client, known: KnownSeries, check: str, model: str) -> Finding:
    """`check` is `model` for a forecaster, or `imputer`."""
    try:
        answer, truth = (_impute if check == "imputer" else _forecast)(client, known, model)
    except LowtideError as error:
        if "before the deadline" in str(error):  # The gateway may say so first, and calls it an outage.
            return out_of_time(check, model)
        return Finding("fail", check, model, str(error), "its service's log, at the level debug, has the details")
    missed, flat = (100 * float(np.abs(guess - truth).mean()) / known.level for guess in (answer, known.level))
    detail = f"{missed:.1f}% off a daily wave, where a flat line is {flat:.1f}% off"
    if missed < _MOST_ERROR * flat:
        return Finding("ok", check, model, detail)
    return Finding("fail", check, model, detail, "check its weights, and try compute.dtype = float32")


def out_of_time(check: str, model: str) -> Finding:
    """A model that was not seen to work has not passed."""
    return Finding("fail", check, model, "no answer in the time allowed", "raise --timeout")


def _forecast(client: Client, known: KnownSeries, model: str) -> tuple[Floats, Floats]:
    result = client.forecast(known.history, model=model, horizon=HORIZON, intervals="none", stateless=True)
    return result.table["forecast"].to_numpy(), known.future


def _impute(client: Client, known: KnownSeries, model: str) -> tuple[Floats, Floats]:
    plain = known.history[["grid", "time", "carbon_intensity"]]
    filled = client.impute(plain, model=model, mask=(~known.hidden).tolist()).table
    return filled["carbon_intensity"].to_numpy()[known.hidden], plain["carbon_intensity"].to_numpy()[known.hidden]
