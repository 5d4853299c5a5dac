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
@opt.timezone_option
@opt.with_connection
def jobs(cancel: str | None, watch: str | None, timezone: str | None, connection: Connection) -> None:
    """List the stored jobs."""
    with connection.open(backends=()) as client:
        if watch:
            for job in client.watch_job(watch):
                click.echo(f"{job.state}: {plans.summary(job.schedule.plan, job.schedule.unit, timezone)}")
            return
        found = [client.cancel_job(cancel)] if cancel else client.jobs()
    if cancel and found[0].state != "cancelled":
        tell(
            f"note: job {cancel} was not cancelled, as its time is over; if its command is still queued, stop it there"
        )
    show(plans.local_table(pd.DataFrame([_job_row(job) for job in found]), timezone), decimals=1)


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
    }


@click.command()
@click.option("--start", type=opt.LOCAL_TIME, help="Only the jobs that started from then on.")
@click.option("--end", type=opt.LOCAL_TIME, help="Only those that started before then.")
@click.option("--power", "power_kw", type=float, metavar="KW", help="The draw of the jobs that stated none.")
@opt.json_option
@click.option("--output", type=opt.TABLE, help="Write a row per job, as CSV or Parquet.")
@opt.plot_option
@opt.timezone_option
@opt.with_connection
def savings(
    start: datetime | None,
    end: datetime | None,
    power_kw: float | None,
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
        found = client.savings(start=time_in(start, timezone), end=time_in(end, timezone), power_kw=power_kw)
    if output:
        write_table(found.jobs, output)
    if plot:
        found.plot(plot, timezone=timezone)
    if as_json:
        click.echo(json.dumps(_as_json(found), indent=2, default=plans.json_time))
        return
    has_masses = found.jobs["power_kw"].notna().any()
    table = found.jobs[_SHOWN + _SHOWN_MASSES * bool(has_masses)].rename(columns={"baseline_intensity": "at_once"})
    show(plans.local_table(table.assign(exit_code=table["exit_code"].astype("str")), timezone))
    for total in found.totals.to_dict("records"):
        click.echo(_total_in_words(total, alone=len(found.totals) == 1))
    _tell_of_unknowns(found.jobs)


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
    return line


def _tell_of_unknowns(table: pd.DataFrame) -> None:
    unknown = table[table["unknown_reason"] != ""]
    reasons = list(unknown.groupby("unknown_reason", sort=False)["id"])
    if len(unknown):
        click.echo(f"Not yet known, and in no total: {len(unknown):,} of {len(table):,} jobs")
    for reason, ids in reasons[:_MOST_REASONS]:
        others = f" and {len(ids) - 1:,} more" if len(ids) > 1 else ""
        tell(f"note: {ids.iloc[0]}{others}: {reason}")
    if len(reasons) > _MOST_REASONS:
        tell("note: --json gives each job's reason")
    if table["power_kw"].isna().any():
        tell("note: for masses, give jobs a --power, or give one here")


def _as_json(found: Savings) -> dict[str, Any]:
    def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
        return table.astype(object).where(table.notna(), None).to_dict("records")

    unknown = int((found.jobs["unknown_reason"] != "").sum())
    return {"jobs": records(found.jobs), "totals": records(found.totals), "unknown_jobs": unknown, "unit": UNIT}
