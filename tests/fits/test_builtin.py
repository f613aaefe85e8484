import importlib
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import places

import snowstan
from snowstan import InputError, SnowstanWarning, plots
from snowstan.base.resources import builtin_path
from snowstan.cli import main
from snowstan.fits.builtin import as_built_in
from snowstan.fits.origin import nearest_core_km
from snowstan.model.priors import REGIONS
from snowstan.model.specification import specify
from snowstan.physics.geometry import distance_km
from snowstan.physics.melt import melt_is_likely

DRY_SNOW = {"greenland": (73.5, -41.0, -29.0, 0.2), "antarctica": (-79.5, -112.1, -30.0, 0.22)}
CREDITED = {"greenland": ("Mosley-Thompson", "MAR"), "antarctica": ("Picard", "Thermap")}


@pytest.fixture(scope="module")
def greenland():
    return snowstan.load("builtin:greenland")


def said(fit, sites, depths=(10,)):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.predict(sites, depths, progress=False)
    return " ".join(str(warning.message) for warning in caught)


def test_all_that_is_built_in_takes_under_8_mb():
    assert sum(path.stat().st_size for path in builtin_path("").iterdir()) < 8_000_000


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (-79.47, -112.09),
        (-90, 0),
        (-75.1, 123.35),
        (72.58, -38.46),
        (66.48, -46.28),
        (63.15, -44.82),
    ],
    ids=["WAIS Divide", "South Pole", "Dome C", "Summit", "DYE-2", "South Dome"],
)
def test_a_position_alone_gets_an_answer_with_no_warning(lat, lon, capsys):
    assert main(["predict", "builtin", f"--lat={lat}", f"--lon={lon}", "--draws", "100"]) == 0
    printed = capsys.readouterr()
    assert printed.err == "" and "Depth of 830 kg/m³" in printed.out


def test_greenlands_firn_has_ice_where_it_melts_and_more_of_it_than_in_the_1990s(greenland):
    sites = {"site": ["Summit", "KAN-U"], "lat": [72.58, 67.0], "lon": [-38.46, -47.02]}
    early, late = (
        snowstan.predict_derived(greenland, sites, 5, year=year, draws=200).isel(depth_m=0)
        for year in (1995, 2013)
    )
    assert late["ice_fraction_q95"][0] < 0.05
    assert late["ice_fraction_q05"][1] > early["ice_fraction_q95"][1] > 0.2


@pytest.mark.parametrize("region", REGIONS)
def test_each_is_converged_and_holds_no_measurement(region):
    path, fit = builtin_path(f"{region}.nc"), snowstan.load(f"builtin:{region}")
    assert fit.verdict.trusted and fit.spec.model.name == "melt_svsd"
    observed = xr.load_dataset(path, group="observed_data", engine="h5netcdf")
    assert observed.sizes == {"measurement": 0} and "layering" not in fit.posterior
    assert fit.posterior["theta"].sizes["site"] == len(fit.spec.sites) > 20


@pytest.mark.parametrize("region", REGIONS)
def test_each_gives_a_profile_near_herron_and_langways_without_a_warning(region):
    fit, site, depth = snowstan.load(f"builtin:{region}"), DRY_SNOW[region], [0, 10, 30, 60]
    assert said(fit, places(*site), depth) == ""
    found = fit.predict(places(*site), depth, progress=False).isel(site=0)
    np.testing.assert_allclose(found["mean"], snowstan.herron_langway(depth, *site[2:]), atol=70)
    assert ((found["sd"] > 5) & (found["sd"] < 50)).all()


@pytest.mark.parametrize("region", REGIONS)
def test_the_summary_and_every_output_give_the_credit(region, tmp_path, capsys):
    name, sites = f"builtin:{region}", places(*DRY_SNOW[region])
    fit = snowstan.load(name)
    words = (*CREDITED[region], f"{len(fit.cores.table)} cores")
    sites.to_csv(tmp_path / "sites.csv", index=False)
    files = ["--at", str(tmp_path / "sites.csv"), "--derived", str(tmp_path / "firn.csv")]
    assert main(["predict", name, *files, "--depths", "0:20:10"]) == 0
    printed = capsys.readouterr()
    assert main(["summary", name]) == 0
    summary = capsys.readouterr().out
    assert main(["summary", name, "--json"]) == 0
    as_json = json.loads(capsys.readouterr().out)
    dataset = fit.predict(sites, [10], progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SnowstanWarning)
        mapped = snowstan.make_map(fit, points=20, draws=100, progress=False)
    assert f"snowstan summary {name}" in printed.err and CREDITED[region][0] not in printed.err
    texts = [summary, as_json["origin"][0], dataset.credit, mapped.credit]
    assert all(word in text for text in texts for word in words)

    cores = fit.cores.table
    nearest = distance_km(sites["lat"], sites["lon"], cores["lat"], cores["lon"]).min()
    assert f"nearest core is {nearest:,.0f} km" in printed.err
    assert "nearest_core_km" in printed.out
    for given in pd.read_csv(tmp_path / "firn.csv"), dataset:
        np.testing.assert_allclose(given["nearest_core_km"], nearest, atol=0.06)


def test_the_nearest_core_is_that_of_a_full_search(greenland):
    rng, cores = np.random.default_rng(0), greenland.cores.table
    sites = places(rng.uniform(-90, 90, 200), rng.uniform(-180, 360, 200))
    expected = distance_km(sites["lat"], sites["lon"], cores["lat"], cores["lon"]).min(axis=1)
    np.testing.assert_allclose(nearest_core_km(greenland, sites), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("site", "warning"),
    [
        (places(73.5, -41.0, -35.0), "Temperature (°C) is outside the fitted range"),
        (places(73.5, -41.0, -29.0, 2.5), "SMB (m w.e./yr) is outside the fitted range"),
        (places(-75.0, 120.0), "other hemisphere"),
    ],
)
def test_it_warns_beyond_its_cores(greenland, site, warning):
    assert warning in said(greenland, site)


def test_what_needs_the_measurements_refuses_and_says_why(greenland, tmp_path, capsys):
    cores, out = greenland.cores, tmp_path / "out"
    for call in (
        greenland.log_likelihood,
        lambda: snowstan.report(greenland, out),
        lambda: snowstan.fit(cores),
        lambda: snowstan.stan_data(cores),
        lambda: snowstan.export(cores, out=out),
        lambda: snowstan.compare(cores, out=out),
        lambda: snowstan.crossval(cores, out=out),
        *(
            lambda name=name: getattr(plots, f"plot_{name}")(greenland)
            for name in ("core_fits", "residuals", "each_core", "scatter")
        ),
        *(
            lambda name=name: getattr(plots, f"plot_{name}")(cores)
            for name in ("cores", "profiles", "semivariograms")
        ),
    ):
        with pytest.raises(InputError, match="needs the measurements, and a built-in fit has none"):
            call()
    assert main(["report", "builtin:greenland", "--out", str(tmp_path / "page.html")]) == 2
    assert "A report needs the measurements" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="Choose builtin:greenland or builtin:antarctica"):
        snowstan.load("builtin:alps")


def test_a_saved_copy_is_the_same_fit(greenland, tmp_path):
    greenland.save(tmp_path / "copy.nc")
    copy, sites = snowstan.load(tmp_path / "copy.nc"), places(*DRY_SNOW["greenland"])
    assert copy.verdict == greenland.verdict
    xr.testing.assert_identical(copy.predict(sites, [5]), greenland.predict(sites, [5]))


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
def test_a_fit_without_its_measurements_and_digits_predicts_as_before(layered_fit):
    small = as_built_in(layered_fit, "builtin:simulated", "nobody", "simulated", draws=10**6)
    sites = layered_fit.cores.table.assign(lat=lambda table: table["lat"] + 0.1, section_m=0.5)
    whole, cut = (fit.predict(sites, [0, 3, 20, 80]) for fit in (layered_fit, small))
    for name in ("mean", "sd", "obs_q05", "obs_q95"):
        np.testing.assert_allclose(cut[name], whole[name], atol=1.5)
    assert small.residual_check == layered_fit.residual_check
    assert small.spec.deepest_m == layered_fit.spec.deepest_m


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
@pytest.mark.parametrize("region", REGIONS)
def test_each_is_a_fit_of_the_real_cores(region, real_data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    script, fit = importlib.import_module("make_builtin"), snowstan.load(f"builtin:{region}")
    measured = specify(script.cores_of(real_data, script.MODEL, region), script.MODEL)
    pd.testing.assert_frame_equal(fit.spec.sites, measured.sites)
    np.testing.assert_allclose(fit.spec.bottom_m, measured.bottom_m)
    cores, off = measured.cores.table[::7], []
    for core in cores.index:
        rows = measured.cores.measurements[measured.core_rows[core]]
        found = fit.predict(cores.loc[[core]], rows["depth_m"], draws=100, progress=False)
        off.append(abs(np.median(found["mean"][0] - rows["density_kg_m3"].to_numpy())))
    # Icy cores of one place and year differ by more than dry ones do.
    melts = melt_is_likely(cores["temperature_c"])
    assert (
        np.max(off, where=~melts, initial=0) < 40 and np.sum(off, where=melts) <= 40 * melts.sum()
    )
