"""Predictions from made-up draws of melt_svsd, held against the model's equations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import places
from icy_fits import melting_fit
from monte_carlo import assert_same_distribution, assert_sd
from scipy import special
from scipy.integrate import cumulative_trapezoid

import snowstan
from snowstan.cli import main
from snowstan.model.core_errors import MEASURABLE

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
WET = places([-80.0, -80.2, -84.0], -115.0, [-16, -16.5, -19], [0.3, 0.3, 0.2])
QUIET = {"progress": False}


@pytest.fixture(scope="module")
def fit():
    return melting_fit()


@pytest.mark.parametrize("year", [1990, 2005, 2017])
def test_the_ice_fraction_at_a_fitted_site_is_that_of_the_equations(fit, year):
    depth, sites = np.array([0, 0.5, 2, 6, 15, 60]), fit.spec.sites
    drawn = snowstan.joint_draws(fit, sites.drop(columns="year", errors="ignore"), depth, year=year)
    below = np.maximum(depth - 2, 0)
    age = (0.85 * below - 12.6 * (1 - np.exp(-below / 30))) / sites[["smb_m_we"]].to_numpy()
    rise = (np.maximum(year - age - 1995, 0) / 20)[..., None] * fit.draws("melt_trend")[:, 3]
    expected = special.expit(fit.draws("melt").T[:, None] + rise) * (1 - np.exp(-depth))[:, None]
    np.testing.assert_allclose(drawn["ice_fraction"], expected, atol=1e-4)


def test_the_year_changes_the_ice_and_not_the_firn_between_it(fit):
    early, late = (snowstan.joint_draws(fit, WET, [1, 5, 12], year=year) for year in (1995, 2015))
    firn = [(917 - each["density"]) / (1 - each["ice_fraction"]) for each in (early, late)]
    np.testing.assert_allclose(*firn, rtol=1e-4)
    assert (late["firn_air_content"] < early["firn_air_content"]).all()


def test_past_the_latest_core_the_trend_is_held_and_that_is_said(fit):
    latest = snowstan.predict_derived(fit, WET, 10)
    with pytest.warns(snowstan.SnowstanWarning, match="latest fitted core, 2017.*trend is held"):
        later = snowstan.predict_derived(fit, WET, 10, year=2040)
    assert "year 2017" in latest.attrs["year_note"] and (later["year"] == 2040).all()
    xr.testing.assert_equal(later.drop_vars("year"), latest.drop_vars("year"))


def test_horizons_and_integrals_follow_a_curve_that_falls_back(fit):
    fine, levels = np.arange(0, 120, 0.02), [550, 780, 830]
    options = {"draws": 20, "temperature_sd": 1, "smb_sd_percent": 10, **QUIET}
    drawn = snowstan.joint_draws(fit, WET, [3, 10, 100], horizons=levels, **options)
    density = snowstan.joint_draws(fit, WET, fine, horizons=[], **options)["density"].to_numpy()
    assert ((density[:, fine == 5] > 830) & (density[:, fine == 18] < 830)).mean() > 0.1
    mass = cumulative_trapezoid(density / 1000, fine, axis=1, initial=0)
    np.testing.assert_allclose(
        drawn["water_equivalent_depth"], mass[:, [150, 500, 5000]], atol=0.003
    )
    for level in levels:
        first = (density >= level).argmax(axis=1)
        np.testing.assert_allclose(drawn[f"depth_{level}"], fine[first], atol=0.05, rtol=0.003)
        above = np.take_along_axis(mass, first[:, None], axis=1)[:, 0]
        found = drawn[f"age_{level}"] * drawn["drawn_smb_m_we"]
        np.testing.assert_allclose(found, above, atol=0.05, rtol=0.003)


def test_joint_draws_have_each_sites_own_spread_and_share_their_melt(fit):
    drawn = snowstan.joint_draws(fit, WET, 10, year=2000).isel(depth_m=0)
    alone = snowstan.joint_draws(fit, WET[2:], 10, year=2000, seed=1).isel(depth_m=0, site=0)
    for name in "ice_fraction", "firn_air_content":
        assert_same_distribution(drawn[name][2].values, alone[name].values, name=name)
    near, far = np.corrcoef(drawn["ice_fraction"])[0, 1:]
    assert near > far + 0.2


def test_a_new_core_stays_among_the_densities_that_can_be_measured(fit):
    read = snowstan.joint_draws(fit, WET.assign(section_m=0.01), np.arange(0, 30, 0.5))["new_core"]
    assert (read.min(), read.max()) == MEASURABLE


def test_drill_starts_from_the_spread_of_that_years_joint_draws(fit):
    sds = []
    for year in 1995, 2017:
        options = {"at": WET, "goal": "mean", "quantity_depth": 10, "year": year, **QUIET}
        plan = snowstan.drill(fit, 2, depths=[10], **options)
        air = snowstan.joint_draws(fit, WET, 10, year=year, seed=3)["firn_air_content"]
        assert_sd(air.mean(["site", "depth_m"]).values, plan.table["sd_before"][0])
        assert (plan.table["sd_after"] < plan.table["sd_before"]).all()
        sds.append(plan.table["sd_before"][0])
    assert sds[1] < 0.8 * sds[0]  # Firn that is mostly ice has little air to be unsure of.


def test_each_command_takes_the_year(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in "predict", "map", "drill":
        monkeypatch.setattr(f"snowstan.cli.{command}.load", lambda _: fit)
    expected = snowstan.predict_derived(fit, WET, 10, year=2001, draws=100)
    WET.assign(twt_ns=expected["two_way_time_median"][:, 0]).to_csv("wet.csv", index=False)
    for words in [
        "predict --at wet.csv --depths 10 --out a.csv --derived firn.csv",
        "radar --picks wet.csv --out radar.csv",
        "map --points 9 --depths 10 --out map.nc",
        "drill --n 1 --at wet.csv",
    ]:
        command, *options = words.split()
        assert main([command, "fit.nc", *options, "--year", "2001", "--draws", "100"]) == 0
        assert "for the year 2001" in capsys.readouterr().err
    ice = pd.read_csv("firn.csv")["ice_fraction_median"]
    np.testing.assert_allclose(ice, expected["ice_fraction_median"][:, 0], atol=0.001)
    np.testing.assert_allclose(pd.read_csv("radar.csv")["depth_m_median"], 10, atol=0.01)
    cells = xr.load_dataset("map.nc").stack(cell=["y", "x"]).dropna("cell", subset=["smb_m_we"])
    sites = {name: cells[name].values for name in ("lat", "lon")}
    there = snowstan.predict_derived(fit, sites, 10, year=2001, draws=100)["ice_fraction_q95"]
    np.testing.assert_allclose(cells["ice_fraction_q95"][0], there[:, 0], atol=1e-4)
