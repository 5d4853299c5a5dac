"""What a gateway keeps may change the cost of an answer, and never the answer."""

import numpy as np
import pandas as pd
import pytest

from lowtide import Client
from lowtide.data.frames import series_from_table
from lowtide_conformal.store import tables as conformal_tables
from lowtide_gateway.forecasting.pipeline import flow
from lowtide_gateway.store import artefacts
from lowtide_imputation.mini.model import MiniImputer
from lowtide_statistical.models.ewma import Ewma
from lowtide_statistical.models.linear import Linear
from tests.support.hosting import eventually, hosted
from tests.support.stores import contents
from tests.support.tables import day, finer, plain, windy, with_gaps

TOKENS = {"read_tokens": ["reader"], "write_tokens": ["writer"]}


def assert_close(served, stateless, share=1e-4):
    """Within a share of the level, in the forecast and both bounds."""
    assert served.table["time"].equals(stateless.table["time"])
    columns, level = ["forecast", "lower", "upper"], stateless.table["forecast"].mean()
    np.testing.assert_allclose(served.table[columns], stateless.table[columns], rtol=0, atol=share * level)
    assert served.details["calibrated"].equals(stateless.details["calibrated"])


def once_refitted(forecast):
    def without_a_previous_fit():
        result = forecast()
        return "previous fit" not in " ".join(result.details["notes"][0]) and result

    return eventually(without_a_previous_fit)


def as_stateless(client, table, weather=None, **options):
    served = once_refitted(lambda: client.forecast(table, weather, **options))
    assert_close(served, client.forecast(table, weather, stateless=True, **options))


class World:
    """A stored grid and a caller's id, with our own account of the data that each stands for."""

    def __init__(self, cluster, url, seed, days, step):
        self.owner, self.url, self.rng = cluster.client, url, np.random.default_rng(seed)
        self.reader = Client(cluster.address(), token="reader")
        self.days, self.step, self.per_hour = days, step, pd.Timedelta("1h") // pd.Timedelta(step)
        table, self.weather = windy(days + 12, seed=seed)
        self.table = finer(table, step)
        self.table = with_gaps(self.table, *((at, at + 7) for at in self.rng.integers(1, len(self.table), 6)))
        self.known = days * 24 * self.per_hour
        self.runs = self.weather["issue_time"] >= day(days - 1)
        self.owner.push(self.table[: self.known])
        self.owner.push_covariates(self.weather[self.runs])

    def new_steps(self):
        first, self.known = self.known, self.known + self.rng.integers(2, 60 * self.per_hour)
        self.owner.push(self.table[first - 12 : self.known])

    def recent_revision(self):
        self.revise(self.known - self.rng.integers(12, 72 * self.per_hour), self.known, self.rng.uniform(0.9, 1.1))

    def old_revision(self):
        first = self.rng.integers(0, self.known - 12)
        self.revise(first, first + 12, self.rng.uniform(0.5, 1.5))

    def corrected_unit(self):
        self.revise(0, self.known, self.rng.choice([0.4536, 2.2046]))

    def revised_mix(self):
        self.revise(self.known // 2, self.known, 1.5, "wind")

    def late_values(self):
        self.table["carbon_intensity"] = self.table["carbon_intensity"].interpolate(limit=3)
        self.owner.push(self.table[: self.known])

    def imported_weather(self):
        self.runs |= self.weather["issue_time"] >= day(int(self.rng.integers(0, self.days // 2)))
        self.owner.push_covariates(self.weather[self.runs])

    def reused_id(self):
        for _ in range(2):
            seed, days = self.rng.integers(100, 10_000), self.rng.integers(9, 14)
            other = plain(days, seed=seed, step=self.step, level=self.rng.uniform(100, 600))
            as_stateless(self.owner, other[: len(other) - self.rng.integers(24 * self.per_hour)], horizon=24)

    def sliding_window(self):
        table, steps = self.table.assign(grid="sliding"), 24 * self.per_hour
        for first in (0, self.rng.integers(1, 3 * steps)):
            served = self.owner.forecast(table[first : first + 9 * steps], horizon=24)
        assert_close(served, self.owner.forecast(table[: first + 9 * steps], horizon=24, stateless=True), share=1e-3)

    def other_options(self):
        self.owner.forecast("A", issue_time=self.now, imputer="linear", horizon=int(self.rng.integers(1, 200)))

    def read_only_call(self):
        before = contents(self.url)
        self.reader.forecast("A", issue_time=self.now, imputer="cubic-spline", horizon=168)
        assert contents(self.url) == before

    def revise(self, first, stop, factor, column="carbon_intensity"):
        self.table.loc[first : stop - 1, column] *= np.float32(factor)
        self.owner.push(self.table[first:stop])

    @property
    def now(self):
        return self.table["time"][self.known]

    def check(self):
        options = {"issue_time": self.now + pd.Timedelta(minutes=int(self.rng.choice([0, 0, 20, 200]))), "horizon": 48}
        stateless = self.owner.forecast(self.table[: self.known], self.weather[self.runs], stateless=True, **options)
        for client in (self.owner, self.reader):
            assert_close(once_refitted(lambda c=client: c.forecast("A", **options)), stateless, share=1e-3)


@pytest.mark.parametrize(("days", "step"), [(47, "1h"), (10, "5min")])
def test_after_any_pushes_revisions_imports_and_calls_the_served_answer_is_the_stateless_one(db_url, days, step):
    seed = int("postgresql" in db_url)
    with hosted({"token": "writer"}, db=db_url, security=TOKENS) as cluster:
        world = World(cluster, db_url, seed, days, step)
        events = [world.new_steps] * 4 + [world.recent_revision, world.old_revision, world.corrected_unit]
        events += [world.revised_mix, world.late_values, world.imported_weather]
        events += [world.reused_id, world.sliding_window, world.other_options, world.read_only_call]
        world.check()
        for event in world.rng.permutation(events):
            event()
            world.check()


def test_another_series_or_a_corrected_unit_under_the_same_id_is_answered_afresh(cluster):
    table = windy(20)[0]
    for sent in (
        table,
        windy(20, seed=1)[0],
        table.assign(carbon_intensity=table["carbon_intensity"] * 2.2046),
        table[48:],  # Corrected, and shorter: the days before it are still in the wrong unit.
        with_gaps(table[48:], (0, 72)),  # What a caller blanks out is not put back.
    ):
        as_stateless(cluster.client, sent, model="linear", horizon=24)


def test_imported_past_weather_counts_at_once(cluster):
    (table, weather), client = windy(40), cluster.client
    options = {"model": "linear", "issue_time": day(40), "intervals": "none"}
    client.push(table)
    client.push_covariates(weather[weather["issue_time"] >= day(39)])
    assert "covariates not used" in client.forecast("A", **options).details["notes"][0][0]
    client.push_covariates(weather)
    served = client.forecast("A", **options)
    assert served.details["notes"][0] == []
    assert served.table.equals(client.forecast(table, weather, stateless=True, **options).table)


def test_hindcasts_are_made_once_for_all_hours_and_survive_a_restart(db_url, calls):
    table, forecasts = plain(101, step="5min"), calls(Ewma, "forecast")

    def cost(cluster, until, late="0h"):
        forecasts.clear()
        cluster.client.forecast(table[table["time"] < until], model="ewma", issue_time=until + pd.Timedelta(late))
        return len(forecasts)

    with hosted(db=db_url) as cluster:
        assert cost(cluster, day(99)) == 75 + 1
        assert [cost(cluster, day(99, hour)) for hour in (1 + 55 / 60, 13, 23.5)] == [1, 1, 1]
        assert cost(cluster, day(99, 23.5), late="5h") == 1
    with hosted(db=db_url) as cluster:
        assert cost(cluster, day(100, 1)) == 1 + 1
        as_stateless(cluster.client, table[table["time"] < day(100, 1)], model="ewma")


def test_new_hours_and_revisions_of_the_last_days_keep_the_fits_and_older_hindcasts(cluster, calls):
    table, fits, forecasts = plain(140), calls(Linear, "fit"), calls(Ewma, "forecast")
    cluster.client.push(table[:-5])
    for model in ("linear", "ewma"):
        cluster.client.forecast("A", model=model, issue_time=day(139, 19))
    fits.clear()
    forecasts.clear()
    cluster.client.push(table[-60:].assign(carbon_intensity=lambda rows: rows["carbon_intensity"] * 1.05))
    for model in ("linear", "ewma"):
        cluster.client.forecast("A", model=model, issue_time=day(139, 23))
    assert (len(fits), [past.end for past in forecasts]) == (0, [day(138).timestamp(), day(139, 23).timestamp()])


def test_a_fit_is_stored_and_the_next_one_is_made_in_the_background(db_url, calls):
    table, fits = plain(260), calls(Linear, "fit")

    def forecast(cluster, days):
        return cluster.client.forecast(table[: days * 24], model="linear", intervals="none")

    for _ in range(2):
        with hosted(db=db_url) as cluster:
            forecast(cluster, 200)
    assert len(fits) == 1
    with hosted(db=db_url) as cluster:
        meanwhile = forecast(cluster, 232)
        assert meanwhile.details["notes"][0] == ["linear answered from its previous fit while the next is being made"]
        assert not meanwhile.table.equals(once_refitted(lambda: forecast(cluster, 232)).table)
    assert [fit.end - fits[0].end for fit in fits] == [0, 32 * 86400]


def test_a_fit_that_ended_just_after_a_caller_looked_for_it_is_not_made_again(client, calls, monkeypatch):
    table, fits, find = plain(60), calls(Linear, "fit"), artefacts.find
    first = client.forecast(table, model="linear", intervals="none")
    looked = set()

    def too_early(connection, key):
        return find(connection, key) if key in looked else looked.add(key)

    monkeypatch.setattr(artefacts, "find", too_early)
    assert_close(first, client.forecast(table, model="linear", intervals="none"))
    assert len(fits) == 1


def test_a_new_version_of_the_imputer_has_the_hindcasts_with_gaps_made_again(calls, monkeypatch):
    table, forecasts = with_gaps(plain(20), (390, 400)), calls(Ewma, "forecast")
    with hosted(db="store.db") as cluster:
        cluster.client.forecast(table, model="ewma")
    forecasts.clear()
    opened = MiniImputer.__init__

    def retrained(self, checkpoint):
        opened(self, checkpoint)
        self.spec = type(self.spec)(version="retrained")

    monkeypatch.setattr(MiniImputer, "__init__", retrained)
    with hosted(db="store.db") as cluster:
        cluster.client.forecast(table, model="ewma")
    assert sorted(past.end for past in forecasts) == [day(number).timestamp() for number in (17, 18, 19, 20)]


def test_a_model_that_reads_gaps_needs_no_imputer(client, monkeypatch):
    table, filled, fill_each = with_gaps(plain(20), (380, 410)), [], MiniImputer.fill_each

    def counted(self, batch, step):
        filled.extend(batch)
        return fill_each(self, batch, step)

    monkeypatch.setattr(MiniImputer, "fill_each", counted)
    unfilled = client.forecast(table, model="lowtide-mini", stateless=True)
    assert (filled, unfilled.details["imputed_count"][0]) == ([], 30)
    named = client.forecast(table, model="lowtide-mini", imputer="lowtide-mini", stateless=True)
    assert [len(gaps) for _, gaps in filled] == [30]  # For the forecast, and not for its replays.
    assert_close(unfilled, named, share=1e-6)


def test_a_caller_who_sends_30_days_gains_the_longer_record_of_that_series(cluster, calls):
    (table, weather), forecasts = windy(52), calls(Ewma, "forecast")
    for first in (0, 20, 21):
        forecasts.clear()
        runs = weather[weather["issue_time"].between(day(first), day(first + 30))]
        served = cluster.client.forecast(table[first * 24 : (first + 30) * 24], runs)
    assert len(forecasts) == 2
    assert "linear" in served.details["weights"][0]
    assert served.details["notes"][0][-1].startswith("the history before 2023-01-23T00:00:00Z is what earlier calls")
    served = once_refitted(lambda: cluster.client.forecast(table[21 * 24 : 51 * 24], runs))
    assert_close(served, cluster.client.forecast(table[: 51 * 24], weather, stateless=True))


def test_what_a_caller_cuts_off_or_corrects_does_not_come_back(cluster):
    (table, weather), options = windy(32), {"model": "linear", "horizon": 24}
    in_pounds = table["carbon_intensity"].mask(table["time"] < day(15), table["carbon_intensity"] * 2.2046)
    cluster.client.forecast(table.assign(carbon_intensity=in_pounds)[: 30 * 24], **options)
    as_stateless(cluster.client, table[15 * 24 : 31 * 24], **options)

    cluster.client.forecast(table[: 20 * 24], weather.assign(wind_speed=weather["wind_speed"] * 3.6), **options)
    corrected = weather[weather["issue_time"] >= day(10)]
    served = once_refitted(lambda: cluster.client.forecast(table[10 * 24 : 30 * 24], corrected, **options))
    assert_close(served, cluster.client.forecast(table[: 30 * 24], corrected, stateless=True, **options))


def test_a_shared_day_of_zeros_does_not_make_two_series_one(cluster):
    first, second = plain(20, level=700), plain(39, seed=1, level=100)[19 * 24 :].copy()
    for table in (first, second):
        table.loc[table["time"].between(day(19), day(19, 23)), "carbon_intensity"] = 0
    cluster.client.forecast(first, model="ewma")
    as_stateless(cluster.client, second, model="ewma")


def test_hindcasts_that_a_service_fails_to_make_are_noted_and_made_next_time(cluster, monkeypatch):
    forecast = Ewma.forecast

    def failing_once(self, past, steps):
        if past.end == day(10).timestamp():
            raise MemoryError
        return forecast(self, past, steps)

    with monkeypatch.context() as patch:
        patch.setattr(Ewma, "forecast", failing_once)
        notes = cluster.client.forecast(plain(), model="ewma").details["notes"][0]
    assert notes == ["ewma is judged without 1 of its replays: out of memory"]
    as_stateless(cluster.client, plain(), model="ewma")


@pytest.mark.parametrize("overlap", [0, 5, 200])
def test_a_later_series_gains_nothing_from_another_that_came_before(cluster, overlap):
    cluster.client.forecast(plain(30, seed=1), model="ewma")
    as_stateless(cluster.client, plain(60)[720 - overlap :], model="ewma")


def test_a_hindcast_that_another_caller_replaces_meanwhile_is_made_again(cluster, monkeypatch):
    cluster.client.forecast(plain(), model="ewma")
    database, impute = cluster.servers["conformal"]._service.database, flow.impute_before

    async def after_a_rival(*arguments):
        rival = conformal_tables.hindcasts.update().values(fingerprint=1, intensities=bytes(4 * 144))
        await database.write(lambda connection: connection.execute(rival))
        return await impute(*arguments)

    monkeypatch.setattr(flow, "impute_before", after_a_rival)
    as_stateless(cluster.client, plain(), model="ewma")


def test_the_order_of_the_sources_in_a_message_changes_nothing(client):
    [series] = series_from_table(windy(9)[0], None)
    answers = []
    for sources in (list(series.mix), list(series.mix)[::-1]):
        series.mix.update({source: series.mix.pop(source) for source in sources})
        answers.append(client.forecast([series], model="xgboost", intervals="none", stateless=True).table)
    assert answers[0].equals(answers[1])
