"""Plans on money and carbon together, and the chance that a move gains."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lowtide import InvalidInputError, NotFoundError, NotReadyError, wire
from lowtide.data.times import HOUR
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_prices
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide.v1.scheduling_pb2 import JobSpec
from lowtide_gateway.scheduling import Demand
from lowtide_gateway.scheduling.ranking import Candidate, rank
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain

FLAT = pd.DataFrame({"time": pd.date_range(day(0), periods=72, freq="h"), "forecast": 100.0})
JOB = {"duration": 1, "start": day(5, 1), "within": 23}


def prices_of(values, start=None, step="1h"):
    return pd.DataFrame({"time": pd.date_range(start or day(0), periods=len(values), freq=step), "price": values})


def cheapest_at(hour, days=7):
    return prices_of(np.tile(np.abs(np.arange(24) - hour - 0.1) - 5, days))


@pytest.mark.parametrize("seed", range(20))
def test_a_priced_plan_is_as_good_as_the_best_by_brute_force(client, seed):
    rng = np.random.default_rng(seed)
    quarters, may_pause, carbon_price = int(rng.integers(1, 20)), bool(seed % 2), float(rng.choice([0, 80, 900]))
    intensity, price = rng.uniform(20, 600, (2, 24)).round(), rng.normal(40, 90, (2, 96)).round()
    forecasts = pd.concat(FLAT[:24].assign(grid=grid, forecast=own) for grid, own in zip("AB", intensity, strict=True))
    prices = pd.concat(prices_of(own, step="15min").assign(grid=grid) for grid, own in zip("AB", price, strict=True))
    job = {"duration": f"{15 * quarters}min", "within": 24, "power_kw": 2000, "interruptible": may_pause}
    answer = client.schedule(forecasts=forecasts, prices=prices, carbon_price=carbon_price, **job)

    totals = (price + intensity.repeat(4, 1) * carbon_price / 1000) / 2  # A quarter hour at 2 MW.
    windows = [own[first : first + quarters].sum() for own in totals for first in range(97 - quarters)]
    best = np.sort(totals)[:, :quarters].sum(1).min() if may_pause else min(windows)
    planned, at_once = (plan.cost + plan.emissions_kg / 1000 * carbon_price for plan in (answer.plan, answer.run_now))
    assert planned == pytest.approx(best, rel=5e-3 if may_pause else 1e-6, abs=1e-6)  # Pauses that save little go.
    assert at_once == pytest.approx(windows[0])


def test_a_tariff_goes_by_the_local_clock_and_a_later_rate_overrides(client):
    job = {"forecasts": FLAT, "duration": 2, "within": 72, "timezone": "Asia/Kolkata"}
    answer = client.schedule(tariff=["300", "22:00-06:00=120", "tue 01:00-03:00=-7.5"], **job)
    assert (answer.plan.slots[0].start, answer.plan.mean_price) == (day(0, 19.5), -7.5)
    assert answer.run_now.mean_price == (0.5 * 120 + 1.5 * 300) / 2
    assert "only money counts" in answer.notes[0]
    for tariff, cause in (
        ("mon-sat=9", "no price for Sunday 00:00"),
        ("cheap", "not a rate"),
        (["9", "x 1-2=3"], "weekday"),
    ):
        with pytest.raises(InvalidInputError, match=cause):
            client.schedule(tariff=tariff, **job)


def test_an_hour_without_a_price_gets_the_usual_days_and_is_never_free(client):
    known = prices_of(np.tile(np.where(np.arange(24) == 7, 50.0, 90.0), 3), day(-2))
    known.loc[48 + 3, "price"] = np.nan
    known.loc[48 + 7, "price"] = 65
    answer = client.schedule(forecasts=FLAT, prices=known, carbon_price=10, duration=1, within=48)
    assert (answer.plan.slots[0].start, answer.plan.mean_price) == (day(1, 7), 55)
    assert "the usual day's stand in" in answer.notes[0]
    with pytest.raises(NotReadyError, match="no prices") as raised:
        client.schedule(forecasts=FLAT, carbon_price=10, duration=1, within=48)
    assert raised.value.reason == "NO_PRICES"


def test_stored_jobs_and_pools_follow_pushed_prices(db_url, clock):
    clock.set(day(5).timestamp())
    pools = {"one": {"grid": "DE", "max_running": 1}}
    with hosted(db=db_url, model="persistence", pools=pools, refresh={"enabled": True}) as cluster:
        client = cluster.client

        def hours():
            return {job.id: job.schedule.plan.slots[0].start.hour for job in client.jobs()}

        with pytest.raises(NotFoundError):
            client.push_prices(cheapest_at(12), grid="DE")
        client.push(plain(5, "DE"))
        client.push_prices(cheapest_at(12), grid="eu-central-1")
        unpriced = client.create_job("DE", job_id="carbon", **JOB).schedule.plan.slots[0].start.hour
        for name in "ab":
            client.create_job(job_id=name, pool="one", carbon_price=0, **JOB)
        assert hours() == {"a": 12, "b": 13, "carbon": unpriced}

        client.create_job(job_id="tight", pool="one", duration=2, start=day(5, 12), within=2)
        assert sorted(client.job(name).schedule.plan.mean_price for name in "ab") == pytest.approx([-3.9, -3.1])
        client.push_prices(prices_of([-50, -50, -60, -60], day(5, 4), "30min"), grid="DE")
        eventually(lambda: sorted(hours()[name] for name in "ab") == [4, 5])
        assert hours()["carbon"] == unpriced


def test_the_command_reads_a_price_file_and_says_the_cost_and_the_chance(lowtide):
    plain(10).to_csv("A.csv", index=False)
    rows = "".join(f"{day(10, hour):%d.%m.%Y %H:%M};{'-1,5' if hour == 18 else '30,0'}\n" for hour in range(24))
    Path("prices.csv").write_text("time;Preis ct/kWh\n" + rows)
    job = ["--duration", "1h", "--within", "24h", "--power", "100", "--carbon-price", "100", "--date-order", "dmy"]
    code, printed, notes = lowtide("schedule", "A.csv", "--model", "persistence", "--prices", "prices.csv", *job)
    assert (code, "multiplied by 10" in notes) == (0, True)
    assert "it costs -1.50 (-15.00 per MWh), against 30.00 (300.00 per MWh) at once" in printed
    assert "on cost is over 99%" in printed

    assert (
        lowtide("import", "A.csv")[0] == lowtide("import", "prices.csv", "--prices", "--grid", "A", *job[-2:])[0] == 0
    )
    answer = json.loads(lowtide("schedule", "A", "--start", day(10).isoformat(), "--json", *job)[1])
    assert (answer["cost"], answer["run_now"]["cost"]) == (-1.5, 30)


def test_a_price_file_may_have_end_times_and_a_column_of_units():
    Path("prices.csv").write_text("End,price,unit\n2023-01-02T01:00Z,0.1,EUR/kWh\n2023-01-02T02:00Z,0.2,EUR/kWh\n")
    table = read_prices(Path("prices.csv"), Hints(columns={"End": "time"}))
    assert table.to_dict("list") == {"time": [day(0), day(0, 1)], "price": [100, 200]}


def uncertain(values, grid="A"):
    """With errors of 10 g in standard deviation."""
    forecast = Forecast(grid=grid, start_time=wire.timestamp(0), step=wire.duration(HOUR), values=values)
    forecast.interval.coverage = 0.95
    forecast.interval.lower[:], forecast.interval.upper[:] = np.add(values, -19.6), np.add(values, 19.6)
    return Candidate(grid, forecast)


def ranked(*candidates, **job):
    return rank(candidates, JobSpec(duration=wire.duration(HOUR), **job), Demand(HOUR, 0, 96 * HOUR))


def test_the_same_saving_is_surer_the_sooner_it_comes_and_least_sure_on_another_grid():
    soon, late = (ranked(uncertain(np.where(np.arange(96) == hour, 95, 100))).plan for hour in (1, 90))
    elsewhere = ranked(uncertain([100] * 96), uncertain([95] * 96, "B")).plan
    assert soon.chance_percent > 85 > 70 > late.chance_percent > 60
    # The difference of two independent errors has a deviation of 14 g.
    assert elsewhere.chance_percent == pytest.approx(63.5, abs=3)
    assert (elsewhere.saving_lower_percent, elsewhere.saving_upper_percent) == pytest.approx((-22, 26), abs=3)
    assert late.saving_lower_percent < soon.saving_lower_percent < 5 < soon.saving_upper_percent


def test_a_job_moves_only_above_its_least_chance(client):
    late = uncertain(np.where(np.arange(96) == 90, 95, 100))
    assert ranked(late, min_chance_percent=55).plan.slots[0].start_time.seconds == 90 * HOUR
    kept = ranked(late, min_chance_percent=80)
    assert (kept.plan, kept.plan.HasField("chance_percent")) == (kept.run_now, False)
    assert f"a chance of {kept.runners_up[0].chance_percent:.3g}%, not more than 80%" in kept.notes[0]
    without_interval = FLAT.assign(forecast=np.arange(72.0, 0, -1))
    unknown = client.schedule(forecasts=without_interval, duration=1, within=9, min_chance_percent=50)
    assert (unknown.plan, "is not known" in unknown.notes[0]) == (unknown.run_now, True)


@pytest.mark.parametrize(
    ("name", "scale"), [("Contract price (EUR/kWh)", 1000), ("Recent price EUR/kWh", 1000), ("Eurocent/kWh", 10)]
)
def test_only_a_word_of_its_own_makes_a_price_one_in_cents(name, scale):
    prices_of([1, 2]).rename(columns={"price": name}).to_csv("prices.csv", index=False)
    assert read_prices(Path("prices.csv"), Hints())["price"].tolist() == [scale, 2 * scale]
