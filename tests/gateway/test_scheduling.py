import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from lowtide import Basis, InvalidInputError, NotFoundError, NotReadyError, Schedule, Slot
from lowtide_conformal import blending
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain


def own(**grids):
    return pd.concat(
        pd.DataFrame({"grid": grid, "time": pd.date_range(day(0), periods=len(values), freq="h"), "forecast": values})
        for grid, values in grids.items()
    )


def test_the_answer_has_slots_emissions_saving_and_runners_up(client):
    forecasts = own(home=[400, 300, 200, 300], away=[500, 100, 40, 500], broken=[1, -1, 1, 1])
    answer = client.schedule(forecasts=forecasts, duration="90min", within=6, power_kw=2)
    assert (answer.plan.grid, answer.plan.slots) == ("away", [Slot(day(0, 1.5), day(0, 3))])
    assert (answer.plan.mean_intensity, answer.plan.emissions_kg) == pytest.approx((60, 0.18))
    assert answer.run_now.mean_intensity == pytest.approx(1100 / 3)
    assert answer.plan.saving_percent == pytest.approx(100 * (1 - 180 / 1100))
    assert [(plan.grid, plan.slots[0].start) for plan in answer.runners_up] == [("home", day(0, 1.5))]
    assert "negative" in str(answer.errors["broken"])
    assert "before the deadline" in answer.notes[0]


def test_the_upper_bound_a_threshold_and_ties(client):
    forecasts, job = own(A=[100, 90, 95, 90]).assign(upper=[120, 200, 100, 200]), {"duration": 1, "within": 4}
    assert client.schedule(forecasts=forecasts, **job).plan.slots[0].start == day(0, 1)
    cautious = client.schedule(forecasts=forecasts, upper_bound=True, **job).plan
    assert (cautious.slots[0].start, cautious.mean_intensity, cautious.upper_intensity) == (day(0, 2), 95, 100)
    staying = client.schedule(forecasts=forecasts, min_saving_percent=11, **job)
    assert (staying.plan.slots[0].start, staying.plan.saving_percent) == (day(0), 0)
    assert client.schedule(forecasts=own(A=[9, 5], B=[5, 9], C=[5, 9]), duration=1, within=2).plan.grid == "B"


@pytest.mark.parametrize(
    ("job", "error", "cause"),
    [
        ({"duration": 3, "within": 2}, InvalidInputError, "does not fit"),
        ({"duration": 0, "within": 2}, InvalidInputError, "needs a duration"),
        ({"duration": 1}, InvalidInputError, "needs a deadline"),
        ({"duration": 5, "within": 9}, NotReadyError, "its forecast runs from"),
        ({"duration": 3, "within": 4}, NotReadyError, "gaps in its forecast"),
        ({"duration": 1, "within": 4, "upper_bound": True}, NotReadyError, "no upper bound"),
    ],
)
def test_a_job_that_cannot_be_placed_says_why(client, job, error, cause):
    with pytest.raises(error, match=cause):
        client.schedule(forecasts=own(A=[5, np.nan, 5, 5]), **job)


def test_a_history_is_forecast_first_without_looking_past_the_start(client):
    table = plain(30)
    assert abs(client.schedule(table, duration=2, within=24).plan.slots[0].start - day(30, 17)) <= pd.Timedelta("1h")
    spoiled = table.assign(carbon_intensity=table["carbon_intensity"].mask(table["time"] == day(20, 5), 0))
    assert client.schedule(spoiled, duration=1, within=24, start=day(20)) == client.schedule(
        table[:480], duration=1, within=24
    )


def test_stored_grids_by_region_with_failures_and_other_bases_left_out(db_url, clock):
    clock.set(day(30, 0.25).timestamp())
    with hosted(db=db_url, regions={"azure:Basement": "DE"}) as cluster:
        cluster.client.push(pd.concat([plain(30, "US-MIDA-PJM"), plain(30, "DE", level=200), plain(0.1, "short")]))
        cluster.client.push(plain(30, "GB", level=9), basis=Basis("direct"))
        answer = cluster.client.schedule(
            ["AWS:us-east-1", "basement", "eu-west-2", "short", "mars"], duration=2, within=120
        )
        assert (answer.plan.grid, answer.plan.location, answer.run_now.grid) == ("DE", "basement", "US-MIDA-PJM")
        assert list(answer.errors) == ["eu-west-2", "short", "mars"]
        assert "cannot be ranked" in str(answer.errors["eu-west-2"])
        assert answer.run_now.slots[0].start >= day(30, 0.25)


def test_a_stored_job_is_moved_by_better_forecasts_until_it_starts_and_survives_a_restart(db_url, clock, monkeypatch):
    """The grid's cleanest hour jumps from 20:00 to 14:00, and the rest of its day turns around."""
    monkeypatch.setattr(blending, "expected_values", lambda forecast, *_: forecast + 500)  # It has no say in a move.
    hours = np.arange(24.0)
    old, new = np.where(hours == 20, 1, 100 + hours), np.where(hours == 14, 1, 200 - hours)
    table = plain(9).assign(carbon_intensity=np.concatenate([np.tile(old, 5), np.tile(new, 4)]))
    settings = {"db": db_url, "model": "persistence", "refresh": {"enabled": True}}

    def live_until(client, hour):
        clock.set(day(0, hour).timestamp() + 60)
        client.push(table[:hour])
        eventually(lambda: client.stored_forecast("A").details["data_end_time"][0] == day(0, hour))

    with hosted(**settings) as cluster:
        live_until(cluster.client, 120)
        wanted = {"job_id": "nightly", "duration": 1, "start": day(7), "within": 24}
        job = cluster.client.create_job("A", **wanted)
        assert (job.state, job.schedule.plan.slots) == ("planned", [Slot(day(7, 20), day(7, 21))])
        assert cluster.client.create_job("A", **wanted) == job
        with pytest.raises(InvalidInputError, match="already has the id"):
            cluster.client.create_job("A", **wanted | {"duration": 2})
        live_until(cluster.client, 144)
    with hosted(**settings) as cluster:
        changes = cluster.client.watch_job("nightly")
        assert next(changes) == job, "the new forecast promises less, but has no record yet"
        live_until(cluster.client, 152)
        moved = next(changes)
        assert (moved.moves, moved.schedule.plan.slots) == (1, [Slot(day(7, 14), day(7, 15))])
        live_until(cluster.client, 182)
        assert [(job.state, job.schedule) for job in changes] == [("started", moved.schedule)]
        clock.advance(2)
        assert cluster.client.cancel_job("nightly").state == "finished"
        other = cluster.client.create_job("A", duration=1, within=30, start=day(7))
        assert other.schedule.plan.slots[0].start >= day(7, 16)
        assert cluster.client.cancel_job(other.id).state == "cancelled"
        assert {job.state for job in cluster.client.jobs()} == {"finished", "cancelled"}
        with pytest.raises(NotFoundError):
            cluster.client.job("other")


def test_without_the_first_grid_there_is_no_baseline_and_bases_are_never_ranked_together(client):
    forecasts = own(home=[-1, 1], A=[9, 8], B=[1, 1]).assign(
        basis=lambda rows: np.where(rows["grid"] == "B", "direct", "lifecycle")
    )
    answer = client.schedule(forecasts=forecasts, duration=1, within=2, min_saving_percent=50)
    assert (answer.plan.mean_intensity, answer.run_now, list(answer.errors)) == (8, None, ["home", "B"])
    assert "no saving is given" in answer.notes[0]


def test_a_schedule_is_drawn_and_shown_with_its_text_escaped_and_stays_plain_data(client):
    answer = client.schedule(forecasts=own(**{"<b>": [9, 5, 9, 5]}), duration=2, within=4, interruptible=True)
    [axes] = answer.plot("plan.png").axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["forecast", "planned: 5", "at once: 7"]
    assert "Run on &lt;b&gt; from 2023-01-02 01:00 UTC" in answer._repr_html_()
    assert (
        pickle.loads(pickle.dumps(answer))
        == answer
        == Schedule(**{name: getattr(answer, name) for name in asdict(answer)})
    )


def test_a_schedule_notes_covariates_without_issue_times(client):
    table = plain(5)
    weather = plain(7).drop(columns="grid").rename(columns={"carbon_intensity": "wind"})
    assert "without an issue_time" in client.schedule(table, weather, model="ewma", duration=1, within=9).notes[-1]
