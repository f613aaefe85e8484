"""An export, run from R and by plain cmdstanpy."""

import json
import shutil
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import snowstan
from snowstan.cli import main
from snowstan.exporting import folder, manifest
from snowstan.model.specification import specify
from snowstan.sampler.warmup import Tuning
from snowstan.toolchain.source import flatten

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")


def test_the_folder_stands_alone(exported, tiny_cores):
    names = "model.stan data.json init_1.json init_2.json metric.json index.csv fit.R export.json"
    assert {path.name for path in exported.iterdir()} == set(names.split())
    program = (exported / "model.stan").read_text("utf-8")
    assert program == flatten(snowstan.stan_file(), "stan")
    assert "#include" not in program
    assert "@" not in (exported / "fit.R").read_text()
    data = json.loads((exported / "data.json").read_text())
    assert data["n_blocks"] == 1 + data["n_sites"]
    index = pd.read_csv(exported / "index.csv")
    assert index["core"].tolist() == tiny_cores.table["core"].tolist()
    assert index["site_index"].tolist() == data["site"]
    assert index["campaign_index"].tolist() == data["campaign"]


@pytest.mark.filterwarnings("ignore:Intervals from 40 draws")
def test_r_gives_the_very_draws_of_fit(exported, run_fit_r, tiny_cores, export_settings, tmp_path):
    moved = shutil.copytree(exported, tmp_path / exported.name)
    assert "Worst R-hat" in run_fit_r(moved).stdout
    # From a third place, where the path of the data that the chains name no longer holds.
    moved = moved.rename(tmp_path / "home again")
    assert main(["collect", "--export", str(moved), "--out", str(tmp_path / "fit.nc")]) == 0
    ours, theirs = snowstan.fit(tiny_cores, **export_settings), snowstan.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(theirs.posterior, ours.posterior, rtol=1e-7, atol=1e-7)
    xr.testing.assert_allclose(theirs.sample_stats, ours.sample_stats, rtol=1e-7)
    assert theirs.attrs["stan_code"] == flatten(snowstan.stan_file(), "stan")
    at = tiny_cores.table.head(1).assign(lat=-80.0), [0, 30]
    xr.testing.assert_allclose(theirs.predict(*at, seed=1), ours.predict(*at, seed=1), rtol=1e-5)
    summary = pd.read_csv(moved / "summary.csv", index_col="variable")
    assert summary.loc["nu", "mean"] == pytest.approx(ours.draws("nu").mean())

    again = run_fit_r(moved, check=False)
    assert again.returncode
    assert "holds an earlier run" in again.stderr


def test_a_layered_export_goes_through_r_and_back(run_fit_r, tiny_cores, export_settings, tmp_path):
    out = snowstan.export(tiny_cores, "layered_svsd", out=tmp_path / "out", **export_settings)
    assert json.loads((out / manifest.NAME).read_text())["format_version"] == 2
    assert "tail ESS" in run_fit_r(out, "layered_svsd").stdout
    snowstan.collect(export=out, out=tmp_path / "fit.nc")
    theirs = snowstan.load(tmp_path / "fit.nc")
    ours = snowstan.fit(tiny_cores, "layered_svsd", **export_settings)
    xr.testing.assert_allclose(theirs.posterior, ours.posterior, rtol=1e-6, atol=1e-6)
    summary = pd.read_csv(out / "summary.csv", index_col="variable")
    assert summary.loc["fade_m", "mean"] == pytest.approx(ours.draws("fade_m").mean())

    files = out / "draws"
    assert snowstan.collect(files, tiny_cores, "layered_svsd").posterior.equals(theirs.posterior)
    with pytest.raises(snowstan.InputError, match=r"variables of layered_svsd\.stan"):
        snowstan.collect(files, tiny_cores, "svsd")
    other = replace(ours.spec.prior, fade_prior=(1.0, 0.5))
    with pytest.raises(snowstan.InputError, match="differ in fade_prior"):
        snowstan.collect(files, tiny_cores, "layered_svsd", prior=other)


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
def test_a_melt_export_goes_through_r_and_back(run_fit_r, export_settings, tmp_path):
    cores = snowstan.simulate(5, sites=4, measurements=150, model="melt_svsd").cores
    # Each section is measured as two halves, which the model averages again.
    rows, middle = cores.measurements, cores.measurements["depth_m"]
    halves = pd.concat([rows.assign(bottom_m=middle), rows.assign(top_m=middle)])
    halves = halves.sort_index(kind="stable", ignore_index=True)
    cores = replace(
        cores, measurements=halves.assign(depth_m=halves.eval("(top_m + bottom_m) / 2"))
    )

    out = snowstan.export(cores, "melt_svsd", out=tmp_path / "out", **export_settings)
    assert json.loads((out / manifest.NAME).read_text())["format_version"] == 4
    run_fit_r(out, "melt_svsd")
    snowstan.collect(export=out, out=tmp_path / "fit.nc")
    theirs = snowstan.load(tmp_path / "fit.nc")
    ours = snowstan.fit(cores, "melt_svsd", **export_settings)
    assert len(theirs.cores.measurements) < len(halves)
    xr.testing.assert_allclose(theirs.posterior, ours.posterior, rtol=1e-6, atol=1e-6)
    at = cores.table.head(1).assign(lat=-80.0), [0, 5, 30]
    xr.testing.assert_allclose(theirs.predict(*at, seed=1), ours.predict(*at, seed=1), rtol=1e-4)
    summary = pd.read_csv(out / "summary.csv", index_col="variable")
    assert summary.loc["melt_sd", "mean"] == pytest.approx(ours.draws("melt_sd").mean())
    assert {"melt.1", "melt_trend.4", "critical_depth.1.1"} <= set(summary.index)

    files = out / "draws"
    assert snowstan.collect(files, cores, "melt_svsd").posterior.equals(theirs.posterior)
    with pytest.raises(snowstan.InputError, match=r"variables of melt_svsd\.stan"):
        snowstan.collect(files, cores, "layered_svsd")
    earlier = replace(cores, table=cores.table.assign(year=cores.table["year"] - 1))
    with pytest.raises(snowstan.InputError, match="differ in year"):
        snowstan.collect(files, earlier, "melt_svsd")


def test_a_vecchia_export_goes_through_r_and_back(run_fit_r, export_settings, tmp_path):
    snowstan.simulate(5, sites=12, measurements=300).save(tmp_path)
    tables = [str(tmp_path / name) for name in ("measurements.csv", "cores.csv")]
    given, out = [tables[0], "--cores", tables[1], "--model=layered_svsd"], tmp_path / "out"
    options = [f"--{name}={value}" for name, value in (export_settings | {"draws": 10}).items()]
    assert main(["export", *given, *options, "--neighbours=4", "--quiet", "--out", str(out)]) == 0
    assert json.loads((out / manifest.NAME).read_text())["format_version"] == 3
    run_fit_r(out, snowstan.variant("layered_svsd", neighbours=4))
    theirs, cores = snowstan.collect(export=out), snowstan.read_cores(*tables)
    assert theirs.spec.model.neighbours == theirs.attrs["neighbours"] == 4
    assert main(["fit", *given, *options, "--neighbours=4", "--out", str(tmp_path / "a.nc")]) == 0
    ours = snowstan.load(tmp_path / "a.nc")
    xr.testing.assert_allclose(theirs.posterior, ours.posterior, rtol=1e-6, atol=1e-6)

    # Without the export, the data file says how many neighbours there were.
    files = out / "draws"
    assert main(["collect", *given, "--csv", str(files), "--out", str(tmp_path / "b.nc")]) == 0
    assert snowstan.load(tmp_path / "b.nc").spec.model.neighbours == 4
    for count, field in (0, "distance"), (5, "n_neighbours"):
        with pytest.raises(snowstan.InputError, match=f"differ in {field}"):
            snowstan.collect(files, cores, "layered_svsd", neighbours=count)
    data = json.loads((out / "data.json").read_text())
    data["block_centre"][0] += 0.01
    (out / "data.json").write_text(json.dumps(data))
    with pytest.raises(snowstan.InputError, match="was not sampled from"):
        snowstan.collect(export=out)


@pytest.mark.parametrize("name", ["model.stan", "data.json", "init_7.json", "fit.R", "draws"])
def test_nothing_is_overwritten(name, tiny_cores, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(snowstan.InputError, match=f"already holds {name}"):
        snowstan.export(tiny_cores, out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_input_in_the_folder_is_not_overwritten(tiny_tables, tmp_path, capsys):
    table = shutil.copy(tiny_tables[1], tmp_path / "index.csv")
    assert main(["export", str(tiny_tables[0]), "--cores", str(table), "--out", str(tmp_path)]) == 2
    assert "already holds index.csv" in capsys.readouterr().err
    assert table.read_bytes() == tiny_tables[1].read_bytes()


def test_a_failed_export_leaves_nothing(tiny_cores, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    tuning = Tuning(snowstan.stan_data(tiny_cores), [{}], np.ones(3), 0.1)
    monkeypatch.setattr(
        folder.fitting, "warmed_up", lambda *_, **__: nullcontext((None, tuning, 0))
    )
    monkeypatch.setattr(manifest, "write", full)
    with pytest.raises(OSError, match="No space"):
        snowstan.export(tiny_cores, out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("model", snowstan.MODELS)
def test_the_record_gives_back_every_variant(model, tiny_cores, tmp_path):
    table = tiny_cores.table.assign(drilled=pd.to_datetime(["2020-01-05", *[None] * 4]))
    rows = tiny_cores.measurements.assign(top_m=np.nan, bottom_m=np.nan)
    spec = specify(replace(tiny_cores, table=table, measurements=rows), model, "paper")
    manifest.write(tmp_path, spec, {})
    assert "NaN" not in (tmp_path / manifest.NAME).read_text()
    np.testing.assert_equal(manifest.read(tmp_path).stan_data(), spec.stan_data())


def test_plain_cmdstanpy_samples_without_a_preconditioner(tiny_tables, tmp_path):
    package = sorted(snowstan.include_path().rglob("*"))
    script = Path(__file__).parents[2] / "scripts" / "plain_cmdstanpy.py"
    options = ["--out", tmp_path, "--chains=1", "--warmup=100", "--draws=20"]
    done = subprocess.run([sys.executable, script, *tiny_tables, *options], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert sorted(snowstan.include_path().rglob("*")) == package
    fit, truth = (
        snowstan.load(tmp_path / "fit.nc"),
        pd.read_csv(tiny_tables[0].parent / "truth.csv"),
    )
    # Stan's random starts are hundreds of kg/m3 from the measurements.
    assert np.median(fit.draws("tau").mean(axis=0) / truth["tau"]) == pytest.approx(1, abs=0.5)
