"""Many jobs that are planned together, to and from messages."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import pandas as pd

from lowtide import wire
from lowtide.data.series import Basis
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.sdk.client import display
from lowtide.sdk.client.job_options import JobOptions, job_spec
from lowtide.sdk.client.planning import Plan, plan_of
from lowtide.sdk.client.requests import check_keywords
from lowtide.sdk.client.tables import Table, as_pandas, is_table
from lowtide.v1 import batches_pb2 as pb
from lowtide.v1.scheduling_pb2 import JobSpec

JobList: TypeAlias = "Table | Sequence[Mapping[str, Any]]"
EVERY_GRID = "*"

_DEADLINES = {"within", "deadline"}
_FIELDS = ("id", "grids", *JobOptions.__annotations__)
_MOST_RUNNING = 2**31 - 1


@dataclass(frozen=True)
class Timetable:
    """The plans of a batch by job id. `errors` says why a job has none, and `grid_errors` why a grid was not used.

    Unless it is proven `optimal`, its total may exceed the best by `gap_percent`. `limit_cost_percent` is how much
    more the placed jobs emit than they would without the limits.
    """

    plans: Mapping[str, Plan]
    errors: Mapping[str, LowtideError]
    grid_errors: Mapping[str, LowtideError]
    optimal: bool
    gap_percent: float | None
    limit_cost_percent: float | None
    unit: str
    basis: Basis
    notes: Sequence[str]

    @property
    def table(self) -> pd.DataFrame:
        """A row per slot: `id, grid, start, end`, and its job's `mean_intensity, saving_percent, emissions_kg`.

        The column to sum is `emissions_share_kg`, which shares a job's emissions among its slots by their length.
        """
        rows = [
            (job_id, plan.grid, slot.start, slot.end, plan.mean_intensity, plan.saving_percent, plan.emissions_kg)
            for job_id, plan in self.plans.items()
            for slot in plan.slots
        ]
        figures = ["mean_intensity", "saving_percent", "emissions_kg"]
        table = pd.DataFrame(rows, columns=["id", "grid", "start", "end", *figures])
        table = table.astype(dict.fromkeys(figures, float))
        seconds = pd.Series([(end - start).total_seconds() for _, _, start, end, *_ in rows], dtype=float)
        shares = seconds / seconds.groupby(table["id"]).transform("sum")
        return table.assign(emissions_share_kg=table["emissions_kg"] * shares)

    def _repr_html_(self) -> str:
        heading = f"{len(self.plans):,} of {len(self.plans) + len(self.errors):,} jobs placed"
        unplaced = {job_id: error.with_message(f"job {job_id!r}: {error}") for job_id, error in self.errors.items()}
        return display.as_html(heading, [f"{self.unit}, {self.basis}", *display.error_lines(unplaced)], self.table)


def spec_of(job: Mapping[str, Any]) -> JobSpec:
    """The message for a job's keywords, among which are its `grids`: one name or several."""
    options = dict(job)
    grids = options.pop("grids", ())
    return job_spec([grids] if isinstance(grids, str) else list(grids), cast(JobOptions, options))


def job_messages(jobs: JobList, defaults: Mapping[str, Any]) -> Iterator[pb.BatchJob]:
    """A message for each job. One without an id gets its number, from 1."""
    check_keywords({name: value for name, value in defaults.items() if name != "grids"}, JobOptions)
    rows: Any = _rows_of(as_pandas(jobs)) if is_table(jobs) else jobs
    if not isinstance(rows, Sequence) or not all(isinstance(row, Mapping) for row in rows):
        raise InvalidInputError("the jobs must be a table, or a list of dicts")
    for number, row in enumerate(rows, 1):
        own = {name: value for name, value in row.items() if not (pd.api.types.is_scalar(value) and pd.isna(value))}
        job_id = str(own.pop("id", number))
        if unknown := [name for name in row if name not in _FIELDS]:
            raise InvalidInputError(f"job {job_id!r}: {unknown[0]!r} is not one of {', '.join(_FIELDS)}")
        replaced = _DEADLINES if own.keys() & _DEADLINES else set()
        inherited = {name: value for name, value in defaults.items() if name not in replaced}
        try:
            spec = spec_of(inherited | own)
        except (InvalidInputError, TypeError) as error:
            raise InvalidInputError(f"job {job_id!r}: {error}") from None
        yield pb.BatchJob(id=job_id, job=spec)


def _rows_of(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """An index holds the ids if it is named so, or is of texts."""
    is_labelled = table.index.name == "id" or pd.api.types.is_string_dtype(table.index)
    return (table.assign(id=table.index) if is_labelled and "id" not in table else table).to_dict("records")


def set_limits(request: pb.ScheduleJobsRequest, **limits: float | Mapping[str, float] | None) -> None:
    """Fill in the request's limits. Each keyword is a field of `GridLimit`: one number, or a number by grid."""
    for field, limit in limits.items():
        if limit is None:
            continue
        for grid, value in limit.items() if isinstance(limit, Mapping | pd.Series) else [(EVERY_GRID, limit)]:
            if field == "running" and not (0 <= value <= _MOST_RUNNING and value == int(value)):
                raise InvalidInputError(f"a limit on running jobs is a whole number from 0 up, not {value:g}")
            message = request.limit if grid == EVERY_GRID else request.grid_limits[grid]
            setattr(message, field, int(value) if field == "running" else value)


def timetable_of(response: pb.ScheduleJobsResponse, left_out: Mapping[str, LowtideError]) -> Timetable:
    """The answer as the client's `Timetable`. `left_out` are the grids that were not sent."""
    return Timetable(
        {result.id: plan_of(result.plan) for result in response.results if result.HasField("plan")},
        {result.id: wire.decode_error(result.error) for result in response.results if result.HasField("error")},
        {**{entry.location: wire.decode_error(entry.error) for entry in response.errors}, **left_out},
        response.optimal,
        response.gap_percent if response.HasField("gap_percent") else None,
        response.limit_cost_percent if response.HasField("limit_cost_percent") else None,
        response.unit,
        wire.decode_basis(response.basis),
        list(response.notes),
    )
