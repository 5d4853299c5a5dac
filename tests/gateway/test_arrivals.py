"""Observations that do not match the store: from the future, at another step, or under a lookalike id."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import requests

from lowtide import InvalidInputError, LowtideError
from lowtide.data.frames import series_from_table
from lowtide_cli.connection import Connection
from lowtide_gateway.fetching.providers.neso import Neso
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain

YEAR_TYPO = pd.Timestamp("2042-03-22", tz="UTC")


def values(client, grid="A"):
    return client.history(grid)["carbon_intensity"].tolist()


def rows(start, step, *intensities):
    times = pd.date_range(start, periods=len(intensities), freq=step)
    return pd.DataFrame({"grid": "A", "time": times, "carbon_intensity": np.array(intensities, float)})


def test_a_step_that_has_begun_is_not_the_future_nor_one_that_is_about_to(cluster, clock):
    clock.set(day(0, 2).timestamp() - 6 * 60)
    assert cluster.client.push(rows(day(0), "h", 1, 2, np.nan)).added == 2
    generation = plain(1)[["grid", "time"]].assign(gas=1.0)[:3]
    for ahead in (rows(day(0), "h", 7, 8, 9), generation):
        with pytest.raises(InvalidInputError, match="its value at 2023-01-02T02:00:00Z would lie in the future"):
            cluster.client.push(ahead)
    clock.advance(2 / 60)
    assert cluster.client.push(rows(day(0, 2), "h", 3)).added == 1
    assert values(cluster.client) == [1, 2, 3]


def test_a_provider_loses_only_its_steps_from_the_future(clock, monkeypatch):
    clock.set(day(0, 9.5).timestamp())
    monkeypatch.setattr(Neso, "observations", lambda *_: series_from_table(plain(1, "GB"), None)[0])
    monkeypatch.setattr(Neso, "forecasts", lambda *_: [])
    with hosted(db="store.db", offline=False, refresh={"weather": False}) as cluster:
        [fetched] = cluster.client.fetch("GB").to_dict("records")
    assert (fetched["added"], fetched["error"]) == (10, None)


def test_stored_values_from_the_future_hide_no_staleness_and_can_be_deleted(db_url, clock, lowtide):
    with hosted(db=db_url, http_port=0, model="ewma") as cluster:
        client = cluster.client
        clock.set(YEAR_TYPO.timestamp())  # Which lets in what an older release did.
        client.push(plain(10))
        client.push(rows(YEAR_TYPO, "h", 350))
        client.push(rows(YEAR_TYPO, "h", 350).assign(grid="only"))
        clock.set(day(20).timestamp())
        grid = client.grids().iloc[0]
        assert (grid["end_time"], grid["data_age"].days, grid["observed_percent"]) == (day(10), 10, 100)
        assert 'lowtide_grid_data_age_seconds{grid="A"} 8640' in requests.get(f"{cluster.url}/metrics").text
        assert client.forecast("A").details["data_end_time"][0] == day(10)
        with pytest.raises(LowtideError, match="'A': it is stale"):
            client.schedule(duration=1, within=5)
        assert client.push(plain(11)).added == 24
        assert client.history("A")["time"].iloc[-1] == YEAR_TYPO
        gateway = ("--gateway", cluster.address())
        _, printed, said = lowtide("grids", *gateway)
        assert "`lowtide delete A --start 2023-01-22" in said
        assert f" --gateway {cluster.address()}` removes" in said
        assert printed.splitlines()[1].split()[-2:] == ["0", "0"]
        for name in ("A", "only"):
            _, printed, said = lowtide("check", name, *gateway)
            assert printed.splitlines()[-1].split()[:4] == [name, "future", "carbon_intensity", "2042-03-22"]
            assert "gap " not in printed
            assert "dated in the future: 1" in said

        for name in ("A", "only"):
            deleted = client.delete(name, start=day(20))
            assert (deleted.observations, deleted.forecasts) == (1, 0)
        assert client.grids()["future_count"].tolist() == [0]
        assert len(values(client)) == 11 * 24


def test_a_stale_grid_is_ranked_only_if_it_is_named(clock):
    clock.set(day(70, 0.1).timestamp())
    with hosted(db="store.db", http_port=0, model="ewma") as cluster:
        client = cluster.client
        client.push(pd.concat([plain(10, "A old", level=50), plain(10, "B", start=day(60))]))
        job = {"duration": 1, "within": 9}
        for answer in (client.schedule(**job), client.create_job(**job).schedule):
            assert (answer.plan.grid, answer.run_now.grid) == ("B", "B")
            assert "stale: its data is 60 days old" in str(answer.errors["A old"])
        assert client.schedule(["B", "A old"], **job).plan.grid == "A old"
        assert client.schedule(start=day(9), **job).plan.grid == "A old", "it was fresh then"
        best = requests.get(f"{cluster.url}/emissions/bylocations/best?location=A old&location=B")
        assert [row["location"] for row in best.json()] == ["B"]
        assert best.headers["Lowtide-Stale-Locations"] == "A%20old"


def test_a_waiting_job_leaves_a_grid_that_goes_stale(clock):
    clock.set(day(10, 0.1).timestamp())
    with hosted(db="store.db", model="ewma", refresh={"enabled": True, "stale_after": "5h"}) as cluster:
        client = cluster.client
        client.push(pd.concat([plain(10, "A", level=50), plain(10, "B")]))
        job = client.create_job(duration=1, within=9, start=day(11))
        assert job.schedule.plan.grid == "A"
        clock.advance(6)
        client.push(plain(10.25, "B"))
        eventually(lambda: client.job(job.id).schedule.plan.grid == "B")
        assert "stale" in str(client.job(job.id).schedule.errors["A"])


def test_a_new_id_that_differs_only_in_case_names_the_other(cluster):
    assert not cluster.client.push(plain(1, "DE")).notes
    assert "'de' is a new grid beside 'DE'" in cluster.client.push(plain(1, "de")).notes[0]
    assert "'De' is now a grid beside 'DE'" in cluster.client.rename("de", "De")[0]


def test_a_suggested_command_holds_no_password():
    given = Connection(db="postgresql://me:secret@db.example/lowtide?password=secret&sslmode=require")
    assert given.as_options() == ["--db", "postgresql://me@db.example/lowtide?sslmode=require"]
    assert Connection(db="my store.db").as_options() == ["--db", "my store.db"]


def test_finer_values_are_averaged_however_they_arrive(cluster):
    client = cluster.client
    client.push(rows(day(0), "h", 100, 200))
    quarters = rows(day(0, 1), "15min", 10, 20, 30, 40, 1, 2, 3, 6)
    stored = client.push(quarters[:4])
    assert (stored, stored.notes) == ((0, 1), ("A is stored at 1 h, so each step is the mean of its finer values",))
    for number in (4, 5, 7, 6):
        client.push(quarters[number : number + 1])
    assert values(client) == [100, 25, 3]
    for again in (quarters, quarters[4:5], quarters[6:7], quarters[3:6]):
        assert client.push(again) == (0, 0)
    assert client.push(rows(day(0, 1.5), "h", 70)) == (0, 1)
    assert values(client) == [100, 35, 3]
    with pytest.raises(InvalidInputError, match="negative"):
        client.push(rows(day(0, 1), "15min", -1, 500))

    # Neither whole steps nor a deletion leave finer values behind.
    client.push(rows(day(0), "h", 100, 200))
    client.delete("A", start=day(0, 2))
    client.push(rows(day(0, 1), "h", 9))
    client.push(rows(day(0, 2.5), "h", 8))
    assert values(client) == [100, 9, 8]


def test_finer_generation_is_averaged_before_its_intensity_is_computed():
    with hosted(db="store.db", grids={"A": {"factors": {"gas": 400, "wind": 0}}}) as cluster:
        cluster.client.push(plain(1)[["grid", "time"]].assign(gas=50.0, wind=50.0)[:2])
        halves = plain(1, step="30min")[["grid", "time"]][4:6]
        cluster.client.push(halves.assign(gas=[0.0, 100.0], wind=[100.0, 200.0]))
        assert cluster.client.history("A").iloc[2][["carbon_intensity", "gas", "wind"]].tolist() == [100, 50, 150]


def test_a_coarser_value_covers_its_steps_up_to_the_present(cluster, clock):
    clock.set(day(0, 2.3).timestamp())
    cluster.client.push(rows(day(0), "15min", 1, 2, 3, 4))
    stored = cluster.client.push(rows(day(0, 1), "h", 7, 8))
    assert "each value covers its 1 h" in stored.notes[0]
    assert values(cluster.client) == [1, 2, 3, 4, 7, 7, 7, 7, 8, 8]
    assert cluster.client.push(rows(day(0, 1), "h", 7, 8)) == (0, 0)


@pytest.mark.parametrize(("step", "apart", "count"), [("1h", "24h", 3), ("5min", "1h", 2)])
def test_evenly_spaced_corrections_are_not_spread_over_stored_values(cluster, step, apart, count):
    client = cluster.client
    client.push(plain(4, step=step))
    before = values(client)
    corrections = rows(day(0), apart, 310, 320, 305)[:count]
    generation = corrections.rename(columns={"carbon_intensity": "gas"})
    for table, stated in ((corrections, None), (generation, None), (corrections, apart)):
        with pytest.raises(InvalidInputError, match=rf"would overwrite .* give the step \(--step {step}\)"):
            client.push(table, step=stated)
    assert values(client) == before
    assert client.push(corrections, step=step) == (0, count)
    later = generation.assign(time=generation["time"] + pd.Timedelta(days=4))
    assert client.push(later).added
    assert client.push(later) == (0, 0)


def test_a_provider_that_turns_coarser_fills_only_the_empty_steps(clock, monkeypatch):
    [series] = series_from_table(rows(day(0), "30min", 1, 2, 3).assign(grid="GB"), None)
    clock.set(day(0, 4).timestamp())
    monkeypatch.setattr(Neso, "observations", lambda *_: series)
    monkeypatch.setattr(Neso, "forecasts", lambda *_: [])
    with hosted(db="store.db", offline=False, refresh={"weather": False}) as cluster:
        cluster.client.fetch("GB")
        series = replace(series, step=3600, values=series.values + 6)
        assert cluster.client.fetch("GB", at_once=True)["error"][0] is None
        assert values(cluster.client, "GB") == [1, 2, 3, 8, 9, 9]


def test_a_stated_step_is_heeded_for_a_lone_row(cluster):
    client = cluster.client
    client.push(rows(day(0), "h", 1, 2))
    client.push(rows(day(0, 1), "15min", 300, 320, 340, 360))
    client.push(rows(day(0, 1), "h", 100), step="1h")
    assert values(client) == [1, 100]
    client.push(rows(day(0, 2), "h", 7), step="2h")
    assert values(client) == [1, 100, 7, 7]
    with pytest.raises(InvalidInputError, match="do not line up"):
        client.push(rows(day(0, 1.5), "h", 100), step="1h")


@pytest.mark.parametrize("at_once", [8, 1])
def test_suspect_finer_values_are_left_out_of_the_mean(cluster, at_once):
    client = cluster.client
    client.push(plain(10))
    quarters = plain(1, step="15min", start=day(10))[:8]
    quarters.loc[::4, "carbon_intensity"] = 0
    notes = [note for n in range(0, 8, at_once) for note in client.push(quarters[n : n + at_once]).notes]
    assert any("the intensity drops to zero" in note and "left out" in note for note in notes)
    sound = quarters["carbon_intensity"].to_numpy().reshape(2, 4)[:, 1:]
    assert values(client)[-2:] == pytest.approx(sound.mean(1))
    assert client.push(quarters) == (0, 0)

    client.push(rows(day(10, 2), "15min", *[99_999] * 4))
    assert client.history("A").iloc[-1][["carbon_intensity", "suspect"]].tolist() == [99_999, True]


def test_a_suspect_finer_amount_of_a_source_is_left_out_of_its_mean(cluster):
    quarters = plain(11, step="15min").rename(columns={"carbon_intensity": "gas"})
    quarters["wind"] = quarters["gas"].to_numpy()[::-1]
    cluster.client.push(quarters[:960:4])
    quarters.loc[1001, "gas"] *= 1000
    assert "gas" in cluster.client.push(quarters[960:]).notes[1]
    assert cluster.client.history("A")["gas"].max() < 1000
