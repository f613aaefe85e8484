import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import snowstan
from snowstan import InputError, SnowstanWarning
from snowstan.model.limits import MAX_EXACT_SITES
from snowstan.model.specification import Specification, specify


@pytest.fixture(scope="module")
def cores():
    return snowstan.simulate(1, sites=14, measurements=900).cores


def test_the_paper_prior_is_the_published_one(cores):
    data = snowstan.stan_data(cores, prior="paper")
    published = {
        "gamma_mean": [-0.5, 2.4, 6.35, 9.23, 9.97, 0, 0, 0],
        "gamma_sd": [0.5, 0.2, 0.2, 0.2, 0.25, 1, 1, 1],
        "inv_reference_temperature": 0,
        "V_dof": 13,
        "V_scale": [1] * 12,
        "has_nugget": 0,
        "n_trends": 0,
        "range_bounds": [10, 1000],
        "nu_bounds": [4, 30],
        "campaign_prior": [-7, 2],
        "eta_prior": [-8, 2],
        "tau_variance_prior": [2.1, 0.1],
        "beta_variance_prior": [2.1, 0.1],
    }
    assert {name: np.asarray(data[name]).tolist() for name in published} == published


def test_data_are_in_the_models_units(cores):
    data = snowstan.stan_data(cores)
    np.testing.assert_allclose(1000 * data["density"], cores.measurements["density_kg_m3"])
    np.testing.assert_allclose(
        data["temperature"][data["site"] - 1] - 273.15, cores.table["temperature_c"]
    )
    assert (data["n_sites"], data["n_cores"], data["basis"].shape) == (14, 15, (900, 4))
    assert "basis" not in snowstan.stan_data(cores, model="svsd")


def test_only_a_campaign_whose_sections_vary_is_weighted():
    table = pd.DataFrame({"core": list("abcd"), "campaign": ["even"] * 2 + ["uneven"] * 2})
    table = table.assign(lat=[-80, -81, -82, -83], lon=0, temperature_c=-30, smb_m_we=0.2)
    rows = [
        {"core": core, "depth_m": step * i, "density_kg_m3": 350 + 10 * i}
        for core, step in zip("abcd", [0.5, 0.5, 0.5, 1.0], strict=True)
        for i in range(1, 7)
    ]
    data = snowstan.stan_data(snowstan.read_cores(pd.DataFrame(rows), table))
    assert list(data["weighted"]) == [2]
    assert list(data["section_length"]) == [0.5, 0.5, 0.5, 1.0]


def test_the_paper_prior_joins_close_cores_and_says_so(cores):
    table = cores.table.copy()
    table.loc[5, ["lat", "lon"]] = table.loc[6, "lat"] + 0.01, table.loc[6, "lon"]
    table.loc[5, "temperature_c"] = table.loc[6, "temperature_c"] + 2
    close = replace(cores, table=table)
    assert len(specify(close).sites) == 14
    with pytest.warns(SnowstanWarning) as said:
        spec = specify(close, prior="paper")
    assert len(spec.sites) == 13
    assert spec.sites["temperature_c"][5] == pytest.approx(table.loc[6, "temperature_c"] + 1)
    assert "within 2 km of each other as one site: sim-06 + sim-07" in str(said[0].message)
    assert "takes their mean: sim-06 + sim-07" in str(said[1].message)


def test_too_many_sites_are_refused_with_advice():
    many = snowstan.simulate(sites=MAX_EXACT_SITES + 1, measurements=7000).cores
    with pytest.raises(InputError, match=f"at most {MAX_EXACT_SITES}.*one region at a time"):
        snowstan.fit(many, "svsd_normal")


@pytest.mark.parametrize("name", snowstan.MODELS)
def test_settings_survive_json(cores, name):
    prior = replace(snowstan.PRIORS["reference"], trends=(("alpha", "log_smb", 0.2),))
    spec = specify(cores, name, prior)
    again = Specification.from_settings(cores, json.loads(json.dumps(spec.settings())))
    assert (again.model, again.prior, again.smoother) == (spec.model, spec.prior, spec.smoother)


def test_there_are_nineteen_distinct_models_two_for_real_cores_and_two_baselines():
    distinct = {repr(replace(m, name="", description="")) for m in snowstan.MODELS.values()}
    assert len(distinct) == 23
    assert sum(model.n_factors == 0 for model in snowstan.MODELS.values()) == 2


@pytest.mark.parametrize(
    "name", ["smoothed_svsd", "svsd", "svsd_pooled", "svsd_coregional", "herron_langway_calibrated"]
)
def test_a_copied_program_takes_the_settings_of_its_original(tmp_path, name):
    original = snowstan.MODELS[name]
    copy = snowstan.variant(shutil.copy(original.stan_file, tmp_path))
    assert copy.name not in snowstan.MODELS
    assert copy.stan_file.parent == tmp_path
    assert (
        replace(copy, name=name, program=original.program, description=original.description)
        == original
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "smooth"}, "no model 'smooth'.*smoothed_svsd"),
        ({"model": "absent.stan"}, "absent.stan: there is no such file"),
        ({"prior": "flat"}, "no prior 'flat'.*reference"),
    ],
)
def test_unknown_names_are_refused(cores, arguments, message):
    with pytest.raises(InputError, match=message):
        snowstan.stan_data(cores, **arguments)
