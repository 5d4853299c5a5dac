"""What a backtest costs to run, for `compare`."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from lowtide.sdk.client.results import BacktestResult
from lowtide.serving.usage import Meter, Usage

_LEAST_SECONDS = 0.5  # A shorter run is lost in the clocks' and the energy counters' noise, and is repeated.


@dataclass(frozen=True)
class Cost:
    """Of one run. `joules` is None where the hardware does not count energy."""

    run_seconds: float
    cpu_seconds: float
    joules: float | None


def measure(backtest: Callable[[], BacktestResult], *, hosted_here: bool) -> tuple[BacktestResult, Cost]:
    """Run a backtest, again if it is quick, and give its result and mean cost.

    The cost is that of the whole pipeline: a simple model's own arithmetic takes microseconds, which nobody can get a
    forecast for. A gateway elsewhere reports only its models' work, and this process's is added to that.
    """
    reported = Usage()
    runs = 0
    began = time.perf_counter()
    with Meter().span() as here:
        while not runs or time.perf_counter() - began < _LEAST_SECONDS:
            result = backtest()
            reported.add(result.cpu_seconds, result.energy_joules)
            runs += 1
    seconds = time.perf_counter() - began
    spent = here if hosted_here else Usage(here.cpu_seconds + reported.cpu_seconds, reported.joules)
    return result, Cost(seconds / runs, spent.cpu_seconds / runs, spent.joules / runs if spent.joules else None)
