from dataclasses import replace

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from built_fits import assemble, herron_langway_fit, places
from cf_check import check_map_file
from icy_fits import melting_fit

import snowstan
from snowstan.base.errors import collected_warnings
from snowstan.model.specification import specify
from snowstan.physics.polar import polar_crs, to_xy
from snowstan.prediction.profiles import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
EXACT = {"temperature_sd": 0, "smb_sd_percent": 0}


@pytest.fixture(scope="module")
def small_map(small_fit):
    with pytest.warns(snowstan.SnowstanWarning, match="interpolated from the cores"):
        return snowstan.make_map(small_fit, points=60, **EXACT)


def cells_of(dataset):
    return dataset.stack(cell=["y", "x"]).dropna("cell", subset=["temperature_c"])


def sites_of(cells):
    names = ("lat", "lon", "temperature_c", "smb_m_we")
    return places(*(cells[name].to_numpy().astype(float) for name in names))


def moved(fit, lat, lon):
    cores = replace(fit.cores, table=fit.cores.table.assign(lat=lat, lon=lon))
    return herron_langway_fit(fit, 100, cores=cores)


def check_variables(mapped, names, folder):
    """The CF checker takes ten seconds over a whole map, so only one test gives it that."""
    snowstan.save_map(mapped[[*names, "crs"]], folder / "few.nc")
    check_map_file(folder / "few.nc", 3031)


def test_a_melt_fits_own_variables_are_cf(tmp_path):
    mapped = snowstan.make_map(melting_fit(), points=9)
    check_variables(mapped, [name for name in mapped if name.startswith("ice_")], tmp_path)


def test_the_file_is_cf_in_the_antarctic_plane(small_map, tmp_path):
    snowstan.save_map(small_map, tmp_path / "map.nc")
    check_map_file(tmp_path / "map.nc", 3031)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "map.nc"), small_map)
    assert "simulated" in small_map.attrs["title"]
    assert "the cores' own values" in small_map.attrs["climate"]
    assert small_map.attrs["verdict"] == "converged"
    assert "m-1/2 yr-1/2" in small_map["k_median"].attrs["comment"]


def test_layers_of_E_and_A_carry_the_caution_of_the_paper_prior(small_fit, small_map, tmp_path):
    draws = {name: small_fit.draws(name)[:100] for name in small_fit.posterior}
    fit = assemble(small_fit, specify(small_fit.cores, prior="paper"), draws)
    with collected_warnings() as texts:
        snowstan.save_map(snowstan.make_map(fit, points=20), tmp_path / "map.nc")
    assert "pull E" not in " ".join(texts)
    paper = xr.load_dataset(tmp_path / "map.nc")
    check_variables(paper, ["A_median", "E_median"], tmp_path)

    def cautioned(dataset):
        return {name for name in dataset if "pull E" in dataset[name].attrs.get("comment", "")}

    assert cautioned(paper) == {name for name in paper if name[:2] in ("A_", "E_")} != set()
    assert "m-1/2 yr-1/2" in paper["A_median"].attrs["comment"]
    assert not cautioned(small_map)


def test_and_in_greenlands(small_fit, tmp_path):
    fit = moved(small_fit, np.linspace(66, 78, 11), np.resize([-45.0, -38, -42], 11))
    snowstan.save_map(snowstan.make_map(fit, points=20), tmp_path / "map.nc")
    with rasterio.open(f'NETCDF:"{tmp_path / "map.nc"}":depth_550_median') as raster:
        assert raster.crs.to_epsg() == 3413
    assert pyproj.CRS.from_cf(xr.load_dataset(tmp_path / "map.nc")["crs"].attrs).to_epsg() == 3413


def test_cells_equal_predictions_at_their_centres(small_fit, small_map):
    cells = cells_of(small_map)
    assert 50 <= cells.sizes["cell"] <= 70
    density = small_fit.predict(sites_of(cells), cells["depth"])
    derived = snowstan.predict_derived(small_fit, sites_of(cells), [100]).isel(depth_m=0)
    for key in ("median", "q05", "q95"):
        np.testing.assert_allclose(cells[f"density_{key}"].T, density[key], rtol=1e-5)
        for name in ("firn_air_content", "depth_550", "depth_830"):
            np.testing.assert_allclose(cells[f"{name}_{key}"], derived[f"{name}_{key}"], rtol=1e-4)
    outside = small_map["temperature_c"].isnull()
    assert outside.any()
    assert not small_map.drop_vars("crs").where(outside).count().to_dataarray().any()


@pytest.mark.parametrize("sd", [{}, {"temperature_sd": 4, "smb_sd_percent": 50}])
def test_cells_carry_the_climates_error_as_sites_do(small_fit, small_map, sd, tmp_path):
    mapped = snowstan.make_map(small_fit, points=60, **sd)
    cells, exact = cells_of(mapped), cells_of(small_map)
    sites = sites_of(cells)[["lat", "lon"]]
    derived = snowstan.predict_derived(small_fit, sites, [100], **sd).isel(depth_m=0)
    for name in ("q05", "q95", "climate_share"):
        name = f"firn_air_content_{name}"
        np.testing.assert_allclose(cells[name], derived[name], rtol=1e-3)
    np.testing.assert_allclose(cells["temperature_sd_c"], derived["temperature_sd_c"], rtol=1e-4)
    assert cells["firn_air_content_iqr"].mean() > 1.02 * exact["firn_air_content_iqr"].mean()
    assert "sd of" in mapped.attrs["climate_error"] and "density_climate_share" not in small_map
    check_variables(mapped, [name for name in mapped if name not in small_map], tmp_path)


def test_parameters_are_summaries_of_the_kriged_draws(small_fit, small_map):
    cells = cells_of(small_map)
    (part,) = Predictor(small_fit).profiles(sites_of(cells).assign(site=""))
    draws = part.parameters()
    for name, values in draws.items():
        low, first, median, third, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
        for key, value in {"q05": low, "median": median, "iqr": third - first, "q95": high}.items():
            np.testing.assert_allclose(cells[f"{name}_{key}"].T, value, rtol=1e-4)
    for i, j in [(2, 3), (2, 4), (3, 4)]:
        expected = np.mean(draws["k"][..., i - 1] > draws["k"][..., j - 1], axis=1)
        np.testing.assert_allclose(cells[f"p_k{i}_gt_k{j}"], expected, atol=0.003)


def test_kriged_parameters_on_a_core_are_stans(small_fit):
    (part,) = Predictor(small_fit).profiles(small_fit.spec.sites)
    for name, values in part.parameters().items():
        np.testing.assert_allclose(values.swapaxes(0, 1), small_fit.draws(name), rtol=5e-4)


@pytest.mark.parametrize(
    ("lat", "lon", "within", "beyond"),
    [
        (-86.0, np.linspace(-180, 150, 11), (-90, 0), (-85, 15)),
        (np.resize([-78.0, -82], 11), np.resize([170.0, -170, 175], 11), (-80, 180), (-80, 150)),
    ],
)
def test_a_hull_round_the_pole_or_across_the_dateline(small_fit, lat, lon, within, beyond):
    dataset = snowstan.make_map(moved(small_fit, lat, lon), points=150, depths=[10], **EXACT)
    cells = cells_of(dataset)
    spacing = float(dataset["x"].diff("x")[0])
    for place, mapped in [(within, True), (beyond, False)]:
        x, y = to_xy(*place, polar_crs(-90))
        assert (np.hypot(cells["x"] - x, cells["y"] - y).min() < 0.71 * spacing) == mapped
    expected = [snowstan.herron_langway(10, t, b, 360) for *_, t, b in sites_of(cells).to_numpy()]
    np.testing.assert_allclose(cells["density_median"].T, expected, atol=0.005)
    np.testing.assert_allclose(cells["A_median"][:, 0], [11, 575, 575, 575], rtol=1e-5)


def test_a_given_climate_is_used_masked_and_flagged(small_fit):
    lat, lon = (v.ravel() for v in np.meshgrid(np.arange(-89.0, -70), np.arange(-180.0, 180, 5)))
    grid = places(lat, lon, -40 + 4 * (lat + 85).clip(-2, 6), np.where(lon < -110, 0, 0.2))
    climate = snowstan.read_climate(grid)
    with pytest.warns(snowstan.SnowstanWarning, match="points have no SMB"):
        dataset = snowstan.make_map(small_fit, climate=climate, points=60, draws=100)
    cells, fitted = cells_of(dataset), small_fit.cores.table["temperature_c"]
    assert dataset.attrs["climate"] == climate.description
    assert cells["lon"].min() > -113
    np.testing.assert_allclose(cells["smb_m_we"], 0.2)
    outside = (cells["temperature_c"] < fitted.min()) | (cells["temperature_c"] > fitted.max())
    assert 0 < outside.mean() < 1
    np.testing.assert_array_equal(cells["climate_outside_range"], outside)


def test_defaults_stop_at_the_deepest_core_and_deeper_horizons_are_warned_of(small_fit):
    rows = small_fit.cores.measurements
    shallow = replace(small_fit.cores, measurements=rows[rows["depth_m"] < 12.9])
    with pytest.warns(snowstan.SnowstanWarning, match="830 kg/m³ horizon .* extrapolation"):
        dataset = snowstan.make_map(herron_langway_fit(small_fit, 100, cores=shallow), points=20)
    assert dataset["depth"].values.tolist() == [1, 5, 10]
    assert "to 12 m" in dataset["firn_air_content_median"].attrs["long_name"]
    assert dataset["depth_550_median"].count() > 0
    assert dataset["depth_830_median"].min() > 40 and dataset["depth_830_p_reached"].min() == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"region": [2e6, 2.1e6, 2e6, 2.1e6]}, "No cell"),
        ({"climate": "grid.nc"}, "read_climate"),
        ({"air_content_depth": -5}, "Depths"),
        ({"points": 20_000, "depths": np.linspace(0, 100, 50_000)}, "GB"),
    ],
)
def test_a_map_that_cannot_be_made_is_refused(small_fit, options, words):
    with pytest.raises(snowstan.InputError, match=words):
        snowstan.make_map(small_fit, **{"points": 20, **options})
