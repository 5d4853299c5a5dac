"""Lowtide in Python: functions that need no server, such as `forecast`, and the clients of a gateway.

The names in `__all__`, and the stubs in `lowtide.v1`, are the public interface and keep working from
release to release. Every other module, here and in the `lowtide_*` packages, is internal.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lowtide.data.series import Basis
    from lowtide.errors import (
        DeadlineError,
        InvalidInputError,
        LowtideError,
        NotFoundError,
        NotReadyError,
        OverloadedError,
        PermissionDeniedError,
        UnauthenticatedError,
        UnavailableError,
    )
    from lowtide.sdk.client.admin import Deleted
    from lowtide.sdk.client.asynchronous import AsyncClient
    from lowtide.sdk.client.batches import Timetable
    from lowtide.sdk.client.blocking import Client
    from lowtide.sdk.client.footprints import Footprint
    from lowtide.sdk.client.planning import Job, JobRun, Plan, Schedule, Slot
    from lowtide.sdk.client.results import BacktestResult, Result
    from lowtide.sdk.client.savings import Savings
    from lowtide.sdk.client.stored import Stored
    from lowtide.sdk.local.functions import backtest, footprint, forecast, impute, read, schedule, wait

__version__ = "0.3.0"

__all__ = [
    "AsyncClient",
    "BacktestResult",
    "Basis",
    "Client",
    "DeadlineError",
    "Deleted",
    "Footprint",
    "InvalidInputError",
    "Job",
    "JobRun",
    "LowtideError",
    "NotFoundError",
    "NotReadyError",
    "OverloadedError",
    "PermissionDeniedError",
    "Plan",
    "Result",
    "Savings",
    "Schedule",
    "Slot",
    "Stored",
    "Timetable",
    "UnauthenticatedError",
    "UnavailableError",
    "backtest",
    "footprint",
    "forecast",
    "impute",
    "read",
    "schedule",
    "wait",
]

_HOMES = (
    "sdk.local.functions",  # First, as it loads nothing heavy.
    "errors",
    "data.series",
    "sdk.client.results",
    "sdk.client.stored",
    "sdk.client.admin",
    "sdk.client.planning",
    "sdk.client.batches",
    "sdk.client.savings",
    "sdk.client.footprints",
    "sdk.client.blocking",
)


def __getattr__(name: str) -> object:
    # On demand, so that the services, which share this package, do not load pandas.
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"lowtide.{home}")
            if found := getattr(module, name, None):
                return found
    raise AttributeError(f"module 'lowtide' has no attribute {name!r}")


def __dir__() -> list[str]:
    # For completion in a notebook.
    return sorted({*globals(), *__all__})
