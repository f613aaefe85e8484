"""Whole fits with a Vecchia process, and what is said before one starts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from monte_carlo import assert_same_distribution

import snowstan
from snowstan import InputError, SnowstanWarning
from snowstan.cli import main
from snowstan.fits import cost, fitting
from snowstan.model.specification import specify
from snowstan.sampler.schedule import Schedule, thinning_for

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
QUICK = {"chains": 2, "draws": 30, "thin": 1, "seed": 1, "progress": False}


def compilation(sites, model="layered_svsd"):
    return snowstan.simulate(1, sites=sites, measurements=12 * sites, model=model, layout="sumup")


@pytest.fixture
def no_compile(monkeypatch):
    def stop(*_):
        raise snowstan.ToolchainError("it got as far as the compile")

    monkeypatch.setattr(fitting, "compile_model", stop)


@pytest.mark.long
@pytest.mark.parametrize("model", ["layered_svsd", "smoothed_svsd", "melt_svsd"])
def test_a_noncentred_fit_has_the_exact_fits_posterior(model):
    cores = compilation(45, model).cores
    settings = QUICK | {"draws": 1000, "thin": 3}
    exact, vecchia = (snowstan.fit(cores, model, neighbours=m, **settings) for m in (0, 20))
    assert list(vecchia.posterior) == list(exact.posterior)
    for name in ("theta", "gamma", "V", "nugget", "range_km"):
        assert_same_distribution(exact.draws(name), vecchia.draws(name), chains=2, name=name)


def test_the_command_records_its_neighbours(tmp_path):
    compilation(8).save(tmp_path)
    words = f"fit {tmp_path}/measurements.csv --cores {tmp_path}/cores.csv --model layered_svsd"
    words += f" --neighbours 3 --chains 2 --draws 30 --quiet --out {tmp_path}/fit.nc"
    assert main(words.split()) == 0
    fit = snowstan.load(tmp_path / "fit.nc")
    assert fit.spec.model.neighbours == fit.attrs["neighbours"] == 3
    assert "vecchia_scatter" in fit.attrs["stan_code"]


def test_format_3_opens_whole_and_gives_stans_likelihood(tmp_path):
    """A layered fit of eight simulated sites with three neighbours. It is never remade."""
    fit = snowstan.load(Path(__file__).with_name("simulated_format3.nc"))
    assert fit.spec.model.neighbours == 3 and fit.spec.model.shipped
    total = sum(values.sum(axis=-1) for _, values in fit.log_likelihood())
    np.testing.assert_allclose(total, fit.sample_stats["total_log_likelihood"], atol=0.02)
    site = {"lat": [-80.0], "lon": [-110.0], "temperature_c": [-30.0], "smb_m_we": [0.2]}
    assert 300 < fit.predict(pd.DataFrame(site), [5])["mean"].item() < 600
    fit.save(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc", engine="h5netcdf").attrs["format_version"] == 3
    xr.testing.assert_identical(snowstan.load(tmp_path / "again.nc").posterior, fit.posterior)


@pytest.mark.parametrize(("local_km", "found"), [(2.0, "passed"), (50.0, "failed")])
def test_a_copy_of_a_vecchia_program_has_its_correlation_checked(tmp_path, local_km, found):
    program = snowstan.stan_file(snowstan.variant("layered_svsd", neighbours=1))
    (tmp_path / "mine.stan").write_text(program.read_text())
    correlation = snowstan.Correlation(local_km=local_km)
    given = {"correlation": correlation, "data": {"local_km": 2.0}, "neighbours": 5}
    model = snowstan.variant(tmp_path / "mine.stan", **given)
    assert snowstan.fit(compilation(40).cores, model, **QUICK).attrs["correlation_check"] == found


def test_too_many_sites_are_refused_before_any_compile(no_compile):
    cores = compilation(8).cores
    table = cores.table.iloc[[0] * 5001].assign(
        core=np.arange(5001).astype(str), lat=np.linspace(-85, -70, 5001)
    )
    rows = cores.measurements.iloc[[0] * 5001].assign(core=table["core"].to_numpy())
    many = snowstan.Cores(table.reset_index(drop=True), rows.reset_index(drop=True))
    with pytest.raises(InputError, match="5,001 sites, and a fit takes at most 5,000"):
        snowstan.fit(many, "layered_svsd")


@pytest.mark.parametrize(("sites", "said"), [(8, False), (700, True)])
def test_a_long_fit_says_what_it_will_take_before_it_compiles(no_compile, capsys, sites, said):
    with pytest.raises(snowstan.ToolchainError):
        snowstan.fit(compilation(sites).cores, "layered_svsd", jobs=1, progress=False)
    text = capsys.readouterr().err
    assert ("700 sites with 20 neighbours each will take about" in text) == said
    assert ("GB of memory" in text) == said


def test_the_estimate_follows_the_work_and_warns_of_too_little_memory():
    small, large = (specify(compilation(n).cores, "svsd") for n in (200, 400))
    first, second, longer = (
        cost.estimate(spec, Schedule(draws), 4, draws, 1, "auto")
        for spec, draws in ((small, 1000), (large, 1000), (small, 10**9))
    )
    assert second.seconds / first.seconds == pytest.approx(2, abs=0.1)
    with pytest.warns(SnowstanWarning, match="may run out of the machine's.*fewer --draws"):
        cost.announce(longer, small)


def test_only_a_large_vecchia_fit_thins_less():
    cores = compilation(600).cores
    vecchia, exact = (specify(cores, "layered_svsd", neighbours=m) for m in (None, 0))
    assert [thinning_for(None, vecchia), thinning_for(None, exact)] == [2, 4]
    assert thinning_for(7, vecchia) == 7
