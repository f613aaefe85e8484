import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import snowstan
from snowstan.climate import interpolation_error, points
from snowstan.climate.interpolation_error import InterpolationError
from snowstan.physics.geometry import unit_vectors
from snowstan.physics.polar import convex_hull, distance_outside, polar_crs, to_xy

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def rough_climate(rng, count, local):
    """Simulated: two exponential fields with a correlation of 0.6, and a part that is local."""
    table = pd.DataFrame({"lat": rng.uniform(70, 78, count), "lon": rng.uniform(-50, -30, count)})
    place = 6371 * unit_vectors(table["lat"], table["lon"])
    root = np.linalg.cholesky(np.exp(-cdist(place, place) / 1500) + local * np.eye(count))
    first, second = (root @ rng.normal(size=(count, 2))).T
    smb = 0.2 * np.exp(0.3 * (0.6 * first + 0.8 * second))
    return table.assign(temperature_c=-30 + 4 * first, smb_m_we=smb)


def errors(cores, places):
    found = snowstan.climate_from_cores(snowstan.Cores(cores, None)).at(
        places["lat"], places["lon"]
    )
    return {
        "temperature_c": found["temperature_c"] - places["temperature_c"].to_numpy(),
        "smb_m_we": np.log(found["smb_m_we"] / places["smb_m_we"].to_numpy()),
    }


@pytest.mark.parametrize(("count", "local"), [(8, 0), (30, 0), (30, 0.3)])
def test_the_sd_covers_the_errors_of_the_interpolation(count, local):
    rng, inside, correlations = np.random.default_rng(1), [], []
    for _ in range(40):
        table = rough_climate(rng, count + 20, local)
        error, places = InterpolationError(table[:count]), table[count:]
        for name, values in errors(table[:count], places).items():
            inside += list((values.abs() < 1.645 * error.sd(name, places))[values.notna()])
        correlations.append(error.correlation(places)[0])
    assert 0.86 < np.mean(inside) < 0.94
    assert np.mean(correlations) == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize("most", [12, 11], ids=["from all", "from the nearest"])
def test_the_covariance_is_that_of_the_interpolations_own_weights(most, monkeypatch):
    for module in points, interpolation_error:
        monkeypatch.setattr(module, "MOST_FOR_ONE_SYSTEM", most)
        monkeypatch.setattr(module, "NEAREST", 5)
    monkeypatch.setattr(interpolation_error, "_VALUES_AT_ONCE", 50)
    table = rough_climate(np.random.default_rng(2), 17, 0.3)
    cores, places, error = table[:12], table[12:], InterpolationError(table[:12])
    plain = places.assign(temperature_c=-30.0)
    weights = [
        errors(cores.assign(temperature_c=unit - 30), plain)["temperature_c"] for unit in np.eye(12)
    ]
    contrast, (survey,) = np.c_[np.transpose(weights), -np.eye(5)], error._surveys.values()
    distance = cdist(*[6371 * unit_vectors(table["lat"], table["lon"])] * 2)
    for name in ("temperature_c", "smb_m_we"):
        variogram = distance + survey.step_km[name] * (1 - np.exp(-distance / 2))
        expected = -survey.slope[name] * contrast @ variogram @ contrast.T
        np.testing.assert_allclose(error.covariance(name, places), expected, atol=1e-8)
        np.testing.assert_allclose(error.sd(name, places) ** 2, expected.diagonal(), atol=1e-8)
        assert not error.sd(name, cores).any()


def test_a_camp_of_cores_with_one_value_does_not_shrink_the_error():
    table = rough_climate(np.random.default_rng(3), 30, 0)
    camps = pd.concat([table[:10].assign(lat=table["lat"][:10] + i * 1e-3) for i in range(6)])
    alone, together = (
        InterpolationError(t).sd("smb_m_we", table[10:]) for t in (table[:10], camps)
    )
    np.testing.assert_allclose(together, alone, rtol=0.1)


def test_too_few_places_give_no_sd_and_one_climate_gives_zero():
    table = rough_climate(np.random.default_rng(4), 12, 0)
    both = pd.concat([table[:8], table[:4].assign(lat=-table["lat"])], ignore_index=True)
    sd = InterpolationError(both).sd("smb_m_we", table[8:10].assign(lat=[74, -74]))
    assert sd[0] > 0 and np.isnan(sd[1])
    flat = InterpolationError(table[:8].assign(temperature_c=-30.0))
    assert not flat.sd("temperature_c", table[8:]).any() and not flat.correlation(table).any()


def test_greenlands_cores_against_the_grid_that_they_came_from(real_data):
    cores, grid = (pd.read_csv(real_data / "greenland" / f"{n}.csv") for n in ("cores", "climate"))
    crs = polar_crs(cores["lat"])
    hull = convex_hull(cores["lat"], cores["lon"], crs)
    grid = grid[distance_outside(hull, *to_xy(grid["lat"], grid["lon"], crs)) <= 0]
    for name, values in errors(cores, grid).items():
        assert (
            0.88 < np.mean(values.abs() < 1.645 * InterpolationError(cores).sd(name, grid)) < 0.99
        )


def test_thousands_of_cores_need_no_matrix_and_leave_no_holes():
    rng = np.random.default_rng(5)
    lat, lon = rng.normal([-80, 0], [0.2, 1], (6000, 2)).T
    table = pd.DataFrame({"lat": lat, "lon": lon + 60 * rng.integers(6, size=6000)})
    table = table.assign(temperature_c=rng.normal(-30, 1, 6000), smb_m_we=0.2)
    pole = pd.DataFrame({"lat": [-90.0], "lon": [0.0]})
    tracemalloc.start()
    climate = snowstan.climate_from_cores(snowstan.Cores(table, None))
    with warnings.catch_warnings(action="error"):
        assert climate.at(pole["lat"], pole["lon"]).notna().all(axis=None)
    assert InterpolationError(table).sd("temperature_c", pole) > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * len(table) and "from the nearest 48" in climate.description
