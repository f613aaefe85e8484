"""Whole fits, with real compiled models."""

import errno
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from compiles import compiling
from monte_carlo import assert_same_distribution, assert_within_error

import snowstan
from snowstan import InputError, SnowstanError
from snowstan.cli import main
from snowstan.fits import continuing, fitting

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
QUICK = {"chains": 2, "draws": 30, "thin": 1, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def survey():
    return snowstan.simulate(3, sites=6, measurements=300)


@pytest.fixture
def command(survey, tmp_path):
    survey.save(tmp_path)
    return ["fit", str(tmp_path / "measurements.csv"), "--cores", str(tmp_path / "cores.csv")]


@pytest.fixture
def no_compile(monkeypatch):
    monkeypatch.setattr(fitting, "compile_model", lambda *_: pytest.fail("it compiled"))


@pytest.mark.long
def test_intervals_cover_the_truth():
    covered = {"surface_density": [], "k": [], "critical_density": []}
    for seed in range(24):
        survey = snowstan.simulate(seed, sites=20, measurements=1500)
        fit = snowstan.fit(survey.cores, **QUICK | {"draws": 250})
        for name, hits in covered.items():
            low, high = np.quantile(fit.draws(name), [0.05, 0.95], axis=0)
            true = survey.truth[:20].filter(regex=rf"^{name}\d?$").to_numpy().reshape(low.shape)
            hits.append((low <= true) & (true <= high))
    for name, hits in covered.items():
        # A survey's sites are not independent, so the error comes from the spread of the surveys.
        rates = np.array([survey_hits.mean() for survey_hits in hits])
        error = rates.std(ddof=1) / np.sqrt(len(rates))
        assert error < 0.025, name
        # These truths are not drawn from the prior, so the rate need not be just 0.9.
        outside = rates.mean() - np.clip(rates.mean(), 0.83, 0.96)
        assert_within_error(outside, error, len(rates) - 1, name)


@pytest.mark.parametrize(
    ("name", "prior"),
    [compiling(name, name, "reference") for name in snowstan.MODELS]
    + [
        compiling(name, name, "paper")
        for name in ("smoothed_svsd", "svsd_factor2", "herron_langway_calibrated")
    ],
)
def test_every_model_fits_saves_loads_and_predicts(survey, tmp_path, name, prior):
    fit = snowstan.fit(survey.cores, name, prior=prior, out=tmp_path / "fit.nc", **QUICK)
    again = snowstan.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.posterior, fit.posterior)
    assert again.summary()["median"].notna().all()
    ours = sum(values.sum(axis=-1) for _, values in again.log_likelihood())
    np.testing.assert_allclose(ours, again.sample_stats["total_log_likelihood"], 0, 0.01)
    rows = survey.cores.measurements.query("core == 'sim-05'")
    found = again.predict(survey.cores.table, rows["depth_m"]).sel(site="sim-05")
    assert (
        np.mean(rows["density_kg_m3"].between(found["obs_q05"].data, found["obs_q95"].data)) > 0.6
    )


def test_the_same_seed_gives_the_same_draws_however_many_chains_run_at_once(survey):
    one, many, other = (
        snowstan.fit(survey.cores, **QUICK | {"chains": 3} | change).posterior
        for change in ({"jobs": 1}, {"jobs": 3}, {"seed": 2})
    )
    xr.testing.assert_identical(one, many)
    assert len(np.unique([*one["nu"][:, 0], *other["nu"][:, 0]])) == 6


def test_chains_are_carried_on_to_the_limit_and_a_seed_fixes_their_draws(survey, monkeypatch):
    short = snowstan.fit(survey.cores, **QUICK | {"draws": 201})
    assert "stopped_because" not in short.attrs  # as the user chose the length
    monkeypatch.setattr(continuing, "shortfall", lambda _: "the test says so")
    monkeypatch.setattr(fitting, "thinning_range", lambda _: (1, 4))
    monkeypatch.setattr("snowstan.fits.diagnostics.MAX_DIVERGENT_SHARE", 1)
    monkeypatch.setattr(continuing, "_DRAWS_FOR_ENOUGH_ESS", 400)
    options = QUICK | {"draws": 201, "thin": None}
    one, two = (snowstan.fit(survey.cores, **options, jobs=jobs) for jobs in (1, 2))
    xr.testing.assert_identical(one.posterior, two.posterior)
    assert one.attrs["thin"] == 4 and "limit of 4" in one.attrs["stopped_because"]
    first, all_of_it = short.posterior["surface_density"], one.posterior["surface_density"]
    assert all_of_it.shape == first.shape
    np.testing.assert_array_equal(all_of_it[:, :51], first[:, ::4])
    later = all_of_it[:, 51:].to_numpy()
    assert_same_distribution(*(np.concatenate(part) for part in (first.data, later)), chains=2)
    steps = one.sample_stats["step_size"]
    np.testing.assert_allclose(steps, short.sample_stats["step_size"], rtol=1e-8)


def test_an_interrupt_while_chains_are_carried_on_keeps_the_shorter_fit(
    survey, tmp_path, monkeypatch
):
    monkeypatch.setattr(continuing, "reason_to_stop", lambda *_: "")
    monkeypatch.setattr(continuing.Sample, "doubled", Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setattr(fitting, "cache_dir", lambda: tmp_path)
    with pytest.raises(KeyboardInterrupt), pytest.warns(match="was saved as"):
        snowstan.fit(survey.cores, **QUICK | {"thin": None})
    (saved,) = tmp_path.rglob("*.nc")
    assert snowstan.load(saved).posterior.sizes["draw"] == 30


def test_awkward_cores_are_ordinary_and_their_names_survive(tmp_path, capsys):
    names = ["NA", "007", "=1+1", "Dôme C"]
    depth = np.array([1.0, 10, 40, 90, 190])
    lines = ["core,lat,lon,temperature_c,smb_m_we,depth_m,density_kg_m3"]
    for name, place in zip(names, ["-90,0", "-80,180", "-80,-180", "-75,123"], strict=True):
        density = snowstan.herron_langway(depth, -30, 0.2) + np.array([9, -7, 5, -6, 14])
        lines += [
            f"{name},{place},-30,0.2,{x},{y:.1f}" for x, y in zip(depth, density, strict=True)
        ]
    assert density[-1] > 917
    folder = tmp_path / "Søren's cores"
    folder.mkdir()
    table, out = str(folder / "all in one.csv"), str(folder / "my fit.nc")
    Path(table).write_text("\n".join(lines), "utf-8")
    assert main(["fit", table, "--out", out, "--draws", "100", "--seed", "1"]) == 0
    printed = capsys.readouterr().out

    fit = snowstan.load(out)
    assert fit.verdict.text in printed and fit.verdict.max_rhat < 1.2
    assert list(fit.posterior["core"].data) == names
    assert list(fit.posterior["site"].data) == ["NA", "007", "Dôme C"]
    sites, density = str(folder / "sites.csv"), str(folder / "density.csv")
    fit.cores.table.to_csv(sites, index=False)
    assert main(["predict", out, "--at", sites, "--depths", "0:10:10", "--out", density]) == 0
    written = pd.read_csv(density, dtype={"site": str}, keep_default_na=False)
    assert list(written["site"][::2]) == ["NA", "007", "'=1+1", "Dôme C"]
    assert written["mean"].between(250, 650).all()


def test_a_single_core_fits(survey):
    fit = snowstan.fit(survey.cores.select(["sim-05"]), **QUICK)
    assert np.isfinite(fit.predict(survey.cores, [0, 5])["q95"]).all()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("cores.csv", r"\blat\b", "x", "lat"),
        ("cores.csv", r"(sim-02,[^,]*),[^,]*", r"\1,91", "91"),
        ("cores.csv", r"(sim-02,.*),[\d.]+,Sim", r"\1,0,Sim", "(?i)smb"),
        ("measurements.csv", "sim-03", "stranger", "stranger"),
        ("measurements.csv", r"sim-.*\n", "", "measurements.csv"),
    ],
)
def test_bad_input_is_refused_before_any_compile(
    command, tmp_path, capsys, no_compile, file, old, new, message
):
    (tmp_path / file).write_text(re.sub(old, new, (tmp_path / file).read_text()))
    assert main([*command, "--out", str(tmp_path / "fit.nc")]) == 2
    said = capsys.readouterr().err
    assert re.search(message, said) and file in said and said.count("error:") == 1


@pytest.mark.parametrize(
    "options",
    [
        "--chains 0",
        "--draws -5",
        "--seed -1",
        "--jobs 0",
        "--model none",
        "--prior x",
        "--out .",
        "--out cores.csv/f.nc",
        "--out cores.csv",
        "--out measurements.csv",
    ],
)
def test_bad_options_are_refused_before_any_compile(
    command, tmp_path, monkeypatch, no_compile, options
):
    monkeypatch.chdir(tmp_path)
    assert main([*command, "--out", "fit.nc", *options.split()]) == 2


def test_a_fit_in_python_does_not_replace_what_it_was_read_from(command, no_compile):
    cores = snowstan.read_cores(command[1], command[3])
    for path in command[1::2]:
        with pytest.raises(InputError, match="is an input"):
            snowstan.fit(cores, out=path)


def test_a_finished_fit_outlives_a_full_disk(survey, tmp_path, monkeypatch):
    out, write_bytes = tmp_path / "full" / "fit.nc", Path.write_bytes
    out.parent.mkdir()
    out.write_text("the earlier fit")

    def write_half(path, content):
        if path.parent != out.parent:
            return write_bytes(path, content)
        write_bytes(path, content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    monkeypatch.setattr(fitting, "cache_dir", lambda: tmp_path / "cache")
    with pytest.raises(SnowstanError, match="disk is full") as raised:
        snowstan.fit(survey.cores, out=out, **QUICK)
    assert [path.read_text() for path in out.parent.iterdir()] == ["the earlier fit"]
    rescued = re.search(r"saved as (.*\.nc)", str(raised.value))[1]
    assert snowstan.load(rescued).posterior.sizes["draw"] == 30


def test_a_program_with_another_likelihood_never_predicts(small_fit):
    stats = small_fit.sample_stats.assign(
        total_log_likelihood=lambda s: s["total_log_likelihood"] + 1
    )
    other = snowstan.Fit(small_fit.spec, small_fit.posterior, stats, small_fit.attrs)
    with pytest.raises(InputError, match="another mean curve or error distribution"):
        other.predict(other.cores, [1])


def test_two_fits_at_once_share_a_cache(command, tmp_path):
    options = [sys.executable, "-m", "snowstan", *command, "--draws", "20", "--seed", "4", "--out"]
    runs = [subprocess.Popen([*options, tmp_path / name]) for name in ("a.nc", "b.nc")]
    assert [run.wait() for run in runs] == [0, 0]
    xr.testing.assert_identical(*(snowstan.load(tmp_path / n).posterior for n in ("a.nc", "b.nc")))


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_command_and_its_chains(command, tmp_path, sent):
    words = [*command, "--thin", "10000", "--out", tmp_path / "fit.nc"]
    with psutil.Popen([sys.executable, "-m", "snowstan", *words], stderr=subprocess.PIPE) as run:
        chains = []
        while not chains:
            assert run.poll() is None
            time.sleep(0.1)
            chains = [p for p in run.children(recursive=True) if "thin=10000" in arguments(p)]
        run.send_signal(sent)
        try:
            said = run.communicate(timeout=120)[1]
        finally:
            if run.poll() is None:
                run.kill()
    assert (run.returncode, b"Traceback" in said) == (130, False)
    assert not psutil.wait_procs(chains, timeout=10)[1]
    assert not (tmp_path / "fit.nc").exists()


def arguments(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


@pytest.mark.long
def test_real_antarctic_cores_converge(real_data):
    folder = real_data / "antarctica"
    cores = snowstan.read_cores(folder / "measurements.csv", folder / "cores.csv")
    fit = snowstan.fit(cores, draws=250, seed=1, progress=False)
    assert fit.verdict.trusted
    assert 280 < fit.summary().loc["surface_density", "median"] < 420
    # Over posterior draws the interpolated truncation stays within 0.01 of the exact one.
    ours = sum(values.sum(axis=-1) for _, values in fit.log_likelihood())
    np.testing.assert_allclose(ours, fit.sample_stats["total_log_likelihood"], 0, 0.01)


@pytest.mark.long
def test_unseen_greenland_sites_beat_herron_langway(real_data, tmp_path):
    """Each fifth of the sites is left out in turn. A few dense cores decide any one fifth's
    coverage, which runs from 90 to 97%."""
    folder = real_data / "greenland"
    cores = snowstan.read_cores(folder / "measurements.csv", folder / "cores.csv")
    found = snowstan.crossval(cores, out=tmp_path, **QUICK | {"draws": 200}).predictions
    rows = found[found["model"] == "smoothed_svsd"].merge(cores.table, on="core")
    assert len(rows) == len(cores.measurements)
    density, climates = rows["density_kg_m3"], rows[["depth_m", "temperature_c", "smb_m_we"]]
    published = np.ravel([snowstan.herron_langway(*row) for row in climates.to_numpy()])
    assert (rows["mean"] - density).abs().mean() < (published - density).abs().mean()
    assert 0.85 <= density.between(rows["obs_q05"], rows["obs_q95"]).mean() <= 0.95
