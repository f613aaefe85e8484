"""stan/R/stan_data.R against `snowstan.stan_data`."""

import json
import re
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import snowstan
from snowstan.fits.labels import VARIABLES
from snowstan.model.layered_prior import LayeredPrior
from snowstan.model.melt_prior import MeltPrior
from snowstan.sampler.chains import Chain, run_chains

SCRIPT = snowstan.include_path() / "R" / "stan_data.R"
EXAMPLE = [snowstan.example_path() / name for name in ("measurements.csv", "cores.csv")]
SOURCE = "words <- commandArgs(TRUE); source(words[1]); m <- words[2]; k <- words[3]; "

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def assert_equal_data(path, ours):
    theirs = json.loads(path.read_text())
    assert set(theirs) == set(ours)
    for name, value in ours.items():
        value, other = np.asarray(value), np.asarray(theirs[name])
        # JSON keeps no width for a matrix without rows.
        assert other.shape == (value.shape if len(np.atleast_1d(value)) else (0,)), name
        assert other.dtype.kind == "i" or value.dtype.kind == "f" or not value.size, name
        np.testing.assert_allclose(other.ravel(), value.ravel(), 1e-11, 1e-11, err_msg=name)


@pytest.fixture
def awkward_tables(tmp_path):
    """Simulated cores with odd names, shared and chained sites, mixed depths and shuffled rows."""
    cores = snowstan.simulate(2, sites=7, measurements=200).cores
    table, rows = cores.table.copy(), cores.measurements.copy()
    names = dict(zip(table["core"], ["NA", "007", "7", "Dôme C", "a, b", *"xyz"], strict=True))
    table["core"], rows["core"] = table["core"].map(names), rows["core"].map(names)
    table.loc[:2, ["lat", "lon"]] = [[-80.0, 180.0], [-80.03, -180.0], [-80.015, 180.0]]
    table.loc[3, "campaign"] = None
    rows.loc[rows["core"] == "007", ["top_m", "bottom_m"]] = np.nan
    rows.loc[rows["core"] == "x", "depth_m"] = np.nan
    paths = tmp_path / "mesures é.csv", tmp_path / "cores.csv"
    rows.sample(frac=1, random_state=1).to_csv(paths[0], index=False)
    table.to_csv(paths[1], index=False, encoding="utf-8-sig")
    return paths


def test_the_example_tables(rscript, program, tmp_path):
    path = tmp_path / "data.json"
    rscript(SCRIPT, *EXAMPLE, path)
    assert_equal_data(path, snowstan.stan_data(snowstan.read_cores(*EXAMPLE)))
    chain = Chain(1, 1, 1, adapt="none", step_size=1e-9, max_depth=1)
    assert np.isfinite(run_chains(program, path, [chain], tmp_path)[0].draws["lp__"]).all()
    assert "exists" in rscript(SCRIPT, *EXAMPLE, path, check=False).stderr


def test_every_model_and_prior(rscript, awkward_tables, tmp_path):
    code = """for (model in names(snowstan_models)) for (prior in names(snowstan_priors)) {
      file <- paste(model, prior, snowstan_models[[model]]$program)
      write_json(stan_data(m, k, model, prior), file)
    }"""
    (out := tmp_path / "out").mkdir()
    (tmp_path / "run.R").write_text(SOURCE + code)
    rscript(tmp_path / "run.R", SCRIPT, *awkward_tables, cwd=out)
    cores = snowstan.read_cores(*awkward_tables)
    assert len(list(out.iterdir())) == len(snowstan.MODELS) * len(snowstan.PRIORS)
    for name, model in snowstan.MODELS.items():
        for prior in snowstan.PRIORS:
            ours = snowstan.stan_data(cores, name, prior)
            assert_equal_data(out / f"{name} {prior} {model.program}", ours)


def test_trends_and_one_core_from_data_frames(rscript, tiny_tables, tiny_cores, tmp_path):
    code = """prior <- snowstan_priors$reference
    prior$trends <- data.frame(
      field = c("log_k2", "alpha"), covariate = c("log_smb", "temperature"), sd = c(0.3, 0.2))
    m <- read.csv(m); k <- read.csv(k)
    write_json(stan_data(m, k, prior = prior), "all.json")
    write_json(stan_data(m[m$core == k$core[1], ], k[1, ], prior = prior), "one.json")"""
    (tmp_path / "run.R").write_text(SOURCE + code)
    rscript("run.R", SCRIPT, *tiny_tables, cwd=tmp_path)
    trends = (("log_k2", "log_smb", 0.3), ("alpha", "temperature", 0.2))
    prior = replace(snowstan.PRIORS["reference"], trends=trends)
    one = tiny_cores.select(tiny_cores.table["core"][:1])
    assert_equal_data(tmp_path / "all.json", snowstan.stan_data(tiny_cores, prior=prior))
    assert_equal_data(tmp_path / "one.json", snowstan.stan_data(one, prior=prior))


def test_changed_priors_for_the_layered_model(rscript, tiny_tables, tiny_cores, tmp_path):
    code = """plain <- within(snowstan_priors$reference, {eta_prior <- c(-1, 1); V_dof <- 30})
    write_json(stan_data(m, k, "layered_svsd", plain), "plain.json")
    own <- layered_prior()
    own$node_depth <- c(0, 5); own$trends <- own$trends[0, ]
    write_json(stan_data(m, k, "layered_svsd", own), "own.json")
    stan_data(m, k, "svsd", own)"""
    (tmp_path / "run.R").write_text(SOURCE + code)
    done = rscript("run.R", SCRIPT, *tiny_tables, cwd=tmp_path, check=False)
    assert "for layered_svsd alone" in done.stderr
    priors = {
        "plain": replace(snowstan.PRIORS["reference"], eta_prior=(-1, 1), V_dof=30),
        "own": replace(LayeredPrior.of(), node_depth=(0.0, 5.0), trends=()),
    }
    for name, prior in priors.items():
        ours = snowstan.stan_data(tiny_cores, "layered_svsd", prior)
        assert_equal_data(tmp_path / f"{name}.json", ours)


def test_years_and_a_changed_prior_for_the_melt_model(rscript, tmp_path):
    snowstan.simulate(3, sites=5, measurements=200, model="melt_svsd").save(tmp_path)
    tables = tmp_path / "measurements.csv", tmp_path / "cores.csv"
    table = pd.read_csv(tables[1]).assign(temperature_c=-15.0)
    table["year"] = ["2013-05-21", "1998", None, "2016.4", "2009", "2009"]
    table.loc[3, "lat"] = 67.0
    table.to_csv(tables[1], index=False)
    code = """own <- melt_prior()
    own$melt_trend_sd[2] <- 3; own$melt_trend_correlation[cbind(1:2, 2:1)] <- 0.5
    write_json(stan_data(m, k, "melt_svsd", own), "own.json")
    plain <- within(snowstan_priors$reference, V_dof <- 30)
    write_json(stan_data(m, k, "melt_svsd", plain), "plain.json")
    stan_data(m, k, "layered_svsd", own)"""
    (tmp_path / "run.R").write_text(SOURCE + code)
    said = rscript("run.R", SCRIPT, *tables, cwd=tmp_path, check=False).stderr
    assert f"lack one: {table['core'][2]}. For them the year 2009 is assumed" in said
    assert "for melt_svsd alone" in said
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = 0.5
    changes = {"melt_trend_sd": (1, 3, 0.7, 1), "melt_trend_correlation": correlation.tolist()}
    priors = {
        "own": replace(MeltPrior.of(), **changes),
        "plain": replace(snowstan.PRIORS["reference"], V_dof=30),
    }
    for name, prior in priors.items():
        ours = snowstan.stan_data(snowstan.read_cores(*tables), "melt_svsd", prior)
        assert_equal_data(tmp_path / f"{name}.json", ours)

    table.assign(year="last summer").to_csv(tables[1], index=False)
    done = rscript(SCRIPT, *tables, tmp_path / "data.json", "melt_svsd", check=False)
    assert "cores.csv" in done.stderr and "data row 1: year must be" in done.stderr


@pytest.mark.parametrize("region", ["antarctica", "greenland", "greenland-melt"])
def test_real_cores(region, rscript, real_data, tmp_path):
    tables = real_data / region / "measurements.csv", real_data / region / "cores.csv"
    cores = snowstan.read_cores(*tables, keep_runs=True)
    priors = {"smoothed_svsd": "paper", "layered_svsd": "reference", "melt_svsd": "reference"}
    for model, prior in priors.items():
        rscript(SCRIPT, *tables, tmp_path / f"{model}.json", model, prior)
        assert_equal_data(tmp_path / f"{model}.json", snowstan.stan_data(cores, model, prior))


@pytest.mark.parametrize(
    ("which", "column", "value", "message"),
    [
        (0, "density_kg_m3", "0.35", "data row 2: density_kg_m3 must be"),
        (0, "density_kg_m3", "", "data row 2: density_kg_m3 must be"),
        (0, "top_m", "deep", "data row 2: top_m must be"),
        (0, "top_m", "", "data row 2: there is no depth"),
        (0, "top_m", "900", "data row 2: bottom_m is above"),
        (0, "core", "stray", "data row 2: core is not in the cores table"),
        (1, "temperature_c", "243", "data row 2: temperature_c must be"),
        (1, "smb_m_we", "120", "data row 2: smb_m_we must be"),
        (1, "smb_m_we", "0", "data row 2: smb_m_we is zero"),
        (1, "core", "sim-01", "data row 2: core repeats"),
        (1, "lat", None, "has no column lat"),
    ],
)
def test_bad_tables_are_refused(which, column, value, message, rscript, tiny_tables, tmp_path):
    tables, table = list(tiny_tables), pd.read_csv(tiny_tables[which], dtype=str)
    if value is None:
        del table[column]
    else:
        table.loc[1, column] = value
    tables[which] = tmp_path / "bad.csv"
    table.to_csv(tables[which], index=False)
    done = rscript(SCRIPT, *tables, tmp_path / "data.json", check=False)
    assert done.returncode
    assert "bad.csv" in done.stderr
    assert message in done.stderr
    assert not (tmp_path / "data.json").exists()


@pytest.mark.parametrize(("density", "taken"), [(1499.0, True), (1501.0, False)])
def test_r_and_python_refuse_the_same_densities(density, taken, rscript, tiny_tables, tmp_path):
    rows = pd.read_csv(tiny_tables[0])
    rows.loc[1, "density_kg_m3"] = density
    rows.to_csv(table := tmp_path / "dense.csv", index=False)
    done = rscript(SCRIPT, table, tiny_tables[1], tmp_path / "data.json", check=False)
    assert (done.returncode == 0) == taken
    with nullcontext() if taken else pytest.raises(snowstan.InputError, match="1500"):
        snowstan.read_cores(table, tiny_tables[1])


def test_the_docs_list_every_field_and_variable(tiny_cores):
    page = (Path(__file__).parents[2] / "docs" / "stan.md").read_text("utf-8")
    listed = set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|[^|]*", page))))
    fields = {name for model in snowstan.MODELS for name in snowstan.stan_data(tiny_cores, model)}
    assert not (fields | set(VARIABLES)) - listed


def test_too_many_sites_are_pointed_to_export(rscript):
    code = (
        "k <- data.frame(core = 1:601, lat = -80 - 1:601 / 100, lon = 0, temperature_c = -30, "
        "smb_m_we = 0.1); m <- data.frame(core = 1:601, depth_m = 1, density_kg_m3 = 400); "
        "cat(stan_data(m, k, 'svsd')$n_sites)"
    )
    done = rscript("-e", f"source(commandArgs(TRUE)[1]); {code}", SCRIPT)
    assert done.stdout == "601" and "`snowstan export`" in done.stderr
