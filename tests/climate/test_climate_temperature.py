"""The 10 m temperature model on simulated observations, against dense formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from monte_carlo import assert_mean
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.cli import main
from snowstan.climate import read_climate
from snowstan.climate.regression import SpatialRegression, error_table
from snowstan.fits.temperature import TemperatureFit, fit_temperature
from snowstan.physics.geometry import distance_km, unit_vectors
from snowstan.plots.climate import plot_temperature_regression

AIR, FIRN = "air_temperature_c", "firn_temperature_c"
DRAWS = pd.DataFrame({"spatial_sd": [1.5, 0.7], "range_km": [300.0, 90.0], "noise_sd": [0.3, 0.6]})


def place(table):
    return 6371 * unit_vectors(table["lat"], table["lon"])


def simulated(count, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"lat": rng.uniform(-84, -76, count), "lon": rng.uniform(160, 200, count)})
    table.loc[1] = table.loc[0] + [0.001, 0]
    table[AIR] = rng.uniform(-50, -25, count)
    covariance = 1.5**2 * np.exp(-cdist(place(table), place(table)) / 300)
    table["truth"] = 2 + 1.1 * table[AIR] + np.linalg.cholesky(covariance) @ rng.normal(size=count)
    return table.assign(**{FIRN: table["truth"] + rng.normal(0, 0.3, count)})


def universal_kriging(known, wanted, centre, noisy):
    """Estimate the line by generalised least squares, then krige its residuals."""
    x, x_new = (np.column_stack([np.ones(len(t)), t[AIR] - centre]) for t in (known, wanted))
    y, prior = known[FIRN].to_numpy() - centre, np.diag([1 / 100, 1])
    means, variances = [], []
    for sd, range_km, noise in DRAWS.to_numpy():
        own, cross = (
            sd**2 * np.exp(-cdist(place(t), place(known)) / range_km) for t in (known, wanted)
        )
        inverse = np.linalg.inv(own + noise**2 * np.eye(len(known)))
        spread = np.linalg.inv(x.T @ inverse @ x + prior)
        line = spread @ (x.T @ inverse @ y + prior @ [0, 1])
        means.append(centre + x_new @ line + cross @ inverse @ (y - x @ line))
        gap = x_new - cross @ inverse @ x
        variances.append(
            sd**2 + noisy * noise**2 + np.diag(gap @ spread @ gap.T - cross @ inverse @ cross.T)
        )
    return np.mean(means, 0), np.mean(variances, 0) + np.var(means, 0)


@pytest.mark.parametrize("seed", range(3))
def test_prediction_is_universal_kriging(seed):
    table = simulated(40, seed)
    known = table[:30]
    expected = universal_kriging(known, table, known[AIR].mean(), noisy=False)
    np.testing.assert_allclose(SpatialRegression(known, DRAWS).predict(table), expected, rtol=1e-7)


@pytest.mark.parametrize("within_km", [0, 5, 150])
def test_leave_out_equals_removing_the_rows(within_km):
    table = simulated(25)
    found = SpatialRegression(table, DRAWS).leave_out(within_km)
    far = distance_km(table["lat"], table["lon"], table["lat"], table["lon"]) > within_km
    assert far[0, 1] == (within_km == 0)
    for i, row in found.iterrows():
        rest = table[far[i]]
        mean, variance = universal_kriging(rest, table.iloc[[i]], table[AIR].mean(), noisy=True)
        assert (row["spatial_c"], row["spatial_sd_c"] ** 2) == pytest.approx((*mean, *variance))
        line = stats.linregress(rest[AIR] - row[AIR], rest[FIRN])
        noise = line.stderr**2 * len(rest) * rest[AIR].var(ddof=0)
        assert row["regression_c"] == pytest.approx(line.intercept)
        assert row["regression_sd_c"] ** 2 == pytest.approx(noise + line.intercept_stderr**2)


def test_error_table():
    rows = {
        FIRN: 0,
        "spatial_c": [3, -4],
        "spatial_sd_c": 2,
        "regression_c": 1,
        "regression_sd_c": 1,
    }
    expected = [[12.5**0.5, 3.5, -0.5, 0.5], [1, 1, 1, 1]]
    np.testing.assert_allclose(error_table(pd.DataFrame(rows)), expected)


@pytest.fixture(scope="module")
def survey():
    return simulated(240)


@pytest.fixture(scope="module")
def fit(survey):
    return fit_temperature(survey[:40], draws=1500, seed=1)


@pytest.fixture(scope="module")
def made_up_fit(survey):
    """Independent draws about the truth, for what needs no sampler."""
    rng = np.random.default_rng(0)
    truth = {"firn_offset": 2, "slope": 1.1, "spatial_sd": 1.5, "range_km": 300, "noise_sd": 0.3}
    draws = {n: (("chain", "draw"), v * rng.lognormal(0, 0.01, (4, 700))) for n, v in truth.items()}
    coords = {"chain": range(4), "draw": range(700)}
    return TemperatureFit(survey[:40], xr.Dataset(draws, coords), 0, 1)


@pytest.mark.long
def test_stan_samples_the_posterior_that_quadrature_gives(fit):
    table = fit.observations
    x = np.column_stack([np.full(40, 10), table[AIR] - table[AIR].mean()])
    distance, y = cdist(place(table), place(table)), (table[FIRN] - table[AIR]).to_numpy()
    axes = np.geomspace(0.3, 12, 20), np.geomspace(10, 8000, 20), np.arange(0.025, 1.5, 0.03)
    sd, range_km, noise = (a.reshape(-1, 1, 1) for a in np.meshgrid(*axes))
    log_weight = []
    for s, r, n in zip(*(np.split(a, 20) for a in (sd, range_km, noise)), strict=True):
        covariance = x @ x.T + s**2 * np.exp(-distance / r) + n**2 * np.eye(40)
        misfit = np.linalg.solve(covariance, y[None, :, None])[..., 0] @ y
        prior = stats.norm.logpdf(s, 0, 3) + np.log(s) + stats.norm.logpdf(n, 0, 3)
        prior += stats.norm.logpdf(np.log(r), np.log(pdist(place(table)).mean() / 3))
        log_weight.extend(prior.ravel() - (misfit + np.linalg.slogdet(covariance)[1]) / 2)
    weight = np.exp(log_weight - np.max(log_weight))
    assert fit.converged
    for name, values in ("spatial_sd", sd), ("range_km", range_km), ("noise_sd", noise):
        draws = np.sqrt(fit.posterior[name].values)
        expected = np.average(np.sqrt(values.ravel()), weights=weight)
        assert_mean(draws.ravel(), expected, chains=len(draws))


@pytest.mark.long
def test_truth_is_recovered_with_honest_uncertainty(fit, survey):
    slope, offset = fit.posterior["slope"], fit.posterior["firn_offset"]
    assert abs(slope.mean() - 1.1) < 3 * slope.std() < 0.1
    assert abs(offset.mean() - 2 - 0.1 * survey[AIR][:40].mean()) < 3 * offset.std()
    found = fit.predict(survey[40:])
    z = (found["temperature_c"] - survey["truth"][40:].to_numpy()) / found["temperature_sd_c"]
    assert 0.7 < np.sqrt((z**2).mean()) < 1.3
    rmse = fit.leave_out_errors()["rmse_c"]
    assert rmse["spatial intercept"] < rmse["plain regression"]


def test_each_sign_of_trouble_is_reported(made_up_fit):
    fit = made_up_fit
    apart = fit.posterior.assign(slope=fit.posterior["slope"] + 0.02 * fit.posterior["chain"])
    assert "NOT CONVERGED: R-hat" in str(replace(fit, posterior=apart))
    assert (
        "effective sample size"
        in replace(fit, posterior=fit.posterior.isel(draw=slice(20))).problems[-1]
    )
    assert replace(fit, divergences=2).converged  # under 0.1% of 2,800
    assert replace(fit, divergences=3).problems == ("3 transitions diverged",)


@pytest.mark.parametrize(
    ("name", "apart", "converged"),
    [("slope", 0.4, True), ("slope", 0.8, False), ("range_km", 0.8, True), ("range_km", 2, False)],
)
def test_the_rule_is_that_of_the_density_models(survey, name, apart, converged):
    names = ["firn_offset", "slope", "spatial_sd", "range_km", "noise_sd"]
    rng = np.random.default_rng(0)
    posterior = xr.Dataset({n: (("chain", "draw"), rng.normal(size=(4, 700))) for n in names})
    posterior[name][0] += apart
    made = TemperatureFit(survey, posterior, 0, 1)
    low, high = {0.4: (1.01, 1.05), 0.8: (1.05, 1.1), 2: (1.1, 2)}[apart]
    assert low < made.summary().loc[name, "rhat"] < high
    assert made.converged == converged


def test_doubtful_points(made_up_fit):
    fit = made_up_fit
    points = pd.DataFrame({"lat": -80.0, "lon": 180.0, AIR: [np.nan, -40]}, index=[7, 7])
    with pytest.warns(SnowstanWarning, match="1 of 2 points have no air temperature"):
        found = fit.predict(points)["temperature_c"]
    np.testing.assert_allclose(found, [np.nan, *fit.predict(points[1:])["temperature_c"]])
    with pytest.warns(SnowstanWarning, match="well outside the observed"):
        fit.predict(points.assign(**{AIR: -10}))
    with pytest.raises(InputError, match="different hemispheres"):
        fit.predict(points.assign(lat=75))
    with pytest.raises(InputError, match="--air-column"):
        fit.predict(points.rename(columns={AIR: "temperature_c"}))
    with pytest.raises(InputError, match="Choose a shorter"):
        fit.leave_out(5000)


@pytest.mark.parametrize(
    ("spoil", "options"),
    [
        (lambda t: t[:9], {}),
        (lambda t: t.assign(**{AIR: -30}), {}),
        (lambda t: t.assign(**{FIRN: 100}), {}),
        (lambda t: t.drop(columns=FIRN), {}),
        (lambda t: t.assign(lat=t["lat"] * np.resize([1, -1], len(t))), {}),
        (lambda t: t, {"chains": 1}),
        (lambda t: t, {"draws": 0}),
        (lambda t: t, {"seed": -1}),
    ],
)
def test_bad_input_is_refused(survey, spoil, options):
    with pytest.raises(InputError):
        fit_temperature(spoil(survey[:20]), **options)


@pytest.mark.long
def test_command_writes_a_climate_table(tmp_path, capsys, survey):
    observations, points, out = (str(tmp_path / name) for name in ("o.csv", "p.csv", "t.csv"))
    survey[:20].to_csv(observations, index=False)
    wanted = survey[:30][["lat", "lon"]].assign(temperature_c=survey[AIR], smb_m_we=0.1)
    wanted.to_csv(points, index=False)
    flags = ["--air-column", "temperature_c", "--draws", "50", "--chains", "2", "--seed", "1"]
    assert main(["temperature", observations, "--at", points, "--out", out, *flags]) == 0
    said = capsys.readouterr()
    assert said.out == ""
    assert "warning: The temperature model has not converged" in said.err
    assert "plain regression" in said.err
    written = pd.read_csv(out)
    np.testing.assert_allclose(written["temperature_c"][:20], survey["truth"][:20], atol=1)
    looked_up = read_climate(out).at(wanted["lat"], wanted["lon"])
    np.testing.assert_allclose(looked_up, written[["temperature_c", "smb_m_we"]])


def test_plot_shows_the_observations_and_their_line(survey):
    left, right = plot_temperature_regression(survey).axes
    np.testing.assert_allclose(left.collections[0].get_offsets(), survey[[AIR, FIRN]])
    line = stats.linregress(survey[AIR], survey[FIRN])
    x, y = left.lines[0].get_data()
    np.testing.assert_allclose(y, line.intercept + line.slope * x)
    assert f"{line.rvalue**2:.3f}" in left.lines[0].get_label()
    assert "Exponential" in right.lines[0].get_label()
    figure = plot_temperature_regression(survey.assign(lat=-80, lon=0))
    figure.draw_without_rendering()
    assert "too few bins" in figure.axes[1].get_title()
