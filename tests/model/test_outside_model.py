"""A model from outside the package, which has a spatial field of its own and follows temperature
and the year. Its cores are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from built_fits import places
from monte_carlo import assert_mean, assert_sd
from scipy.special import expit, logit

import snowstan
from snowstan import physics
from snowstan.physics.geometry import distance_km
from snowstan.prediction.spatial.kriging import Kriger

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")]
WARMING = 0.2
# What turns svsd.stan into the model: each text, and what takes its place.
EDITS = {
    "#include blocks/data.stan\n": "#include blocks/data.stan\n  vector[n_cores] year;\n",
    "#include blocks/latent_layout.stan\n": """
  int n_global = 8 + n_trends;
  int n_latent = n_global + 13 * n_sites;
  vector[n_latent] centre = n_blocks > 0 ? block_centre : rep_vector(0, n_latent);
""",
    "\nparameters {\n": """
parameters {
  real warming;
  real<lower=0> crust_sd;
  real<lower=0> crust_range_km;
""",
    "  real log_likelihood;\n": "  vector[n_sites] crust;\n  real log_likelihood = 0;\n",
    "    log_likelihood = cores_log_likelihood(": """
    crust = tail(latent, n_sites);
    for (i in 1 : n_cores) {
      int s = site[i];
      int first = core_start[i];
      int last = core_start[i + 1] - 1;
      real gain = crust[s] + warming * (temperature[s] - 213.15) / 30 * (year[i] - 2000) / 20;
      vector[core_size[i]] mu = ice_density() * inv_logit(
        core_logit(densification_curves(state[s : s], smb[s : s])[1], beta[s]', design, running,
                   first, last, ridge) + gain * exp(-depth[first : last] / 10));
      log_likelihood += student_t_lpdf(density[first : last] | nu, mu, exp(0.5 * log_tau2[i]))
                        - student_t_lccdf(0 | nu, mu, exp(0.5 * log_tau2[i]));
    }
    if (0) log_likelihood = cores_log_likelihood(""",
    "  // The priors.": """
  crust ~ multi_normal(rep_vector(0, n_sites), square(crust_sd) * add_diag(
    (1 - sum(nugget)) * exp(-distance / crust_range_km), sum(nugget)));
  warming ~ normal(0, 0.3);
  crust_sd ~ lognormal(log(0.1), 0.3);
  crust_range_km ~ lognormal(log(300), 0.3);
  // The priors.""",
}


def gain(crust, warming, temperature_c, year):
    return crust + warming * (temperature_c + 60) / 30 * (year - 2000) / 20


class CrustedCurve(snowstan.MeanCurve):
    uses_year = True
    variables = {  # noqa: RUF012
        "crust": snowstan.Variable(("site",), "1", "gain of the logit at the surface", "reported"),
        "warming": snowstan.Variable((), "1", "its rise over the years", "reported"),
    }

    @classmethod
    def fields(cls, spec):
        return (snowstan.SpatialField("crust", "crust_sd", "crust_range_km"),)

    @classmethod
    def stan_data(cls, spec):
        return {"year": spec.core_year}

    def logit(self, depth, dtype=np.float64):
        crust = self.field_values("crust")[..., 0]
        top = gain(crust, self.draws["warming"], self.temperature_c, self.year)
        extra = top[:, None] * np.exp(-depth / 10)[..., None]
        return super().logit(depth, dtype) + extra.astype(dtype)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    text = snowstan.stan_file("svsd").read_text()
    for old, new in EDITS.items():
        assert text.count(old) == 1
        text = text.replace(old, new)
    path = tmp_path_factory.mktemp("crusted") / "crusted.stan"
    path.write_text(text)
    return snowstan.variant(path, curve=CrustedCurve)


@pytest.fixture(scope="module")
def cores():
    """The first and the last share a site, and are 40 years apart."""
    plain = snowstan.simulate(3, sites=8, measurements=400, smoother_sd=0).cores
    table = plain.table.assign(year=np.linspace(1980, 2020, len(plain.table)).round())
    rows = plain.measurements.merge(table)
    extra = gain(0, WARMING, rows["temperature_c"], rows["year"]) * np.exp(-rows["depth_m"] / 10)
    share = rows["density_kg_m3"].clip(upper=916) / 917
    rows = plain.measurements.assign(density_kg_m3=917 * expit(logit(share) + extra))
    return replace(plain, table=table, measurements=rows)


@pytest.fixture(scope="module")
def fit(cores, model, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "crusted.nc"
    snowstan.fit(cores, model, chains=2, draws=200, thin=1, seed=1, progress=False, out=path)
    return snowstan.load(path)


def test_it_is_fitted_saved_and_loaded_with_its_own_variables(fit):
    assert fit.spec.model.curve is CrustedCurve and fit.spec.format_version == 4
    assert fit.posterior["crust"].dims == ("chain", "draw", "site")
    assert {"crust", "warming"} <= set(fit.diagnostics["variable"])
    warming = fit.draws("warming")
    assert abs(warming.mean() - WARMING) < 4 * warming.std() < 0.6
    ours = sum(values.sum(axis=-1) for _, values in fit.log_likelihood())
    np.testing.assert_allclose(ours, fit.sample_stats["total_log_likelihood"], 0, 0.01)


def test_a_prediction_follows_the_year_and_the_temperature(fit):
    site, depth = fit.spec.sites[2:3], np.array([0.0, 5, 20])
    found = snowstan.joint_draws(fit, site, depth, year=1990, draws=400)["density"].data[0]
    cooling = fit.spec.cooling(site["temperature_c"].item())
    state = physics.arrhenius_shift(fit.draws("theta")[:, 2], cooling)
    stages = physics.Curves.of(state, site["smb_m_we"].item()).logit(depth)
    top = gain(fit.draws("crust")[:, 2], fit.draws("warming"), site["temperature_c"].item(), 1990)
    expected = 917 * expit(stages + top[:, None] * np.exp(-depth / 10))
    np.testing.assert_allclose(np.sort(found), np.sort(expected.T), atol=0.05)


def test_its_field_is_kriged_as_a_dense_process_is(fit):
    new, sites = places([-81.0], [-105.0], site="new"), fit.spec.sites
    lat, lon = (np.r_[sites[name], new[name]] for name in ("lat", "lon"))
    distance, draws = distance_km(lat, lon, lat, lon), np.arange(400)
    noise = np.random.default_rng(0).normal(size=(400, 1, 13))
    found = Kriger(fit, draws).sample(new, noise)[0, :, 12]
    scores = []
    for value, crust, sd, range_km, nugget in zip(
        found, *map(fit.draws, ["crust", "crust_sd", "crust_range_km", "nugget"]), strict=True
    ):
        R = (1 - nugget) * np.exp(-distance / range_km) + nugget * np.eye(len(lat))
        weights = np.linalg.solve(R[:-1, :-1], R[:-1, -1])
        scores.append((value - weights @ crust) / (sd * np.sqrt(1 - weights @ R[:-1, -1])))
    assert_mean(scores, 0)
    assert_sd(scores, 1)


def test_it_is_cross_validated(cores, model, tmp_path):
    options = {"chains": 1, "draws": 100, "thin": 1, "seed": 1, "progress": False}
    result = snowstan.crossval(cores, model, folds=2, baselines=(), out=tmp_path, **options)
    (scores,) = result.scores.itertuples()
    assert scores.model == "crusted" and 0 < scores.core_bias < 60
    assert set(result.by_core["core"]) == set(cores.table["core"])


def test_it_plans_cores(fit):
    targets = places([-80.0, -80.1, -84], [-110.0, -110, -100], site=["a", "b", "c"])

    def plan(candidates):
        return snowstan.drill(
            fit, 1, depths=[20], at=targets, candidates=candidates, progress=False
        )

    alone = {site: plan(targets[targets["site"] == site]).targets for site in "abc"}
    falls = {site: t["sd_before"] ** 2 - t["sd_after"] ** 2 for site, t in alone.items()}
    there, beside, far = falls["a"]
    assert there > beside > 5 * far >= 0
    # Eight sites leave the nugget so large that the pair and the remote site are nearly tied.
    chosen = plan(targets).table["site"].item()
    assert falls[chosen].sum() == pytest.approx(max(map(sum, falls.values())), rel=0.01)
