"""`jobs` and `savings`."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

import click
import pandas as pd

from lowtide.data.series import UNIT
from lowtide.sdk.client.job_options import time_in
from lowtide.sdk.client.planning import Job
from lowtide.sdk.client.savings import Savings
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import tell
from lowtide_cli import options as opt
from lowtide_cli import plans
from lowtide_cli.connection import Connection
from lowtide_cli.report import show

_MOST_REASONS = 8
_SHOWN = ["id", "grid", "start", "hours", "exit_code", "intensity", "baseline_intensity", "saving_percent"]
_SHOWN_MASSES = ["emissions_kg", "saved_kg"]


@click.command()
@click.option("--cancel", metavar="ID", help="Withdraw a job.")
@click.option("--watch", metavar="ID", help="Print a job's plan whenever it changes, until it starts.")
@opt.labels_option("Only the jobs with this label.")
@opt.timezone_option
@opt.with_connection
def jobs(
    cancel: str | None, watch: str | None, labels: dict[str, str], timezone: str | None, connection: Connection
) -> None:
    """List the stored jobs."""
    with connection.open(backends=()) as client:
        if watch:
            for job in client.watch_job(watch):
                click.echo(f"{job.state}: {plans.summary(job.schedule.plan, job.schedule.unit, timezone)}")
            return
        found = [client.cancel_job(cancel)] if cancel else client.jobs(labels=labels)
    if cancel and found[0].state != "cancelled":
        tell(
            f"note: job {cancel} was not cancelled, as its time is over; if its command is still queued, stop it there"
        )
    table = pd.DataFrame([_job_row(job) for job in found])
    unused = [name for name in ("pool", "labels") if name in table and not table[name].any()]
    show(plans.local_table(table.drop(columns=unused), timezone), decimals=1)


def _job_row(job: Job) -> dict[str, Any]:
    plan = job.schedule.plan
    return {
        "id": job.id,
        "state": job.state,
        "grid": plan.grid,
        "start": plan.slots[0].start,
        "end": plan.slots[-1].end,
        "deadline": job.deadline,
        "intensity": plan.mean_intensity,
        "moves": job.moves,
        "pool": job.pool,
        "labels": ",".join(f"{key}={value}" for key, value in job.labels.items()),
    }


@click.command()
@click.option("--start", type=opt.LOCAL_TIME, help="Only the jobs that started from then on.")
@click.option("--end", type=opt.LOCAL_TIME, help="Only those that started before then.")
@click.option("--power", "power_kw", type=float, metavar="KW", help="The draw of the jobs that stated none.")
@click.option("--by", "key", metavar="KEY", help="Give a total for each value of this label, or for each `month`.")
@opt.labels_option("Only the jobs with this label.")
@click.option("--observed-only", is_flag=True, help="Leave jobs over missing hours out of the totals.")
@opt.json_option
@click.option("--output", type=opt.TABLE, help="Write a row per run, or with --by per total, as CSV or Parquet.")
@opt.plot_option
@opt.timezone_option
@opt.with_connection
def savings(
    start: datetime | None,
    end: datetime | None,
    power_kw: float | None,
    key: str | None,
    labels: dict[str, str],
    observed_only: bool,
    as_json: bool,
    output: Path | None,
    plot: Path | None,
    timezone: str | None,
    connection: Connection,
) -> None:
    """Show what jobs emitted by the observed intensity, against starting at once.

    A loss is a negative saving. Runs are recorded by `run`, `record` and the RecordRun RPC.
    """
    with connection.open(backends=()) as client:
        found = client.savings(
            start=time_in(start, timezone),
            end=time_in(end, timezone),
            power_kw=power_kw,
            labels=labels,
            estimate_gaps=not observed_only,
        )
    groups = None if key is None else found.by(key, timezone=timezone)
    if output:
        write_table(found.jobs if groups is None else groups, output)
    if plot:
        found.plot(plot, timezone=timezone)
    if as_json:
        click.echo(json.dumps(_as_json(found, groups), indent=2, default=plans.json_time))
        return
    if groups is None:
        _show_runs(found.jobs, timezone)
    else:
        _show_groups(groups)
    for total in found.totals.to_dict("records"):
        click.echo(_total_in_words(total, alone=len(found.totals) == 1))
    _tell_of_unknowns(found.jobs)


def _show_runs(runs: pd.DataFrame, zone: str | None) -> None:
    masses = _SHOWN_MASSES if runs["power_kw"].notna().any() else []
    marks = ["estimated"] if runs["estimated"].any() else []
    table = runs[_SHOWN + masses + marks].rename(columns={"baseline_intensity": "at_once"})
    show(plans.local_table(table.assign(exit_code=table["exit_code"].astype("str")), zone))


def _show_groups(groups: pd.DataFrame) -> None:
    key = groups.columns[0]
    if len(groups) and not groups[key].any():
        tell(f"note: none of these jobs has the label {key!r}")
    bases = ["basis"] if groups["basis"].nunique() > 1 else []
    counts = [name for name in ("estimated_jobs", "uncounted_jobs") if groups[name].any()]
    table = groups[[key, *bases, "jobs", "energy_kwh", "saving_percent", *_SHOWN_MASSES, *counts]]
    show(table.replace({key: {"": "(none)"}}))


def _total_in_words(total: dict[Any, Any], *, alone: bool) -> str:
    has_mass = pd.notna(total["saved_kg"])
    subject = "1 job" if total["jobs"] == 1 else f"{total['jobs']:,} jobs"
    if not (has_mass or alone):
        subject += " of unknown power"
    line = f"Total of {subject} ({total['basis']}): {total['intensity']:.1f} {UNIT}"
    line += f" against {total['baseline_intensity']:.1f} at once"
    is_loss = total["intensity"] > total["baseline_intensity"]
    if pd.notna(total["saving_percent"]):
        line += f", {abs(total['saving_percent']):.1f}% {'more' if is_loss else 'less'}"
    if has_mass:
        line += f"; {total['emissions_kg']:.3f} kgCO2eq emitted, {abs(total['saved_kg']):.3f}"
        line += " lost" if is_loss else " saved"
    if total["losses"]:
        line += f"; {total['losses']:,} did worse than at once"
    if total["estimated_jobs"]:
        line += f"; {total['estimated_jobs']:,} partly estimated"
    return line


def _tell_of_unknowns(table: pd.DataFrame) -> None:
    unknown = table[table["unknown_reason"] != ""]
    reasons = list(unknown.groupby("unknown_reason", sort=False)["id"])
    if len(unknown):
        click.echo(f"Not yet known, and in no total: {unknown['id'].nunique():,} of {table['id'].nunique():,} jobs")
    for reason, ids in reasons[:_MOST_REASONS]:
        others = f" and {len(ids) - 1:,} more" if len(ids) > 1 else ""
        tell(f"note: {ids.iloc[0]}{others}: {reason}")
    if len(reasons) > _MOST_REASONS:
        tell("note: --json gives each job's reason")
    if table["power_kw"].isna().any():
        tell("note: for masses, give jobs a --power, or give one here")


def _as_json(found: Savings, groups: pd.DataFrame | None) -> dict[str, Any]:
    def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
        return table.astype(object).where(table.notna(), None).to_dict("records")

    unknown = int((found.jobs["unknown_reason"] != "").sum())
    answer = {"jobs": records(found.jobs), "totals": records(found.totals), "unknown_jobs": unknown, "unit": UNIT}
    return answer if groups is None else answer | {"groups": records(groups)}
