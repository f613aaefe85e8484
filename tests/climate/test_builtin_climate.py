"""The built-in climate, against SciPy's splines, known places and the grids that it came from."""

import argparse
from warnings import catch_warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.interpolate import NdBSpline

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.climate import as_climate, builtin, read_climate
from snowstan.physics.polar import polar_crs, scale_factor, to_lat_lon
from snowstan.prediction.mapping.regions import read_outline
from snowstan.readers import read_sites

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")
ON_FIRN = {
    "Summit": (72.58, -38.46),
    "South Dome": (63.15, -44.82),
    "KAN-U": (67.0, -47.03),
    "the South Pole": (-90, 0),
    "Ross Ice Shelf": (-81, 185),
    "Ronne Ice Shelf": (-78, -60),
    "Larsen C": (-67.5, -62.5),
    "Neumayer": (-70.67, -8.27),
}


def test_a_surface_is_a_cubic_spline():
    rng = np.random.default_rng(0)
    surface = builtin.Surface(rng.normal(size=(7, 9)), -300.0, 50.0, 20.0)
    knots = 50 + 20.0 * np.arange(-2, 9), -300 + 20.0 * np.arange(-2, 11)
    x, y = rng.uniform(-320, -120, 500), rng.uniform(30, 190, 500)
    expected = NdBSpline(knots, surface.coefficients, 3, extrapolate=False)(np.c_[y, x])
    assert 100 < np.isnan(expected).sum() < 400
    np.testing.assert_allclose(surface(x, y), expected, atol=1e-12)


def test_known_places_have_firn_and_their_climate():
    lat, lon = np.transpose(list(ON_FIRN.values()))
    found = read_climate("builtin").at(lat, lon).set_axis(list(ON_FIRN))
    assert found.notna().all(axis=None)
    assert builtin.ice_sheet_at(lat, lon).tolist() == 3 * ["greenland"] + 5 * ["antarctica"]
    np.testing.assert_allclose(found.loc["Summit"], [-30, 0.21], rtol=0.05)
    np.testing.assert_allclose(found.loc["the South Pole"], [-51, 0.075], rtol=0.05)


@pytest.mark.parametrize(
    ("lat", "lon", "words", "sheet"),
    [
        (65, -55, "in the sea, about 199 km outside the firn of Greenland", "greenland"),
        (67, -50.7, "on rock, bare ice .* Greenland", "greenland"),
        (-76.5, 180, "in the sea, .* Antarctica", "antarctica"),
        (46, 8, "on land, far from", ""),
        (90, 0, "in the sea, far from", ""),
        (0, -180, "in the sea, far from", ""),
    ],
)
def test_other_places_are_named_once(lat, lon, words, sheet):
    with pytest.warns(SnowstanWarning, match=f"1 of 2 points have no firn.*{words}") as caught:
        found = read_climate("builtin").at([-90, lat], [0, lon])
    assert len(caught) == 1
    assert found.isna().all(axis=1).tolist() == [False, True]
    assert builtin.ice_sheet_at(lat, lon).tolist() == [sheet]


def test_a_site_off_the_firn_is_refused_or_skipped():
    sites = pd.DataFrame({"site": ["camp", "ship"], "lat": [72.58, 65], "lon": [-38.46, -55]})
    with pytest.raises(InputError, match=r"'ship'.*is in the sea"), catch_warnings(action="ignore"):
        read_sites(sites, climate="builtin")
    with pytest.warns(SnowstanWarning) as caught:
        kept = read_sites(sites, climate="builtin", skip_incomplete=True)
    assert kept["site"].tolist() == ["camp"]
    assert any("'ship'" in str(each.message) for each in caught)


def test_a_file_comes_first_and_the_built_in_climate_gives_the_rest(tmp_path):
    table = pd.DataFrame({"lat": [72.58], "lon": [-38.46], "smb_m_we": [0.3]})
    table.to_csv(path := tmp_path / "smb.csv", index=False)
    parser = argparse.ArgumentParser()
    add_climate_options(parser)
    climate = climate_from(parser.parse_args(["--climate", "builtin", "--climate", str(path)]))
    own = as_climate("builtin").at(72.58, -38.46)
    np.testing.assert_allclose(climate.at(72.58, -38.46), own.assign(smb_m_we=0.3))
    assert [climate.sources[name].builtin for name in climate.columns] == [True, False]
    assert as_climate("builtin").is_builtin and not climate.is_builtin
    assert climate.files == (path,)
    with pytest.warns(SnowstanWarning, match="built-in climate is not used"):
        read_climate(["builtin", table.assign(temperature_c=-30)])
    with pytest.raises(InputError, match="its own units"):
        read_climate("builtin", smb_units="mm w.e./yr")


def test_its_error_is_the_products_and_the_smoothings():
    places = np.array([72.0, -80.0]), np.zeros(2)
    temperature, smb = (source.sd(*places) for source in read_climate("builtin").sources.values())
    assert ((temperature > 1.8) & (temperature < np.hypot(1.8, 0.5))).all()
    assert ((smb > 0.233) & (smb < np.hypot(0.233, 0.08))).all()


# The areas are those of the grids' cells on the ground.
@pytest.mark.parametrize(
    ("name", "lat", "km2"), [("Greenland", 70, 1.420e6), ("antarctica", -70, 13.94e6)]
)
def test_an_ice_sheets_outline_holds_its_firn_and_nothing_else(name, lat, km2):
    area = read_outline(name, crs := polar_crs(lat)).area
    x_min, x_max, y_min, y_max = builtin.ice_sheet(name.lower()).bounds
    x, y = np.meshgrid(np.linspace(x_min, x_max, 200), np.linspace(y_min, y_max, 200))
    inside, places = shapely.contains_xy(area, x, y).ravel(), to_lat_lon(x.ravel(), y.ravel(), crs)
    firn = builtin.has_firn(*places)
    assert firn[inside].all()
    assert inside[firn].mean() > 0.99
    on_ground = area.area / 1e6 * np.mean(scale_factor(places[0][inside], crs) ** -2)
    assert on_ground == pytest.approx(km2, rel=0.01)
    with pytest.raises(InputError, match="other hemisphere"):
        read_outline(name, polar_crs(-lat))


@pytest.mark.parametrize("name", builtin.ICE_SHEETS)
def test_the_shipped_surfaces_follow_their_grids(real_data, name):
    cells = pd.read_csv(real_data / "climate" / f"{name}.csv")
    found = read_climate("builtin").at(cells["lat"], cells["lon"], quiet=True)
    assert found["smb_m_we"].notna().mean() > 0.97
    assert ((found["temperature_c"] - cells["temperature_c"]) ** 2).mean() < 0.5**2
    assert ((found["smb_m_we"] / cells["smb_m_we"] - 1) ** 2).mean() < 0.08**2
