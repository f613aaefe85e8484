import tracemalloc

import dense
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse.csgraph import connected_components

import snowstan
from snowstan import physics
from snowstan.model.correlation import Correlation
from snowstan.model.smoother import Smoother
from snowstan.physics.geometry import (
    distance_km,
    group_points,
    spread_out,
    unit_vectors,
    widest_pair,
)


@pytest.mark.parametrize("seed", range(5))
def test_herron_langway_solves_its_differential_equation(seed):
    rng = np.random.default_rng(seed)
    kelvin, smb, surface = rng.uniform(218, 255), rng.uniform(0.03, 0.8), rng.uniform(280, 620)

    def rate(_, rho):
        first = 11 * np.exp(-10160 / (8.314 * kelvin))
        second = 575 * np.exp(-21400 / (8.314 * kelvin)) / np.sqrt(smb)
        return np.where(rho < 0.55, first, second) * rho * (0.917 - rho)

    depth = np.linspace(0, 150, 31)
    expected = solve_ivp(rate, (0, 150), [surface / 1000], t_eval=depth, rtol=1e-9, atol=1e-12).y[0]
    found = snowstan.herron_langway(depth, kelvin - 273.15, smb, surface)
    np.testing.assert_allclose(found, 1000 * expected, atol=0.01)


def test_curves_pass_through_the_critical_densities():
    rng = np.random.default_rng(0)
    state = dense.M @ physics.herron_langway_gamma(1 / 240) + rng.normal(0, 0.1, (50, 12))
    curves, found = physics.Curves.of(state, 0.2), physics.site_parameters(state, 240, 0.2)
    at_change = 1000 * physics.density_from(curves.logit(found["critical_depth"]))
    np.testing.assert_allclose(at_change, found["critical_density"])
    np.testing.assert_allclose(found["A"] * np.exp(-found["E"] / (8.314 * 240)), found["k"])


def test_distance_is_the_haversine_formulas():
    lat, lon = np.random.default_rng(1).uniform([-90, -180], [90, 180], (30, 2)).T
    phi, lam = np.radians([lat, lon])
    h = np.sin((phi[:, None] - phi) / 2) ** 2
    h += np.outer(np.cos(phi), np.cos(phi)) * np.sin((lam[:, None] - lam) / 2) ** 2
    np.testing.assert_allclose(distance_km(lat, lon, lat, lon), 2 * 6371 * np.arcsin(np.sqrt(h)))


def test_the_pole_and_the_dateline_are_one_place_each():
    assert list(group_points([-90, -80, -90, -80, -80], [0, 180, 77, -180, 179.99])) == [
        0,
        1,
        0,
        1,
        2,
    ]
    assert list(group_points([-80, -80.01, -80.02, -81], [0] * 4, within_km=2)) == [0, 0, 0, 1]


@pytest.mark.parametrize("within_km", [0, 0.1, 5, 40, 30_000])
def test_groups_are_the_components_of_the_dense_graph(within_km):
    rng = np.random.default_rng(3)
    camps = rng.uniform([70, -45], [74, -35], (40, 2))[rng.integers(40, size=400)]
    lat, lon = (camps + rng.normal(size=(400, 2)) * rng.choice([0, 1e-3, 0.05], (400, 1))).T
    near = distance_km(lat, lon, lat, lon) <= within_km
    expected = connected_components(near, directed=False)[1]
    np.testing.assert_array_equal(group_points(lat, lon, within_km), expected)


def test_grouping_needs_no_matrix_of_distances():
    lat, lon = np.random.default_rng(3).uniform([65, -50], [80, -30], (20_000, 2)).T
    tracemalloc.start()
    group_points(lat, lon, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(lat)


def test_correlation_has_its_nugget_off_the_diagonal():
    found = Correlation()(np.array([[0, 100.0], [100, 0]]), 200, 0.25)
    np.testing.assert_allclose(found, [[1, 0.75 * np.exp(-0.5)], [0.75 * np.exp(-0.5), 1]])


@pytest.mark.parametrize(("degree", "knots"), [(2, 1), (2, 2), (2, 3), (3, 0), (3, 2)])
def test_basis_spans_the_splines_that_vanish_at_the_surface(degree, knots):
    depth = np.sort(np.random.default_rng(2).exponential(20, 300))
    smoother = Smoother.for_depths(depth, degree, knots)
    interior = np.quantile(depth, np.arange(1, knots + 1) / (knots + 1))
    powers = [depth**p for p in range(1, degree + 1)]
    powers += [np.maximum(depth - knot, 0) ** degree for knot in interior]
    basis = smoother.basis(depth)
    assert np.linalg.matrix_rank(basis) == len(powers) == smoother.size
    for column in powers:
        assert np.linalg.lstsq(basis, column / column.max(), rcond=None)[1] < 1e-18
    assert not smoother.basis(0).any()
    np.testing.assert_array_equal(smoother.basis(5 * depth[-1]), basis[-1])


@pytest.mark.parametrize("depth", [[0.0] * 5, [3.0] * 9, [0, 0, 0, 0, 0, 2.0]])
def test_coincident_depths_still_give_a_basis(depth):
    assert np.isfinite(Smoother.for_depths(depth, 2, 2).basis([0, 1, 9])).all()


def test_the_widest_pair_and_the_spread_out_places_agree_with_all_distances():
    places = unit_vectors(*np.random.default_rng(4).uniform([-89, 0], [-60, 360], (300, 2)).T)
    chord = np.linalg.norm(places[:, None] - places, axis=2)
    assert np.linalg.norm(np.subtract(*widest_pair(places))) == pytest.approx(chord.max())
    kept = spread_out(places, 0.1)
    assert chord[kept].min(axis=0).max() <= 0.1
    assert chord[np.ix_(kept, kept)][np.triu_indices(len(kept), 1)].min() > 0.1
