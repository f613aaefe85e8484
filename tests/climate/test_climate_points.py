"""Tables of simulated points, and the cores as a climate."""

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from scipy.spatial.distance import cdist

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.climate import climate_from_cores, read_climate
from snowstan.physics.geometry import unit_vectors
from snowstan.readers.cores import Cores

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")
BACK = Transformer.from_crs(3031, 4326, always_xy=True)


def places(x_km, y_km):
    lon, lat = BACK.transform(1e3 * np.ravel(x_km), 1e3 * np.ravel(y_km))
    return lat, lon


def table(x_km, y_km):
    lat, lon = places(x_km, y_km)
    values = -40 + 0.01 * np.ravel(x_km) + 0.02 * np.ravel(y_km)
    return pd.DataFrame(
        {"lat": lat, "lon": lon, "temperature_c": values, "smb_m_we": -values / 200}
    )


def scattered(count=20, seed=0):
    return table(*np.random.default_rng(seed).uniform(-300, 300, (2, count)))


def test_grid_in_rows_is_linear_and_stops_at_its_edges_and_gaps():
    x, y = np.meshgrid(np.arange(-200, 201, 20), np.arange(-200, 201, 20))
    kept = np.hypot(x - 100, y - 100) > 50
    climate = read_climate(table(x[kept], y[kept]))
    assert "points about 20" in climate.description
    wanted = table(*np.random.default_rng(0).uniform(-200, 20, (2, 200)))
    np.testing.assert_allclose(climate.at(wanted["lat"], wanted["lon"]), wanted.iloc[:, 2:])
    with pytest.warns(SnowstanWarning, match="2 of 3 points have no"):
        found = climate.at(*places([208, 230, 100], [0, 0, 100]))
    np.testing.assert_allclose(found["temperature_c"], [-38, np.nan, np.nan])


def test_grid_in_rows_masks_ablation():
    x, y = np.meshgrid(np.arange(-100, 101, 20), np.arange(-100, 101, 20))
    rows = table(x, y).assign(smb_m_we=np.where(x.ravel() > 0, -0.1, 0.2))
    with pytest.warns(SnowstanWarning, match="1 of 2 points have no SMB"):
        found = read_climate(rows).at(*places([8, 12], [3, 3]))
    np.testing.assert_allclose(found["smb_m_we"], [0.2, np.nan])


def test_latitude_longitude_grid_in_rows_across_the_dateline():
    lat, lon = (a.ravel() for a in np.meshgrid(np.arange(-88, -80, 0.5), np.arange(170, 191)))
    rows = pd.DataFrame(
        {"lat": lat, "lon": (lon + 180) % 360 - 180, "temperature_c": lat + lon / 4}
    )
    with pytest.warns(SnowstanWarning, match="2 of 3"):
        found = read_climate(rows.sample(frac=1, random_state=0)).at(
            [-87.3, -79, -85], [179.6, 180, 0]
        )
    np.testing.assert_allclose(found["temperature_c"], [-87.3 + 179.6 / 4, np.nan, np.nan])


@pytest.mark.parametrize("seed", range(5))
def test_scattered_points_are_ordinary_kriging_of_temperature_and_log_smb(seed):
    rows = scattered(30, seed)
    climate = read_climate(rows)
    assert "30 scattered points by kriging of its logarithm" in climate.description
    lat, lon = places([0, 40, -70], [0, 60, 10])
    known = unit_vectors(rows["lat"], rows["lon"])
    system = np.block([[cdist(known, known), np.ones((30, 1))], [np.ones(30), 0]])
    weights = np.linalg.solve(system, np.r_[cdist(known, unit_vectors(lat, lon)), [[1, 1, 1]]])[:30]
    expected = [rows["temperature_c"] @ weights, np.exp(np.log(rows["smb_m_we"]) @ weights)]
    np.testing.assert_allclose(climate.at(lat, lon).T, expected)
    np.testing.assert_allclose(climate.at(rows["lat"], rows["lon"]), rows.iloc[:, 2:])


def test_many_scattered_points():
    found = read_climate(scattered(2000)).at(*places([0, 100], [0, -100]))
    np.testing.assert_allclose(found["temperature_c"], [-40, -41], atol=0.01)


def test_a_hole_in_a_dense_irregular_table_is_told():
    x, y = np.random.default_rng(0).uniform(-300, 300, (2, 1400))
    kept = np.hypot(x, y) > 150
    climate = read_climate(table(x[kept], y[kept]).drop(columns="smb_m_we"))
    with pytest.warns(SnowstanWarning, match="1 of 2 points is extrapolated"):
        climate.at(*places([0, 200], [0, 0]))


def test_extrapolation_is_told_and_then_refused():
    climate = read_climate(scattered().drop(columns="smb_m_we"))
    with pytest.warns(SnowstanWarning, match="1 of 2 points is extrapolated"):
        assert climate.at(*places([0, 500], [0, 0])).notna().all(axis=None)
    with pytest.warns(SnowstanWarning, match="2 of 2 points have no temperature"):
        assert climate.at([-70, 89], [0, 0]).isna().all(axis=None)


def test_blanks_are_skipped_but_ablation_masks_its_surroundings():
    rows = pd.concat([table([-100, 100], [0, 100]), scattered(18)], ignore_index=True)
    rows.loc[[0, 1], "smb_m_we"] = np.nan, -0.05
    climate = read_climate(rows)
    assert "2 of its 20 rows" in climate.description
    with pytest.warns(SnowstanWarning, match="1 of 2 points have no SMB"):
        found = climate.at(rows["lat"][:2], rows["lon"][:2])
    assert found["smb_m_we"].isna().tolist() == [False, True]


def test_units_given_for_a_table():
    rows = pd.DataFrame({"lat": [-80.0], "lon": [0.0], "smb": [20.0]})
    assert read_climate(rows, smb_units="cm w.e./yr").at(-80, 0).iloc[0, 0] == pytest.approx(0.2)


def test_a_tables_smb_may_be_per_day():
    rows = pd.DataFrame({"lat": [-80.0], "lon": [0.0], "smb": [0.4]})
    named = read_climate(rows.rename(columns={"smb": "smb_mm_we_day"}))
    for climate in named, read_climate(rows, smb_units="mm w.e./day"):
        assert climate.at(-80, 0).iloc[0, 0] == pytest.approx(0.1461)


def test_a_tables_smb_units_are_not_guessed():
    rows = scattered().rename(columns={"smb_m_we": "smb"})
    with pytest.raises(InputError, match="--climate-smb-units"):
        read_climate(rows)
    found = read_climate(rows, smb_units="m ice/yr").at(rows["lat"], rows["lon"])
    np.testing.assert_allclose(found["smb_m_we"], rows["smb"] * 0.917)


def test_tables_that_settle_nothing():
    with pytest.raises(InputError, match="each hold temperature"):
        read_climate([scattered(), scattered()])
    with pytest.raises(InputError):
        read_climate(scattered()[["lat", "lon"]])
    with pytest.raises(InputError):
        read_climate(scattered().assign(smb_m_we=200))


def test_cores_fill_only_what_is_not_known():
    rows = scattered()
    cores = Cores(rows, pd.DataFrame())
    known = read_climate(rows[["lat", "lon"]].assign(temperature_c=-12.0))
    climate = climate_from_cores(cores, known)
    found = climate.at(rows["lat"], rows["lon"])
    np.testing.assert_allclose(found, rows.assign(temperature_c=-12).iloc[:, 2:])
    assert "SMB: the cores' own values, interpolated" in climate.description
    assert climate.description.count("cores") == 1


def test_cores_at_one_place_are_averaged():
    rows = pd.DataFrame(
        {"lat": -90.0, "lon": [0, 120], "temperature_c": [-50, -52], "smb_m_we": 0.08}
    )
    climate = climate_from_cores(Cores(rows, pd.DataFrame()))
    np.testing.assert_allclose(climate.at(-89.9, 10), [[-51, 0.08]])
    assert "held constant" in climate.description
    assert "averaged" in climate.description


def test_real_greenland_table_agrees_with_its_cores_and_stops_at_the_coast(real_data):
    climate = read_climate(real_data / "greenland" / "climate.csv")
    cores = pd.read_csv(real_data / "greenland" / "cores.csv")
    found = climate.at(cores["lat"], cores["lon"])
    # Both come from one model's fields; the cores' values are those of a finer grid's cells.
    np.testing.assert_allclose(found["temperature_c"], cores["temperature_c"], atol=0.5)
    np.testing.assert_allclose(found["smb_m_we"], cores["smb_m_we"], rtol=0.05)
    with pytest.warns(SnowstanWarning, match="2 of 2 points have no"):
        assert climate.at([67.0, 76.0], [-50.0, -72.0]).isna().all(axis=None)
