"""Regional priors. The cores here are simulated, and placed in Greenland."""

import json
import pickle
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import places

import snowstan
from snowstan import InputError, SnowstanWarning
from snowstan.cli import main
from snowstan.comparison.tasks import Program, Sampler, Task
from snowstan.fits import fitting
from snowstan.fits.regional import for_another_ice_sheet
from snowstan.fits.spatial_check import follows_correlation
from snowstan.model import regional
from snowstan.model.priors import REGIONS
from snowstan.model.specification import Specification, specify
from snowstan.prediction.spatial.kriging import Kriger
from snowstan.sampler.curvature import Curvature
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.schedule import Schedule, thinning

NEAR, NORTH, FAR = (72.7, -38.0, -30.0, 0.2), (79.0, -47.0, -29.0, 0.13), (64, -44.0, -23.0, 0.45)
ICY = (66.6, -46.0, -18.0, 0.37)
MODELS = ("layered_svsd", "melt_svsd")
DEPTHS = np.array([0, 3, 10, 30, 70.0])
SHALLOW = np.arange(0.25, 10, 0.25)


@pytest.fixture(scope="module")
def parent():
    return snowstan.load("builtin:greenland")


def cores_at(*sites, density=None, depth=SHALLOW):
    table = pd.concat([places(*site) for site in sites], ignore_index=True)
    table = table.assign(core=[f"c{i}" for i in table.index], campaign="simulated")
    rng, parts = np.random.default_rng(0), []
    for core in table.itertuples():
        curve = snowstan.herron_langway(depth, core.temperature_c, core.smb_m_we)
        measured = (curve if density is None else density) + rng.normal(0, 8, len(depth))
        parts.append(pd.DataFrame({"core": core.core, "depth_m": depth, "density_kg_m3": measured}))
    rows = pd.concat(parts, ignore_index=True).assign(top_m=np.nan, bottom_m=np.nan)
    return snowstan.Cores(table, rows)


def prior_curves(spec, count=1500):
    """At the one site and `DEPTHS`, from the Stan data alone."""
    data, rng = spec.stan_data(), np.random.default_rng(1)

    def normal(name):
        root = data[f"{name}_cholesky"]
        return data[f"{name}_mean"] + rng.normal(size=(count, len(root))) @ root.T

    def lognormal(name):
        return rng.lognormal(*data[f"{name}_prior"], (count, 1))

    gamma, trend, departure = np.split(normal("shared"), 3, axis=1)
    theta = gamma[:, snowstan.physics.GAMMA_OF_FIELD] + data["theta_offset"][0]
    theta += (trend * data["trend_covariate"][0]) @ data["trend_loading"]
    sd = np.sqrt(data["V_scale"] / rng.chisquare(data["V_dof"] - 11, (count, 1)))
    draws = {"departure": departure}
    if spec.model.curve.melts:
        draws["melt_trend"] = normal("melt_trend")
        theta = np.c_[theta, np.full(count, data["melt_offset"][0])]
        sd = np.c_[sd, lognormal("melt_sd")] * lognormal("antarctic_spread") ** data["antarctic"]
    values = theta + sd * rng.normal(size=theta.shape)
    climate = (spec.sites[[name]].to_numpy() for name in ("temperature_c", "smb_m_we"))
    return spec.curve(draws, values[None], *climate).density(DEPTHS)[0]


DRY_SITES = [("greenland", site) for site in (NEAR, NORTH, FAR)]
DRY_SITES += [
    ("antarctica", (-75.2, 123.0, -54.0, 0.04)),
    ("antarctica", (-75.0, 0.0, -44.0, 0.07)),
]


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
@pytest.mark.parametrize(("region", "site"), [*DRY_SITES, ("greenland", ICY)])
def test_before_any_core_the_prior_is_the_built_in_curve_and_no_surer(region, site):
    ours = prior_curves(specify(cores_at(site), "melt_svsd", region))
    theirs = snowstan.load(f"builtin:{region}").predict(places(*site), DEPTHS).isel(site=0)
    assert (np.abs(ours.mean(axis=1) - theirs["mean"]) < 0.3 * theirs["sd"]).all()
    ratio = ours.std(axis=1) / theirs["sd"]
    assert ((ratio > 0.85) & (ratio < 2.2)).all(), ratio.data


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
@pytest.mark.parametrize(("region", "site"), DRY_SITES)
def test_in_dry_snow_the_two_models_priors_agree(region, site):
    dry, melt = (prior_curves(specify(cores_at(site), model, region)) for model in MODELS)
    assert (np.abs(dry.mean(axis=1) - melt.mean(axis=1)) < dry.std(axis=1)).all()


def test_a_prior_made_from_a_built_in_fit_still_serves_the_dry_model(parent):
    with pytest.warns(SnowstanWarning, match="Give prior='greenland'"):
        made = specify(cores_at(NEAR), "layered_svsd", snowstan.regional_prior(parent))
    assert made.prior == specify(cores_at(NEAR), "layered_svsd", "greenland").prior


@pytest.mark.filterwarnings("ignore:The curve of melt_svsd")
def test_a_temperature_that_the_prior_was_not_learnt_on_is_named():
    with pytest.warns(SnowstanWarning, match=r"temperature of c1 is up to [5-7]\.\d °C from"):
        specify(cores_at(NEAR, (*ICY[:2], ICY[2] + 6, ICY[3])), "melt_svsd", "greenland")


@pytest.mark.parametrize("region", REGIONS)
def test_a_built_in_prior_is_that_of_its_fit(region):
    shipped = snowstan.MeltPrior.of(region)
    made = snowstan.regional_prior(snowstan.load(f"builtin:{region}"))
    (mean, root), (other, _) = shipped.shared(), made.shared()
    assert (np.abs(mean - other) < 0.25 * np.linalg.norm(root, axis=1)).all()
    np.testing.assert_allclose(made.parent_field, shipped.parent_field, atol=0.06)
    np.testing.assert_allclose(made.parent_melt, shipped.parent_melt, atol=0.15)
    assert (made.origin, made.climate_centre) == (shipped.origin, shipped.climate_centre)


def test_the_antarctic_fit_has_greenlands_prior_widened():
    greenland, used = snowstan.MeltPrior.of("greenland"), snowstan.load("builtin:antarctica")
    wide = for_another_ice_sheet(greenland, used.spec.prior.name)
    assert wide == used.spec.prior and not wide.parent_sites
    (mean, root), (before, narrow) = wide.shared(), greenland.shared()
    np.testing.assert_allclose(mean, before)
    gain = np.linalg.eigvalsh(root @ root.T - narrow @ narrow.T)
    assert gain.min() > -1e-5 and gain.max() > 0.01


def test_the_trends_are_centred_on_the_parents_climate(parent):
    data, sites = snowstan.stan_data(cores_at(FAR), "melt_svsd", "greenland"), parent.spec.sites
    warmer = (FAR[2] - sites["temperature_c"].mean()) / 10
    snowier = np.log(FAR[3]) - np.log(sites["smb_m_we"]).mean()
    np.testing.assert_allclose(data["trend_covariate"], [[warmer, snowier] * 4], atol=1e-5)


def test_the_prior_depends_on_the_sites_and_not_on_earlier_fits():
    first = specify(cores_at(NEAR, NORTH), "layered_svsd", "greenland")
    assert specify(first.cores, "layered_svsd", first.prior).prior == first.prior
    direct = specify(cores_at(FAR), "layered_svsd", "greenland").stan_data()
    onward = specify(cores_at(FAR), "layered_svsd", first.prior).stan_data()
    for name, value in direct.items():
        np.testing.assert_allclose(onward[name], value, err_msg=name)
    assert (direct["V_scale"] > 1.5 * first.stan_data()["V_scale"]).all()


def test_kriging_adds_the_offset_and_the_spread_of_each_new_site(parent):
    spec, count = specify(cores_at(NEAR), "melt_svsd", "greenland"), 4000
    gamma, trend, _ = np.split(spec.prior.shared()[0][:24], 3)
    fixed = {"gamma": gamma, "trend": trend, "range_km": 20.0, "nugget": 0.5}
    fixed["loadings"] = np.diag(np.sqrt(np.array(spec.prior.V_scale) / (spec.prior.V_dof - 13)))
    fixed |= {"melt_anomaly": np.ones(1), "melt_sd": 0.5, "melt_range_km": 20.0}
    fixed["antarctic_spread"] = 2.0
    fixed["theta"] = spec.spatial_mean(gamma, trend, spec.sites) + 0.1
    posterior = xr.Dataset(
        {
            name: (
                ("chain", "draw", *(f"{name}{axis}" for axis in range(np.ndim(value)))),
                np.broadcast_to(value, (1, count, *np.shape(value))),
            )
            for name, value in fixed.items()
        }
    )
    kriger = Kriger(snowstan.Fit(spec, posterior, xr.Dataset(), {}), np.arange(count))
    sites = pd.concat([places(*NEAR), parent.spec.sites[-1:], places(0.0, 0.0)])
    values = kriger.sample(sites, np.random.default_rng(0).normal(size=(count, 1, 13)))
    own, at_parent, away = values[..., :12]
    melt = [1, parent.draws("melt_anomaly")[:, -1].mean(), 0]
    np.testing.assert_allclose(values[..., 12].mean(axis=1), melt, atol=0.1)
    np.testing.assert_allclose(own, np.tile(fixed["theta"], (count, 1)), atol=1e-6)
    np.testing.assert_allclose(at_parent.mean(0), parent.draws("theta")[:, -1].mean(0), atol=0.04)
    # Far from every core, the parent's whole variance is back, and a little for its level.
    whole = np.diagonal(parent.draws("V").mean(axis=0))
    assert ((away.var(axis=0) > whole) & (away.var(axis=0) < 1.6 * whole)).all()
    assert (at_parent.var(axis=0) < 0.3 * whole)[:2].all()


def test_the_warm_up_starts_from_the_prior_and_follows_its_cost():
    spec = specify(cores_at(NEAR, NORTH), "layered_svsd", "greenland")
    layout = LatentLayout(spec)
    assert np.abs(layout.unpack(layout.prior_centre())[1]).max() < 1e-9
    np.testing.assert_allclose(layout.prior_centre()[:24], spec.stan_data()["shared_mean"])
    curvature = Curvature(layout)
    latent, scales = curvature.start()
    precision, gradient = curvature._system([latent], [scales])
    steps = 0.05 * np.linalg.inv(np.linalg.cholesky(precision))
    up, down = (curvature._cost(latent + sign * steps, scales) for sign in (1, -1))
    np.testing.assert_allclose((down - up) / 2, steps @ gradient, atol=2e-4)
    assert thinning(None, "greenland") == thinning(None, snowstan.LayeredPrior.of())


@pytest.mark.parametrize("model", MODELS)
def test_the_prior_survives_json_and_pickle_and_counts_in_a_tasks_key(model):
    spec = specify(cores_at(NEAR, NORTH), model, "greenland")
    again = Specification.from_settings(spec.cores, json.loads(json.dumps(spec.settings())))
    assert again.prior == spec.prior == pickle.loads(pickle.dumps(spec)).prior
    remade = replace(spec.prior, parent_field=spec.prior.parent_field[::-1])
    rest = Program.read(spec.model.stan_file), Sampler(4, 100, 1, 1, "auto")
    keys = [Task(each, *rest).key for each in (spec, again, replace(spec, prior=remade))]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.parametrize("model", MODELS)
def test_stan_has_the_mean_and_the_correlation_that_kriging_assumes(model):
    spec = specify(cores_at(NEAR, (72.9, -38.0, -30.0, 0.2)), model, "greenland")
    other = replace(spec.prior, parent_field=tuple(np.multiply(spec.prior.parent_field, -1)))
    with fitting.tuned(spec, Schedule(10), 1, 1, progress=False, sampling=False) as (
        run,
        tuning,
        _,
    ):
        assert follows_correlation(spec, run, tuning)
        assert not follows_correlation(replace(spec, prior=other), run, tuning)


def test_one_shallow_core_corrects_the_curve_near_it_and_its_fit_stands_alone(
    parent, tmp_path, monkeypatch, recwarn
):
    sites = pd.concat([places(*NEAR), places(*NORTH)])
    light = parent.predict(places(*NEAR), SHALLOW)["mean"][0].to_numpy() - 40
    options = {"prior": "greenland", "chains": 2, "draws": 300, "thin": 2, "seed": 1}
    fit = snowstan.fit(cores_at(NEAR, density=light), "melt_svsd", **options, progress=False)
    before, after = (each.predict(sites, [5, 80]) for each in (parent, fit))
    (near, deep), (north, _) = (after["mean"] - before["mean"]).to_numpy()
    assert -40 < near < -8 and abs(north) < 0.3 * -near and abs(deep) < 15
    assert after["sd"][0, 1] < 25 and "Mosley-Thompson" in after.credit
    assert not [each for each in recwarn if "outside the fitted range" in str(each.message)]

    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(regional, "built_in", pytest.fail)
    xr.testing.assert_identical(snowstan.load(tmp_path / "fit.nc").predict(sites, [5, 80]), after)
    with pytest.raises(InputError, match="which a prior made from it would lose"):
        snowstan.regional_prior(fit)


def test_cores_that_the_prior_has_seen_or_cannot_serve_are_named(parent):
    seen = tuple(parent.spec.sites.iloc[0, 1:])
    with pytest.warns(SnowstanWarning, match="1 of 2 sites lie on a site behind.*count twice"):
        specify(cores_at(seen, FAR), "layered_svsd", "greenland")
    with pytest.warns(SnowstanWarning, match="other hemisphere"):
        specify(cores_at(NEAR), "layered_svsd", "antarctica")


def test_refusals(small_fit, tmp_path, capsys):
    snowstan.simulate(sites=4).save(tmp_path)
    tables = [str(tmp_path / "measurements.csv"), "--cores", str(tmp_path / "cores.csv")]
    assert main(["fit", *tables, "--prior", "antarctica", "--out", str(tmp_path / "f.nc")]) == 2
    assert "--model melt_svsd" in capsys.readouterr().err
    with pytest.raises(InputError, match="comes from a fit of melt_svsd or"):
        snowstan.regional_prior(small_fit)
    with pytest.raises(InputError, match="greenland, antarctica, not from 'alps'"):
        snowstan.regional_prior("alps")
    prior = snowstan.regional_prior("greenland")
    with pytest.raises(InputError, match="must be its parent fit's"):
        specify(cores_at(NEAR), "layered_svsd", replace(prior, trends=prior.trends[:2]))


@pytest.mark.parametrize(
    ("sites", "prior", "advised"),
    [
        ([NEAR], "reference", "--prior greenland"),
        ([(-75.0, 0.0, -44.0, 0.07)], "reference", "--prior antarctica"),
        ([NEAR], "greenland", ""),
        ([(46.0, 8.0, -14.0, 0.3)], "reference", ""),
        ([(70 + i / 2, *NEAR[1:]) for i in range(11)], "reference", ""),
    ],
)
def test_a_small_survey_is_pointed_to_its_regions_prior(
    sites, prior, advised, monkeypatch, recwarn
):
    cores = cores_at(*sites)
    monkeypatch.setattr(fitting, "warmed_up", Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError):
        snowstan.fit(
            replace(cores, table=cores.table.assign(campaign="a")), "layered_svsd", prior=prior
        )
    said = [str(each.message) for each in recwarn if "--prior" in str(each.message)]
    assert len(said) == bool(advised) and advised in "".join(said)
