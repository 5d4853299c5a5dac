import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide.data.factors import fuel_factors, typical_intensity
from lowtide.data.flow_tracing import Balance, trace
from lowtide.data.mix import FUELS, entsoe_fuel
from lowtide.data.times import HOUR
from lowtide.data.zones import all_zones
from lowtide_gateway.fetching.providers.entsoe_borders import neighbours_of

NAN = np.nan


def balance(generation, intensity, steps=1, is_metered=True, **imports):
    def row(values):
        return np.broadcast_to(np.array(values, float), steps).copy()

    return Balance(row(generation), row(intensity), {name: row(flow) for name, flow in imports.items()}, is_metered)


def traced(known=None, typical=None, **balances):
    return trace(balances, known or {}, (typical or {}).get, HOUR)


def random_network(seed, count, steps=30):
    """Flows that both sides agree on, and what each grid uses."""
    random = np.random.default_rng(seed)
    flows = np.triu(random.normal(0, 100, (steps, count, count)) * (random.random((count, count)) < 0.6), 1)
    flows = flows - flows.transpose(0, 2, 1)  # [step, importer, exporter]
    generation = np.maximum(0, -flows.sum(2)) + random.exponential(50, (steps, count)) * (random.random(count) < 0.8)
    balances = {
        str(n): Balance(
            generation[:, n], random.uniform(0, 1000, steps), {str(m): flows[:, n, m] for m in range(count) if m != n}
        )
        for n in range(count)
    }
    return balances, generation + flows.sum(2)


@given(st.integers(0, 10**6), st.integers(2, 9))
def test_emissions_are_conserved_and_no_grid_lies_outside_the_range_of_the_plants(seed, count):
    balances, used = random_network(seed, count)
    intensities = np.array([own.intensity for own in traced(**balances).values()]).T
    emitted = sum(own.generation * own.intensity for own in balances.values())
    np.testing.assert_allclose(np.where(used > 1e-9, used * intensities, 0).sum(1), emitted, rtol=1e-5, atol=1e-3)
    highest = np.max([own.intensity for own in balances.values()], axis=0)
    assert not (intensities > highest[:, None] * 1.00001).any()


@given(st.integers(0, 10**6), st.integers(25, 200))
def test_no_step_depends_on_a_later_one(seed, cut):
    balances, _ = random_network(seed, 4, steps=220)
    random = np.random.default_rng(seed)
    for own in balances.values():
        for flow in own.imports.values():
            flow[random.random(220) < 0.3] = NAN
    whole = traced(**balances)
    for grid, early in traced(**{grid: own.cut(slice(cut)) for grid, own in balances.items()}).items():
        np.testing.assert_allclose(early.intensity, whole[grid].intensity[:cut], rtol=1e-5)


def test_a_loop_and_a_grid_without_plants_are_traced():
    result = traced(
        A=balance(100, 900, C=100, B=-150), B=balance(100, 0, A=150, C=-150), C=balance(0, NAN, B=150, A=-100)
    )
    # 200 A = 90,000 + 100 C, and 250 B = 150 A, and C = B.
    assert [own.intensity[0] for own in result.values()] == pytest.approx([4500 / 7, 2700 / 7, 2700 / 7])
    assert [own.notes() for own in result.values()] == [[], [], []]


def test_a_loop_that_nothing_feeds_is_a_gap():
    result = traced(A=balance(0, NAN, C=5, B=-5), B=balance(0, NAN, A=5, C=-5), C=balance(0, NAN, B=5, A=-5))
    assert np.isnan([own.intensity for own in result.values()]).all()


def test_a_neighbour_counts_by_its_hours_then_by_its_last_week_then_by_its_typical_value_and_else_not_at_all():
    hours = np.array([NAN] * 25 + [200, 400] + [NAN] * 173)
    result = traced({"B": hours}, {"B": 500}, A=balance(100, 100, 200, B=100, X=50), D=balance(100, 0, 200, A=100))
    assert result["A"].intensity[[24, 25, 27, 199]] == pytest.approx([300, 150, 200, 300])
    assert result["D"].typical_share[[25, 27]] == pytest.approx([0, 0.25]), "it is followed through other grids"
    share, left_out = result["A"].notes(slice(25, 29))
    assert share.startswith("25% of the electricity")
    assert left_out.startswith("imports from X are left out in 4 of 4 steps")


def test_a_neighbour_that_reports_late_costs_nobody_else_a_step_and_makes_none():
    result = traced(None, {"B": 900}, A=balance(100, 100, 2, B=100), B=balance([200, NAN], [300, NAN], 2, A=-100))
    np.testing.assert_allclose([own.intensity for own in result.values()], [[200, 200], [300, NAN]])


def test_two_reports_of_a_flow_are_averaged_and_one_stands_in_for_the_other():
    a, b = balance(100, 0, 4, B=[100, 50, NAN, 102]), balance(900, 400, 4, A=[-100, -150, -100, -98])
    result = traced(A=a, B=b)
    assert result["A"].intensity == pytest.approx([200] * 4)
    assert result["A"].notes() == [
        "the two sides report different flows with B in 1 of 4 steps, so the mean of both is used"
    ]
    shared = traced(A=balance(100, 0, is_metered=False, B=100), B=balance(900, 400, is_metered=False, A=-700))["A"]
    assert (shared.intensity, shared.notes()) == (pytest.approx([200]), [])


def test_a_missing_flow_is_last_weeks_import_unless_too_much_would_rest_on_it():
    flows = [20, -20] * 24 + [NAN]
    small, large = (traced({"B": np.full(49, 550.0)}, A=balance(own, 0, 49, B=flows))["A"] for own in (100, 10))
    assert small.intensity[-1] == pytest.approx(50)
    assert small.notes() == [
        "flows with B are missing in 1 of 49 steps, and count as their mean import over the week before"
    ]
    assert (np.isnan(large.intensity).tolist(), large.notes()[1][:22]) == (
        [False] * 48 + [True],
        "1 of 49 steps are gaps",
    )


def test_after_a_silent_week_one_border_is_closed_but_all_of_them_are_a_gap():
    silent = [10] * 24 + [NAN] * 200
    one, every = (traced(None, {"B": 500, "C": 0}, A=balance(100, 100, 224, B=silent, C=c))["A"] for c in (0, silent))
    assert (one.intensity[-1], np.isnan(every.intensity[-1])) == (pytest.approx(100), True)
    assert one.notes()[-1].startswith("flows with B count as none in 32 of 224 steps")


def test_finer_fuels_have_their_own_factors_and_zones_theirs():
    names = ["Fossil Brown coal/Lignite", "Fossil Peat", "Fossil Coal-derived gas", "Fossil Oil shale", "Waste"]
    assert list(map(entsoe_fuel, names)) == ["lignite", "peat", "coal_gas", "oil_shale", "waste"]
    germany = fuel_factors("DE", "direct", "zone", {})
    assert germany["lignite"] > germany["coal"] > germany["gas"] > germany["biomass"] == 0
    assert fuel_factors("SE-SE3", "lifecycle", "zone", {})["other"] < 300 < germany["other"]
    assert fuel_factors("DE", "direct", "worldwide", {})["lignite"] == 760
    assert fuel_factors("DE", "direct", "zone", {"coal": 1})["lignite"] == 1


def test_every_zone_and_every_neighbour_has_factors_and_a_typical_value():
    ids = {zone.id for zone in all_zones()}
    for zone in ids.union(*map(neighbours_of, ids)):
        direct, lifecycle = (fuel_factors(zone, scope, "zone", {}) for scope in ("direct", "lifecycle"))
        assert all(direct[fuel] < lifecycle[fuel] for fuel in FUELS), zone
        assert 0 <= typical_intensity(zone, "direct") < typical_intensity(zone, "lifecycle") < 1100, zone
    assert typical_intensity("office", "direct") is None
