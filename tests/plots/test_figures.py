import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats
from shaped_fits import ODD_CAMPAIGN, ODD_NAME, changed, oddly_named, shaped_fit

import snowstan
from snowstan import InputError, plots
from snowstan.plots import curves, errors, style
from snowstan.plots.parameters import parameter_correlations
from snowstan.plots.survey import two_stage_coefficients


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_every_plot_is_exported_and_none_imports_pyplot():
    code = (
        "import sys; from snowstan.plots import *; import snowstan.reporting.page; "
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    folder = snowstan.include_path().parent / "snowstan" / "plots"
    lines = [line for path in folder.glob("*.py") for line in path.read_text("utf-8").split("\n")]
    defined = {line[4 : line.index("(")] for line in lines if line.startswith("def plot_")}
    assert defined == set(plots.__all__)


def test_curves_give_stans_own_log_likelihood(small_fit):
    tau, nu, total = small_fit.draws("tau"), small_fit.draws("nu")[:, None], 0
    for core, (_, rows) in enumerate(small_fit.cores.measurements.groupby("core", sort=False)):
        mean = curves.core_density(small_fit, core, rows["depth_m"].to_numpy()) / 1000
        law = stats.t(nu, mean, tau[:, [core]] / 1000)
        total += (law.logpdf(rows["density_kg_m3"].to_numpy() / 1000) - law.logsf(0)).sum(axis=1)
    stan = small_fit.sample_stats["total_log_likelihood"].to_numpy().ravel()
    np.testing.assert_allclose(total, stan, atol=0.05)


def test_the_curve_without_its_smoother_never_passes_for_a_fit(small_fit):
    alone = plots.plot_core_fits(small_fit, "sim-02")
    lines = {line.get_label(): line for line in alone.axes[0].lines}
    assert [label for label in lines if "svsd" in label.lower()] == ["Fit of smoothed_svsd"]
    bare = lines["The same fit without its smoother"].get_ydata()
    assert np.abs(bare - lines["Fit of smoothed_svsd"].get_ydata()).max() > 1
    surface = small_fit.posterior["surface_density"].sel(site="sim-02").mean()
    assert bare[0] == pytest.approx(float(surface), abs=0.01)


def test_another_fit_is_matched_by_core_name_and_must_share_the_data(small_fit):
    table, rows = small_fit.cores.table, small_fit.cores.measurements
    turned = pd.concat([part for _, part in rows.groupby("core")][::-1], ignore_index=True)
    other = shaped_fit(snowstan.Cores(table[::-1].reset_index(drop=True), turned), "svsd")
    axes = plots.plot_core_fits(small_fit, ["sim-03"], others=[other]).axes[0]
    (line,) = (line for line in axes.lines if line.get_label() == "Fit of svsd (not converged)")
    surface = other.posterior["surface_density"].sel(site="sim-03").mean()
    assert line.get_ydata()[0] == pytest.approx(float(surface), abs=0.01)

    denser = replace(small_fit.cores, measurements=rows.assign(density_kg_m3=500.0))
    for cores in denser, small_fit.cores.select(["sim-01"]):
        with pytest.raises(InputError, match="same cores"):
            plots.plot_core_fits(small_fit, others=[shaped_fit(cores, "svsd")])


def test_residuals_are_measured_less_fitted(small_fit):
    fit = shaped_fit(small_fit.cores, "herron_langway")
    rows = curves.residuals(fit).merge(fit.cores.table)
    for _, core in rows.groupby("core"):
        climate = core[["temperature_c", "smb_m_we"]].iloc[0]
        expected = core["density_kg_m3"] - snowstan.herron_langway(core["depth_m"], *climate)
        np.testing.assert_allclose(core["residual"], expected, atol=1e-6)
    np.testing.assert_allclose(rows["scaled"], rows["residual"] / 10, rtol=0.1)


@pytest.fixture(scope="module")
def layered():
    return shaped_fit(snowstan.simulate(1, sites=5, measurements=300).cores, "layered_svsd")


def test_a_layered_cores_own_curve_and_residuals(layered):
    above, below = plots.plot_each_core(layered, "sim-04").axes
    dots, site, own = above.lines
    posterior, depth = layered.posterior, own.get_xdata()
    layering = posterior["layering"].mean(["chain", "draw"]).to_series().filter(like="sim-04")
    campaign = layered.cores.table.set_index("core").loc["sim-04", "campaign"]
    bias = posterior["campaign_bias"].sel(campaign=campaign).mean().item()
    nodes = layered.spec.prior.node_depth[: len(layering)]
    expected = site.get_ydata() * (1 + bias) + np.interp(depth, nodes, layering)
    np.testing.assert_allclose(own.get_ydata(), expected, atol=0.3)
    assert np.abs(expected - site.get_ydata()).max() > 5
    residual = dots.get_ydata() - np.interp(dots.get_xdata(), depth, expected)
    np.testing.assert_allclose(below.lines[0].get_ydata(), residual, atol=1)
    rows = curves.residuals(layered).query("core == 'sim-04'")
    np.testing.assert_allclose(rows["residual"], residual, atol=1)
    scale = np.hypot(4, 10 * (1 + 2 * np.exp(-rows["depth_m"] / 5)))
    np.testing.assert_allclose(rows["residual"] / rows["scaled"], scale, rtol=0.05)
    assert "The core's own curve" in texts(plots.plot_core_fits(layered, "sim-04"))


def test_each_bias_stands_by_its_campaign(layered, small_fit):
    (axes,) = plots.plot_campaign_bias(layered).axes
    names = [label.get_text().split()[0] for label in axes.get_yticklabels()]
    medians = layered.posterior["campaign_bias"].median(["chain", "draw"]).loc[names]
    np.testing.assert_allclose(axes.lines[1].get_xdata(), 100 * medians)
    with pytest.raises(InputError, match="layered_svsd"):
        plots.plot_campaign_bias(small_fit)


def test_scatter_against_depth_finds_what_was_put_in():
    cores = snowstan.simulate(1, sites=10, measurements=20_000).cores
    rows = cores.measurements.merge(cores.table)
    true = np.concatenate(
        [
            snowstan.herron_langway(core["depth_m"], *core[["temperature_c", "smb_m_we"]].iloc[0])
            for _, core in rows.groupby("core", sort=False)
        ]
    )
    noise = np.where(rows["depth_m"] < 4, 20, 10) * np.random.default_rng(0).standard_t(6, 20_000)
    cores = replace(cores, measurements=cores.measurements.assign(density_kg_m3=true + noise))
    bands = errors.scatter_by_depth(shaped_fit(cores, "herron_langway")).query("count > 1000")
    top, t6 = bands["depth_m"] < 4, stats.t(6)
    assert top.any() and not top.all()
    np.testing.assert_allclose(bands["model90"], 10 * t6.ppf(0.95), rtol=0.04)
    np.testing.assert_allclose(bands["observed50"], (10 + 10 * top) * t6.ppf(0.75), rtol=0.1)
    inside = 2 * t6.cdf(t6.ppf(0.95) / (1 + top)) - 1
    np.testing.assert_allclose(bands["inside"], inside, atol=0.03)


def test_lag_one_finds_a_moving_average():
    noise = np.random.default_rng(0).normal(size=20_001)
    assert curves.lag_one(noise[1:] + noise[:-1] + 7) == pytest.approx(0.5, abs=0.02)
    assert np.isnan(curves.lag_one(noise[:9]))


@pytest.mark.parametrize("seed", range(5))
def test_two_stage_coefficients_recover_herron_langway(seed):
    rng = np.random.default_rng(seed)
    celsius, smb, surface = rng.uniform([-50, 0.05, 300], [-20, 0.6, 420])
    depth = np.r_[np.linspace(0.2, 80, 200), np.linspace(0.1, 4, 20), np.linspace(0.1, 1, 20)]
    density = snowstan.herron_langway(depth, celsius, smb, surface)
    density[199] = 920  # has no logit
    names = ["deep", "shallow", "pit"]
    rows = {"core": np.repeat(names, [200, 20, 20]), "depth_m": depth, "density_kg_m3": density}
    cores = snowstan.Cores(pd.DataFrame({"core": names, "smb_m_we": smb}), pd.DataFrame(rows))
    k1, k2 = np.array([11, 575]) * np.exp(-np.array([10160, 21400]) / 8.314 / (celsius + 273.15))
    intercept = np.log(surface / (917 - surface))
    expected = [[intercept, k1, k2], [intercept, k1, np.nan], [np.nan] * 3]
    np.testing.assert_allclose(two_stage_coefficients(cores), expected, rtol=0.005, atol=2e-5)


def test_correlations_average_each_draws_own(small_fit):
    expected = np.mean([np.corrcoef(draw.T) for draw in small_fit.draws("theta")], axis=0)
    np.testing.assert_allclose(parameter_correlations(small_fit), expected, atol=1e-12)
    image = plots.plot_correlations(small_fit).axes[0]
    assert image.get_yticklabels()[5].get_text() == "log E₂"
    assert image.get_xticklabels()[2].get_text() == "log k₂"
    assert image.images[0].get_array()[5, 2] == pytest.approx(expected[6, 2])


def test_each_violin_stands_over_its_own_name(small_fit):
    tau, rate = plots.plot_tau(small_fit), plots.plot_site_parameters(small_fit, "k")
    posterior = small_fit.posterior
    for axes, draws in (tau.axes[0], posterior["tau"]), (rate.axes[3], posterior["k"][..., 3]):
        names = [label.get_text() for label in axes.get_xticklabels()]
        medians = draws.median(["chain", "draw"]).loc[names]
        drawn = [segment[0, 1] for segment in axes.collections[1].get_segments()]
        np.testing.assert_allclose(drawn, medians, rtol=1e-5)
    first, last = (axes.collections[0].get_facecolor()[:, 3] for axes in rate.axes[::3])
    assert first.min() > 0.9
    assert last[names.index("sim-01")] < 0.5 < last[names.index("sim-08")]  # 2.6 m and 120 m deep


def test_the_trace_is_of_the_quantity_that_mixed_worst(small_fit):
    posterior = small_fit.posterior.copy(deep=True)
    posterior["k"].loc[{"chain": 2, "site": "sim-04", "stage": 3}] *= 10
    axes = plots.plot_convergence(replace(small_fit, posterior=posterior)).axes[3]
    assert axes.get_title().startswith("k[sim-04, 3]")
    assert axes.get_ylabel() == "Value (1/√(m yr))"
    np.testing.assert_array_equal(axes.lines[2].get_ydata(), posterior["k"][2, :, 3, 2])


def test_names_show_as_typed(small_fit):
    fit = oddly_named(small_fit)
    for figure in (
        plots.plot_tau(fit),
        plots.plot_core_fits(fit, ODD_NAME),
        plots.plot_each_core(fit, ODD_NAME),
    ):
        figure.savefig(io.BytesIO(), dpi=20)
        for name in ODD_NAME, ODD_CAMPAIGN:
            showing = [text for text in figure.findobj(Text) if name in text.get_text()]
            assert showing and not any(text.get_parse_math() for text in showing)


def test_only_simulated_cores_are_called_so(small_fit):
    real = changed(small_fit.cores, campaign="a", reference="A survey")
    assert "Simulated cores" in texts(plots.plot_semivariograms(small_fit.cores))
    assert not any("imulated" in text for text in texts(plots.plot_semivariograms(real)))
    mixed = changed(real, campaign=["simulated-pits"] + ["a"] * 10)
    assert style.simulated_label(mixed) == "Partly simulated cores"


def test_the_smallest_campaigns_share_a_colour(small_fit):
    group, groups = style.campaign_groups(changed(small_fit.cores, campaign=list("abcdefghiii")))
    assert [groups[index][0] for index in group] == [*"abcde", *["3 other campaigns"] * 3, *"iii"]


def test_tick_labels_have_no_e_notation_or_rounding_error():
    values = [0, -3e-17, 5e-5, 0.1 + 0.2, -30, 100_000, 1e6, 2.5e-8]
    labels = ["0", "0", "0.00005", "0.3", "−30", "100,000", "10⁶", "2.5×10⁻⁸"]
    assert list(map(style.tick_label, values)) == labels


def test_bad_arguments_say_what_to_give(small_fit):
    with pytest.raises(InputError, match="sim-01"):
        plots.plot_core_fits(small_fit, ["nowhere"])
    with pytest.raises(InputError, match="critical_depth"):
        plots.plot_site_parameters(small_fit, "rho")
