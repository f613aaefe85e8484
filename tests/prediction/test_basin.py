import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
import xarray as xr
from built_fits import places
from cf_check import check_map_file
from outlines import geojson, sector

import snowstan
from snowstan import cli
from snowstan.physics.polar import polar_crs, to_lat_lon
from snowstan.prediction.mapping import basin
from snowstan.prediction.mapping.cells import grid_for, map_cells
from snowstan.prediction.mapping.regions import read_outline
from snowstan.prediction.options import PredictionOptions

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")

BASIN = sector(-130, -100, -84, -79)


def sector_km2(west, east, south, north):
    lon = np.linspace(west, east, 2000)
    lat = np.repeat([south, north], 2000)
    return (
        abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(np.r_[lon, lon[::-1]], lat)[0]) / 1e6
    )


@pytest.mark.parametrize(
    ("polygons", "same_as"),
    [
        ([BASIN], (-130, -100, -84, -79)),
        ([sector(170, -170, -82, -78)], (170, 190, -82, -78)),
        ([sector(170, 190, -82, -78)], (170, 190, -82, -78)),
        ([sector(170, 180, -82, -78), sector(-180, -170, -82, -78)], (170, 190, -82, -78)),
        ([sector(-180, 180, -90, -85)], (-180, 180, -90, -85)),
        ([[[[lon, -85] for lon in (0, 120, -120, 0)]]], (-180, 180, -90, -85)),
    ],
)
def test_a_basins_cells_cover_its_area_on_the_ellipsoid(small_fit, tmp_path, polygons, same_as):
    path = geojson(tmp_path / "basin.geojson", "MultiPolygon", polygons)
    grid = grid_for(small_fit.cores.table, 2000, None, path)
    everywhere = places(grid.lat[::3, ::3].ravel(), grid.lon[::3, ::3].ravel())
    cells = map_cells(
        small_fit, grid, PredictionOptions(climate=snowstan.read_climate(everywhere))
    ).table
    assert len(cells) == pytest.approx(2000, rel=0.03)
    assert cells["area_km2"].sum() == pytest.approx(sector_km2(*same_as), rel=0.01)
    assert cells["lat"].between(same_as[2] - 1e-3, same_as[3] + 1e-3).all()


def test_a_projected_polygon_keeps_its_hole(tmp_path):
    polygon = shapely.box(-9e5, -5e5, -5e5, -1e5) - shapely.box(-8e5, -4e5, -7e5, -3e5)
    path, options = tmp_path / "basin.gpkg", {"geometry_type": "Polygon", "crs": "EPSG:3031"}
    pyogrio.raw.write(str(path), np.array([polygon.wkb], object), [], [], **options)
    assert read_outline(path, polar_crs(-80)).area.symmetric_difference(polygon).area < 1e3


@pytest.mark.parametrize(("joint_cells", "slack"), [(500, 0.1), (25, 0.25)])
def test_the_basins_interval_is_that_of_joint_draws(
    small_fit, tmp_path, monkeypatch, joint_cells, slack
):
    monkeypatch.setattr(basin, "_JOINT_CELLS", joint_cells)
    path = geojson(tmp_path / "basin.geojson", "Polygon", BASIN)
    mapped = snowstan.make_map(small_fit, region=path, points=100, air_content_depth=20)
    cells = mapped.stack(cell=["y", "x"]).dropna("cell", subset=["temperature_c"])
    sites = places(*(cells[n].values for n in ("lat", "lon", "temperature_c", "smb_m_we")))
    mean = snowstan.joint_draws(small_fit, sites, [20], seed=1)["firn_air_content"].mean("site")
    sd = float(mean.std())
    assert mapped["basin_firn_air_content_sd"] == pytest.approx(sd, rel=slack)
    for key, level in {"q05": 0.05, "median": 0.5, "q95": 0.95}.items():
        expected = float(mean.quantile(level))
        assert mapped[f"basin_firn_air_content_{key}"] == pytest.approx(expected, abs=0.5 * sd)
    # The mean of the cells' own intervals would be much wider.
    assert 3.29 * sd < 0.8 * (cells["firn_air_content_q95"] - cells["firn_air_content_q05"]).mean()


@pytest.mark.parametrize("order", ["FIT --region R", "--region R FIT"])
def test_map_prints_the_basins_mean(small_fit_path, tmp_path, capsys, order):
    names = {"FIT": small_fit_path, "R": geojson(tmp_path / "basin.geojson", "Polygon", BASIN)}
    out, words = tmp_path / "map.nc", [str(names.get(word, word)) for word in order.split()]
    assert cli.main(["map", *words, "--points", "20", "--draws", "100", "--out", str(out)]) == 0
    median = float(xr.load_dataset(out)["basin_firn_air_content_median"])
    assert f"km²: {median:.2f} m (90% interval" in capsys.readouterr().out
    mapped = xr.load_dataset(out)
    snowstan.save_map(mapped[["crs", "k_median", *(n for n in mapped if "basin" in n)]], out)
    check_map_file(out, 3031)


def test_four_numbers_may_still_come_before_the_fit(small_fit_path, tmp_path):
    region = ["--region", "-900000", "-700000", "-400000", "-200000", str(small_fit_path)]
    assert (
        cli.main(
            ["map", *region, "--points", "9", "--draws", "100", "--out", str(tmp_path / "map.nc")]
        )
        == 0
    )
    mapped = xr.load_dataset(tmp_path / "map.nc")
    assert mapped["basin_area"] == pytest.approx(200 * 200, rel=0.06)
    assert mapped["lat"].mean() == pytest.approx(to_lat_lon(-8e5, -3e5, polar_crs(-80))[0], abs=0.2)


@pytest.mark.parametrize(
    ("kind", "coordinates", "options", "words"),
    [
        ("Polygon", sector(-50, -40, 70, 75), {}, "other hemisphere"),
        ("LineString", [[-120, -80], [-110, -81]], {}, "no polygon"),
        ("Point", [-120, -80], {}, "no polygon"),
        ("Polygon", [[[-120, -80], [-110, -80], [-120, -80], [-120, -80]]], {}, "no polygon"),
        ("Polygon", sector(-120, -119, -80.1, -80), {"spacing_km": 900}, "smaller cells"),
    ],
)
def test_a_bad_region_is_refused(small_fit, tmp_path, kind, coordinates, options, words):
    path = geojson(tmp_path / "basin.geojson", kind, coordinates)
    with pytest.raises(snowstan.InputError, match=words):
        snowstan.make_map(small_fit, region=path, **options)


def test_several_basins_in_one_file_are_not_joined_in_silence(small_fit, tmp_path):
    path = geojson(tmp_path / "basins.geojson", "Polygon", BASIN, sector(-100, -90, -84, -79))
    with pytest.warns(snowstan.SnowstanWarning, match="2 polygons .* one region"):
        grid_for(small_fit.cores.table, 50, None, path)


def test_nor_are_cells_without_a_climate_left_out_in_silence(small_fit, tmp_path):
    path = geojson(tmp_path / "basin.geojson", "Polygon", sector(-180, 180, -90, -85))
    with pytest.warns(snowstan.SnowstanWarning, match="mean leaves out"):
        mapped = snowstan.make_map(small_fit, region=path, points=30, draws=100)
    assert "% of the basin" in basin.basin_sentence(mapped)
