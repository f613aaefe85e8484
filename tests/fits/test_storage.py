import json
import pickle
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import snowstan
from snowstan import InputError
from snowstan.cli import main
from snowstan.fits import diagnostics
from snowstan.fits.diagnostics import arviz


def test_format_1_opens_whole_and_gives_stans_likelihood(small_fit):
    assert dict(small_fit.posterior["k"].sizes) == {"chain": 4, "draw": 100, "site": 10, "stage": 4}
    assert (len(small_fit.cores.table), len(small_fit.cores.measurements)) == (11, 900)
    assert (small_fit.attrs["seed"], small_fit.spec.prior.name) == (1, "reference")
    ours = sum(values.sum(axis=-1) for _, values in small_fit.log_likelihood())
    np.testing.assert_allclose(ours, small_fit.sample_stats["total_log_likelihood"], 0, 0.01)
    assert np.isfinite(small_fit.predict(small_fit.cores, [0, 20])["mean"]).all()


def test_format_2_opens_whole_and_gives_stans_likelihood(layered_fit, tmp_path):
    sizes = layered_fit.posterior.sizes
    assert (sizes["chain"], sizes["draw"], sizes["core"]) == (4, 100, 7)
    assert len(layered_fit.cores.measurements) == 300
    ours = sum(values.sum(axis=-1) for _, values in layered_fit.log_likelihood())
    np.testing.assert_allclose(ours, layered_fit.sample_stats["total_log_likelihood"], 0, 0.01)
    assert np.isfinite(layered_fit.predict(layered_fit.cores, [0, 20])["obs_q95"]).all()
    layered_fit.save(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc", engine="h5netcdf").attrs["format_version"] == 2
    xr.testing.assert_identical(
        snowstan.load(tmp_path / "again.nc").posterior, layered_fit.posterior
    )


def test_format_4_opens_whole_and_gives_stans_likelihood(tmp_path):
    """A melt fit of six simulated sites, which is never remade."""
    fit = snowstan.load(Path(__file__).with_name("simulated_format4.nc"))
    assert fit.posterior["melt"].shape == (4, 100, 6) and len(fit.cores.measurements) == 159
    ours = sum(values.sum(axis=-1) for _, values in fit.log_likelihood())
    np.testing.assert_allclose(ours, fit.sample_stats["total_log_likelihood"], 0, 0.01)
    found = fit.predict(fit.spec.sites[:1], [0, 5, 20], year=2010)["median"]
    np.testing.assert_allclose(found, [[336.1, 408.9, 564.3]], atol=0.1)  # as when it was written
    fit.save(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc", engine="h5netcdf").attrs["format_version"] == 4
    xr.testing.assert_identical(snowstan.load(tmp_path / "again.nc").posterior, fit.posterior)


def test_saving_and_loading_loses_nothing(small_fit, tmp_path):
    extra = {
        "drilled": pd.Timestamp("2001-02-03"),
        "note": "Dôme",
        "year": [2001.0] * 10 + [np.nan],
    }
    cores = replace(small_fit.cores, table=small_fit.cores.table.assign(**extra))
    replace(small_fit, spec=replace(small_fit.spec, cores=cores)).save(tmp_path / "é fit.nc")
    again = snowstan.load(tmp_path / "é fit.nc")
    xr.testing.assert_identical(again.posterior, small_fit.posterior)
    xr.testing.assert_identical(again.sample_stats, small_fit.sample_stats)
    pd.testing.assert_frame_equal(again.cores.measurements, cores.measurements)
    pd.testing.assert_frame_equal(
        again.cores.table, cores.table.assign(drilled="2001-02-03 00:00:00")
    )
    pd.testing.assert_frame_equal(again.diagnostics, small_fit.diagnostics)
    assert again.verdict == small_fit.verdict
    assert (again.attrs, again.spec.settings()) == (small_fit.attrs, small_fit.spec.settings())


def test_tail_ess_is_computed_only_if_asked_for_and_is_then_saved(
    small_fit_path, tmp_path, monkeypatch
):
    old = snowstan.load(small_fit_path)
    expected = arviz().ess(old.posterior, var_names="tau", method="tail", prob=(0.05, 0.95))["tau"]
    np.testing.assert_allclose(
        old.diagnostics.query("variable == 'tau'")["ess_tail"], expected, 1e-4
    )
    old.save(tmp_path / "new.nc")
    monkeypatch.setattr(diagnostics, "tail_ess", pytest.fail)
    assert snowstan.load(small_fit_path).verdict.trusted
    pd.testing.assert_frame_equal(snowstan.load(tmp_path / "new.nc").diagnostics, old.diagnostics)
    assert xr.load_dataset(tmp_path / "new.nc", engine="h5netcdf").attrs["format_version"] == 1


def test_arviz_opens_it(small_fit_path):
    data = arviz().from_netcdf(small_fit_path)
    assert data.attrs["format_version"] == 1
    assert data.sample_stats["diverging"].dtype == bool
    for name in [
        "surface_density",
        "k",
        "A",
        "E",
        "critical_density",
        "critical_depth",
        "tau",
        "gamma",
        "nu",
    ]:
        assert data.posterior[name].attrs["units"]


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.999])
def test_a_truncated_file_is_refused(small_fit_path, tmp_path, share):
    content = small_fit_path.read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"cut\.nc is damaged or cut short"):
        snowstan.load(tmp_path / "cut.nc")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_foreign_files_are_refused_and_nothing_in_them_runs(tmp_path, capsys):
    (tmp_path / "empty.nc").touch()
    (tmp_path / "pickle.nc").write_bytes(pickle.dumps(Trap(tmp_path / "ran")))
    xr.Dataset({"x": ("i", [1, 2])}).to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    with h5py.File(tmp_path / "plain.nc", "w") as file:
        file["x"] = [1, 2]
    for name in ("empty.nc", "pickle.nc", "grid.nc", "plain.nc"):
        assert main(["summary", str(tmp_path / name)]) == 2
        assert f"{name} is not a snowstan fit" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
    for path in (tmp_path, tmp_path / "absent.nc"):
        with pytest.raises(InputError, match="Cannot read"):
            snowstan.load(path)


def test_a_newer_format_asks_for_an_upgrade(small_fit_path, tmp_path):
    path = shutil.copy(small_fit_path, tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(InputError, match=r"format version 5.*Upgrade"):
        snowstan.load(path)


@pytest.mark.parametrize(
    "part", ["posterior/theta", "sample_stats", "observed_data/depth_m", "settings"]
)
def test_a_missing_or_garbled_part_is_refused(small_fit_path, tmp_path, part):
    path = shutil.copy(small_fit_path, tmp_path)
    with h5py.File(path, "r+") as file:
        if part == "settings":
            file["constant_data"].attrs[part] = json.dumps({"model": "__import__('os')"})
        else:
            del file[part]
    with pytest.raises(InputError, match="damaged"):
        snowstan.load(path)


@pytest.mark.parametrize("library", ["h5py", "h5netcdf"])
def test_a_missing_library_is_named_and_the_fit_is_not_blamed(small_fit_path, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(snowstan.SnowstanError, match=f"force-reinstall {library}") as caught:
        snowstan.load(small_fit_path)
    assert "damaged" not in str(caught.value)
