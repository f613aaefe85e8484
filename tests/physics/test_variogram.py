from itertools import combinations

import numpy as np
import pytest
from pyproj import Geod

from snowstan.base.errors import InputError
from snowstan.physics import variogram
from snowstan.physics.variogram import Semivariogram, fit_exponential, semivariogram


def test_bins_match_a_loop_over_pairs():
    rng = np.random.default_rng(0)
    lat, lon, values = rng.uniform(-90, -80, 25), rng.uniform(-180, 180, 25), rng.normal(size=25)
    values[3] = np.nan
    sphere, bins = Geod(a=6371, b=6371), {}
    for i, j in combinations(np.flatnonzero(np.isfinite(values)), 2):
        distance = sphere.inv(lon[i], lat[i], lon[j], lat[j])[2]
        bins.setdefault(distance // 200, []).append((distance, (values[i] - values[j]) ** 2 / 2))
    binned = semivariogram(lat, lon, values, bins=5, max_km=1000)
    assert binned.pairs.tolist() == [len(bins[k]) for k in range(5)]
    np.testing.assert_allclose(
        np.column_stack([binned.distance_km, binned.semivariance]),
        [np.mean(bins[k], axis=0) for k in range(5)],
    )


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_fit_recovers_a_known_curve_in_any_units(scale):
    distance = np.linspace(20, 900, 12)
    truth = scale * (0.3 + 2 * (1 - np.exp(-distance / 170)))
    curve = fit_exponential(Semivariogram(distance, truth, np.arange(10, 22)))
    found = curve.nugget / scale, curve.partial_sill / scale, curve.range_km
    assert found == pytest.approx((0.3, 2, 170), rel=0.02)
    np.testing.assert_allclose(curve(distance), truth, rtol=0.01)


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_one_place_has_no_fit(count):
    assert fit_exponential(semivariogram([70] * count, [0] * count, np.arange(count))) is None


def test_lengths_must_agree():
    with pytest.raises(InputError):
        semivariogram([70, 71], [0, 0], [1])


def test_many_points_give_random_pairs_and_say_so(monkeypatch):
    rng = np.random.default_rng(1)
    lat, lon = rng.uniform([70, -50], [78, -30], (400, 2)).T
    values = lat + rng.normal(size=400)
    whole = semivariogram(lat, lon, values, bins=4, max_km=400)
    monkeypatch.setattr(variogram, "MOST_PAIRS", 70_000)
    some = semivariogram(lat, lon, values, bins=4, max_km=400)
    assert some.sampled and not whole.sampled
    np.testing.assert_allclose(some.semivariance, whole.semivariance, rtol=0.07)
    np.testing.assert_allclose(some.pairs / 70_000, whole.pairs / 79_800, rtol=0.07)
