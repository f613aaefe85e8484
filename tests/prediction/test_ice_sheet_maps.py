"""Whole ice sheets, their total air, and GeoTIFF."""

import json
from dataclasses import replace

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from built_fits import herron_langway_fit, places
from icy_fits import ice_share, with_ice
from matplotlib.colors import LogNorm
from outlines import geojson, sector
from scipy.integrate import trapezoid

import snowstan
from snowstan import InputError, plots
from snowstan.cli import main
from snowstan.drilling import places as drilling_places
from snowstan.physics.polar import polar_crs, to_lat_lon
from snowstan.prediction.mapping import maps

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
QUICK = {"draws": 100, "progress": False}
BUILT_IN = {"builtin": "builtin:greenland", "credit": "nobody", "training_climate": "simulated"}


@pytest.fixture(scope="module")
def greenland():
    options = {"air_content_depth": "all", "horizons": [815], "depths": [2.5, 10]}
    return snowstan.make_map("builtin", region="greenland", points=60, **options, **QUICK)


def test_cells_equal_predictions_from_their_positions_alone(greenland):
    cells = greenland.stack(cell=["y", "x"]).dropna("cell", subset=["temperature_c"])
    sites = {name: cells[name].values for name in ("lat", "lon")}
    options = {"air_content_depth": "all", "horizons": [815]}
    expected = snowstan.predict_derived("builtin", sites, [10], **options, **QUICK)
    for key in "median", "q05", "q95", "climate_share":
        for name, own in ("firn", "total"), ("depth_815",) * 2, ("age_815",) * 2:
            ending = "_air_content" * (name == "firn") + f"_{key}"
            np.testing.assert_allclose(cells[name + ending], expected[own + ending], 1e-3, 1e-5)
    assert greenland.attrs["climate_source"] == "builtin" and "depth_830_median" not in greenland
    assert "whole column" in greenland["basin_firn_air_volume_q05"].attrs["long_name"]


@pytest.mark.parametrize("bottom", [10, "all"])
def test_a_rectangles_air_is_the_column_times_its_area_on_the_ellipsoid(small_fit, bottom):
    """The cells overhang this rectangle, whose scale differs from the ground's by 2%."""
    left, right, low, high = region = [-930e3, -610e3, -420e3, -190e3]
    lat, lon = (
        each.ravel() for each in np.meshgrid(np.arange(-89.0, -70), np.arange(-180, 180, 5.0))
    )
    mapped = snowstan.make_map(
        herron_langway_fit(small_fit, 100),
        climate=snowstan.read_climate(places(lat, lon, -30.0, 0.2)),
        region=region,
        spacing_km=100,
        air_content_depth=bottom,
        **QUICK,
    )
    edge = shapely.get_coordinates(shapely.box(left, low, right, high).segmentize(1000))
    ring = to_lat_lon(*edge.T, polar_crs(-80))[::-1]
    km2 = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring)[0]) / 1e6
    depth = np.linspace(0, 1000 if bottom == "all" else bottom, 100_001)
    air_m = trapezoid(1 - snowstan.herron_langway(depth, -30, 0.2, 360) / 917, depth)
    for key in "median", "q05", "q95":
        assert mapped[f"basin_firn_air_volume_{key}"] == pytest.approx(air_m * km2 / 1000, rel=1e-3)


def test_gdal_reads_a_geotiffs_bands_projection_and_values(greenland, tmp_path):
    snowstan.save_map(greenland, tmp_path / "air.TIF")
    cells = greenland.stack(cell=["y", "x"])
    with rasterio.open(tmp_path / "air.TIF") as raster:
        assert raster.driver == "GTiff" and raster.crs.to_epsg() == 3413 and np.isnan(raster.nodata)
        assert raster.descriptions[0] == "firn_air_content_median" and raster.units[0] == "m"
        assert raster.count == sum(v.size for v in cells.values() if v.ndim) / cells.sizes["cell"]
        sampled = np.array(
            list(raster.sample(zip(cells["x"].values, cells["y"].values, strict=True)))
        )
        bands, tags = dict(zip(raster.descriptions, sampled.T, strict=True)), raster.tags()
        assert raster.xy(0, 0) == pytest.approx(
            (greenland["x"].values[0], greenland["y"].values[-1])
        )
    np.testing.assert_array_equal(
        bands["firn_air_content_median"], cells["firn_air_content_median"]
    )
    np.testing.assert_array_equal(bands["density_q05_2.5m"], cells["density_q05"].sel(depth=2.5))
    np.testing.assert_array_equal(bands["k_iqr_stage_3"], cells["k_iqr"].sel(stage=3))
    assert tags["credit"] == greenland.attrs["credit"]
    total = greenland["basin_firn_air_volume_median"]
    assert float(tags["basin_firn_air_volume_median"]) == pytest.approx(total.item(), rel=1e-6)


@pytest.mark.parametrize(
    "words",
    ["map --out a.png", "map --out a.csv", "map --out a.tif.gz", "drill --n 1 --out a.xlsx"],
)
def test_an_ending_that_is_not_what_gets_written_is_refused(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([*words.split(), "builtin", "--region", "greenland"]) == 2
    assert words.split()[-1] in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_misspelt_ice_sheet_gets_the_names_of_both(small_fit):
    with pytest.raises(InputError, match=r"antartica is no ice sheet.* greenland, antarctica"):
        snowstan.make_map(small_fit, region="antartica")


def test_the_curves_further_quantities_are_mapped_and_drawn(small_fit):
    mapped = snowstan.make_map(with_ice(small_fit), points=9, depths=[4, 20], **QUICK)
    found = mapped["ice_fraction_median"].max(["y", "x"])
    np.testing.assert_allclose(found, ice_share(np.array([4, 20])), atol=1e-6)
    drawn = plots.plot_ice_fraction_maps(mapped, small_fit.cores).axes
    scales = {axes.get_title(): axes.images[0].get_clim() for axes in drawn if axes.get_title()}
    assert scales["Ice fraction at 4 m"] == scales["Ice fraction at 20 m"] == (0, found[0])


def test_an_ice_slab_does_not_put_horizons_on_a_logarithmic_scale(greenland):
    mapped = greenland.assign(
        depth_815_median=greenland["depth_815_median"].where(greenland["lat"] > 68, 0.5)
    )
    drawn = plots.plot_firn_maps(mapped, snowstan.load("builtin:greenland").cores).axes
    assert not any(isinstance(image.norm, LogNorm) for axes in drawn for image in axes.images)


def test_a_fit_of_both_ice_sheets_maps_the_one_that_is_named(small_fit, tmp_path):
    table = small_fit.cores.table.copy()
    table.loc[:3, ["lat", "lon"]] = [[72, -38], [75, -42], [77, -51], [70, -45]]
    both = herron_langway_fit(small_fit, 100, cores=replace(small_fit.cores, table=table))
    basin = geojson(tmp_path / "basin.geojson", "Polygon", sector(-120, -100, -84, -80))
    options = {"climate": "builtin", "points": 9, **QUICK}
    for region, sign in ("greenland", 1), (basin, -1):
        assert (np.sign(snowstan.make_map(both, region=region, **options)["lat"]) == sign).all()
    with pytest.raises(InputError, match="serves both ice sheets"):
        snowstan.make_map(both, **options)
    both.attrs.update(BUILT_IN)
    mapped = snowstan.make_map(both, **options)
    (dots,) = (
        plots.plot_climate_maps(mapped, both.cores)
        .axes[0]
        .findobj(lambda a: a.get_gid() == "cores")
    )
    assert len(dots.get_xdata()) == 4 and (mapped["lat"] > 0).all()


def test_figures_fill_their_frame_and_mark_what_is_extrapolated(greenland):
    flagged = greenland["lat"] > 76
    mapped = greenland.assign(climate_outside_range=flagged.where(greenland["smb_m_we"] > 0))
    cores = snowstan.load("builtin:greenland").cores
    cells = mapped.stack(cell=["y", "x"]).dropna("cell", subset=["temperature_c"])
    xy = np.c_[cells["x"], cells["y"]] / 1000
    for figure in plots.plot_firn_maps(mapped, cores), plots.plot_air_content_maps(mapped):
        axes, keys = figure.axes[0], [text.get_text() for text in figure.legends[0].get_texts()]
        assert (
            np.ptp(xy, axis=0) > [0.55, 0.8] * np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
        ).all()
        (hatched,) = axes.findobj(lambda artist: artist.get_gid() == "extrapolated")
        np.testing.assert_array_equal(hatched.get_path().contains_points(xy), cells["lat"] > 76)
        assert any("Blank" in key for key in keys) and any("Extrapolated" in key for key in keys)


def test_a_size_limit_is_checked_before_the_work(small_fit, tmp_path, monkeypatch):
    camps = [sector(-120, -119.8, -80.05, -80), sector(-60, -59.8, -84.05, -84)]
    apart = geojson(tmp_path / "camps.geojson", "MultiPolygon", camps)
    for module in maps, drilling_places:
        monkeypatch.setattr(module, "map_cells", None)
    with pytest.raises(InputError, match=r"so far apart.* --spacing-km"):
        snowstan.make_map(small_fit, region=apart, spacing_km=0.5)
    with pytest.raises(InputError, match="too many for one plan"):
        snowstan.drill(small_fit, 1, spacing_km=3)
    for module in maps, drilling_places:
        monkeypatch.setattr(module, "grid_for", lambda *_, **__: pytest.fail("laid out"))
    with pytest.raises(InputError, match="GB"):
        snowstan.make_map(small_fit, points=20_000_000)
    with pytest.raises(InputError, match="too many for one plan"):
        snowstan.drill(small_fit, 1, points=1_000_000)


def test_drill_takes_an_ice_sheet_and_the_whole_column(greenland, tmp_path):
    options = {"region": "greenland", "points": 60, "air_content_depth": "all", "depths": [30]}
    plan = snowstan.drill("builtin", 2, goal="mean", **options, **QUICK)
    # Each is from 100 draws, so their ratio has an sd of at most 10%.
    expected = float(greenland["basin_firn_air_content_sd"])
    assert np.log(plan.table["sd_before"][0] / expected) == pytest.approx(0, abs=0.4)
    plan.save_waypoints(tmp_path / "plan.geojson")
    assert (
        greenland.attrs["credit"]
        in json.loads((tmp_path / "plan.geojson").read_text())["description"]
    )
    assert len(repr(plan)) < 120 and plan._repr_html_().count("<tr") == 3
