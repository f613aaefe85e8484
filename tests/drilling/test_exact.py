"""A linear Gaussian world, whose posterior after any cores is a matter of dense algebra."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from built_fits import assemble, layered_variables, places
from scipy import stats
from scipy.integrate import trapezoid
from scipy.linalg import block_diag

import snowstan
from snowstan.model.specification import specify
from snowstan.physics import GAMMA_OF_FIELD
from snowstan.physics.geometry import distance_km

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")

FIELDS, DRAWS, TAU = [0, 9], 60, 6.0
ROOT = np.array([[0.2, 0], [0.1, 0.3]])
RANGE_KM, NUGGET, SECTION_M = 500.0, 0.15, 0.25
QUIET = {"section_m": SECTION_M, "progress": False}


class Straight(snowstan.MeanCurve):
    def density(self, depth, dtype=np.float64):
        a, b = (self.values[:, None, :, field] for field in FIELDS)
        return (400 + 100 * a + depth[..., None] * (5 + 2 * b)).astype(dtype)


def design(depth):
    return np.column_stack([np.full(len(depth), 100.0), 2 * depth])


class World:
    """The two fields have an unknown regional mean, and the old cores saw both with some error."""

    def __init__(self, like, layered):
        old, truth = layered_variables(sites=6, draws=DRAWS)
        model = snowstan.variant("layered_svsd" if layered else "svsd_normal", curve=Straight)
        normal = replace(old.prior, layering_dof=1e12) if layered else "reference"
        self.layered, self.spec = layered, specify(old.cores, model, normal)
        self.truth, n = {name: value[0] for name, value in truth.items()}, len(self.spec.sites)
        # The regional mean stands as a site with no departure from it.
        prior = np.kron(np.pad(self.correlation(self.spec.sites), (0, 1)), ROOT @ ROOT.T)
        posterior = self.given_old_cores(prior + np.kron(np.ones((n + 1, n + 1)), 0.04 * np.eye(2)))
        white = np.random.default_rng(0).normal(size=(DRAWS, 2 * n + 2))
        white = np.linalg.qr(white - white.mean(axis=0))[0] * np.sqrt(DRAWS)
        draws = (white @ np.linalg.cholesky(posterior).T).reshape(DRAWS, n + 1, 2)
        gamma, loadings = np.zeros((DRAWS, 8)), np.zeros((DRAWS, 12, 12))
        gamma[:, GAMMA_OF_FIELD[FIELDS]], loadings[:, FIELDS, :2] = draws[:, n], ROOT
        theta = np.repeat(gamma[:, None, GAMMA_OF_FIELD], n, axis=1)
        theta[..., FIELDS] = draws[:, :n]
        tau, ones = np.full_like(truth["tau"], TAU), np.ones(DRAWS)
        variables = {"gamma": gamma, "theta": theta, "loadings": loadings, "sigma_tau": 0 * ones}
        variables |= {"range_km": RANGE_KM * ones, "nugget": NUGGET * ones}
        variables |= {"tau": tau, "tau_expected": tau}
        if layered:
            variables = truth | variables | {"trend": 0 * truth["trend"], "eta": 0 * ones}
            variables["nu"] = np.inf * ones
            del variables["departure"]  # which a straight curve lacks
        self.variables, self.like = variables, like
        self.fit = assemble(like, self.spec, variables)

    def correlation(self, sites):
        km = distance_km(sites["lat"], sites["lon"], sites["lat"], sites["lon"])
        local = np.exp(-km / 2) if self.layered else km == 0
        return (1 - NUGGET) * np.exp(-km / RANGE_KM) + NUGGET * local

    def given_old_cores(self, prior):
        seen = 2 * len(self.spec.sites)
        gain = np.linalg.solve(prior[:seen, :seen] + 0.01 * np.eye(seen), prior[:seen])
        return prior - prior[:, :seen] @ gain

    def errors(self, depth):
        """The covariance of one core's own errors."""
        if not self.layered:
            return TAU**2 * np.eye(len(depth))
        t, nodes = self.truth, np.array(self.spec.prior.node_depth)
        sd = np.hypot(t["layering_deep"], t["layering_top"] * np.exp(-nodes / t["fade_m"]))
        order = np.arange(len(nodes))
        at_nodes = np.outer(sd, sd) * t["layering_correlation"] ** abs(order[:, None] - order)
        hats = np.column_stack([np.interp(depth, nodes, unit) for unit in np.eye(len(nodes))])
        gain = 1 + t["surface_scatter"] * np.exp(-depth / t["fade_m"])
        scatter = self.spec.prior.scatter_floor**2 + (TAU * gain) ** 2
        return hats @ at_nodes @ hats.T + np.diag(scatter)

    def covariance(self, targets, plan):
        """Of air content to 30 m at the targets, given every section of the plan's cores."""
        sites, n = pd.concat([self.spec.sites, targets, plan]), len(self.spec.sites)
        prior = np.kron(self.correlation(sites), ROOT @ ROOT.T)
        joint = self.given_old_cores(prior + np.kron(np.ones((len(sites),) * 2), 0.04 * np.eye(2)))
        air = np.kron(np.eye(len(sites))[n : n + len(targets)], design(np.array([15.0])) * 30 / 917)
        if not len(plan):
            return air @ joint @ air.T
        depths = [np.arange(SECTION_M / 2, bottom, SECTION_M) for bottom in plan["depth_m"]]
        units = np.eye(len(sites))[n + len(targets) :]
        seen = np.vstack([np.kron(u, design(d)) for u, d in zip(units, depths, strict=True)])
        noise = block_diag(*map(self.errors, depths))
        if self.layered:
            bias = self.truth["bias_sd"] * (400 + 5 * np.concatenate(depths))
            team = np.repeat(
                pd.factorize(plan.get("campaign", plan["lat"] * 0))[0], [*map(len, depths)]
            )
            noise += np.outer(bias, bias) * (team[:, None] == team)
        cross = air @ joint @ seen.T
        return air @ joint @ air.T - cross @ np.linalg.solve(seen @ joint @ seen.T + noise, cross.T)

    def variance(self, targets, plan, goal):
        covariance, w = self.covariance(targets, plan), targets["weight"] / targets["weight"].sum()
        return w @ covariance @ w if goal == "mean" else w @ covariance.diagonal()


def scattered(seed, count):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(-85, -78, count), rng.uniform(-135, -95, count)
    return places(lat, lon, site=[f"s{i}" for i in range(count)], weight=rng.uniform(0.2, 2, count))


@pytest.fixture(scope="module", params=[False, True], ids=["independent", "layered"])
def world(request, small_fit):
    return World(small_fit, request.param)


@pytest.fixture(scope="module")
def layered(small_fit):
    return World(small_fit, True)


@pytest.mark.parametrize("goal", ["each", "mean"])
def test_the_promised_sd_is_the_exact_posteriors(world, goal):
    targets = scattered(1, 7)
    # Away from the targets, on one of them, twice there, and on an old core.
    plan = pd.concat([scattered(2, 2), targets[:1], targets[:1], world.spec.sites[:1]])
    plan = plan[["lat", "lon", "temperature_c", "smb_m_we"]].assign(depth_m=[30, 10, 20, 45, 7])
    found = snowstan.drill(world.fit, plan=plan, at=targets, goal=goal, quantity_depth=30, **QUIET)
    exact = np.sqrt([world.variance(targets, plan[:count], goal) for count in range(6)])
    # Bins lose a little of what the single sections say.
    np.testing.assert_allclose(found.table["sd_before"], exact[:-1], rtol=2e-3)
    np.testing.assert_allclose(found.table["sd_after"], exact[1:], rtol=2e-3)
    np.testing.assert_allclose(found.table["gain"], -np.diff(exact**2) / exact[0] ** 2, atol=1e-3)
    each = np.sqrt(world.covariance(targets, plan).diagonal())
    np.testing.assert_allclose(found.targets["sd_after"], each, rtol=5e-3)
    assert found.table["sd_before"][0] == pytest.approx(exact[0], rel=1e-5)


def test_one_teams_cores_share_its_bias_and_a_fitted_campaigns_is_known(layered):
    targets, plan = scattered(1, 7), scattered(2, 6).assign(depth_m=30)
    options = {"at": targets, "goal": "mean", "quantity_depth": 30, **QUIET}
    teams = [["new"] * 6, list("aabbcc"), list("abcdef"), layered.spec.campaigns[1][:1] * 6]
    plans = [plan.assign(campaign=names) for names in teams]
    sds = [snowstan.drill(layered.fit, plan=p, **options).table["sd_after"].iloc[-1] for p in plans]
    exact = [np.sqrt(layered.variance(targets, p, "mean")) for p in plans[:3]]
    np.testing.assert_allclose(sds[:3], exact, rtol=2e-3)
    assert (np.diff(sds) < -0.004 * sds[0]).all()


def test_t_errors_count_for_their_fisher_information(small_fit):
    world, nu = World(small_fit, False), 3.0
    x = np.linspace(-400, 400, 400_001)
    information = trapezoid(np.gradient(stats.t.logpdf(x, nu), x) ** 2 * stats.t.pdf(x, nu), x)
    changes = {"nu": np.full(DRAWS, nu), "tau_expected": world.variables["tau"] * information**0.5}
    heavy, site = assemble(small_fit, world.spec, world.variables | changes), scattered(1, 1)
    options = {"plan": site.assign(depth_m=30), "at": site, "quantity_depth": 30, **QUIET}
    normal, t = (snowstan.drill(fit, **options).table["sd_after"][0] for fit in (world.fit, heavy))
    assert t == pytest.approx(normal, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("goal", ["each", "mean"])
@pytest.mark.parametrize("budget", [None, 8.0])
def test_the_greedy_plan_is_close_to_the_best_of_all(layered, seed, goal, budget):
    targets, sites = scattered(10 + seed, 8), scattered(20 + seed, 6)
    sites["cost"] = np.random.default_rng(seed).uniform(1, 3, 6)
    options = {"at": targets, "candidates": sites, "goal": goal, "quantity_depth": 30, **QUIET}
    plan = snowstan.drill(layered.fit, 3, depths=[5, 20], budget=budget, metre_cost=0.1, **options)
    start, best = layered.variance(targets, sites[:0], goal), 0
    for count in (2, 3) if budget else (3,):
        for rows in combinations(range(6), count):
            for depths in product([5, 20] if budget else [20], repeat=count):
                other = sites.iloc[list(rows)].assign(depth_m=depths)
                if other["cost"].sum() + 0.1 * sum(depths) <= (budget or np.inf):
                    best = max(best, start - layered.variance(targets, other, goal))
    gain = start - layered.variance(targets, plan.table.drop(columns="cost"), goal)
    print(f"greedy / best: {gain / best:.3f}")
    assert (0.9 if budget else 0.97) * best <= gain <= best * (1 + 1e-9)
    assert plan.table["total_cost"].iloc[-1] <= (budget or np.inf)


@pytest.mark.parametrize("goal", ["each", "mean"])
def test_each_core_is_the_best_after_those_before_it(world, goal):
    targets, sites = scattered(3, 8), scattered(4, 7).assign(depth_m=20)
    options = {"at": targets, "goal": goal, "quantity_depth": 30, **QUIET}
    plan = snowstan.drill(world.fit, 5, depths=[20], candidates=sites, **options)
    rows = []
    for name in plan.table["site"]:
        left = [row for row in range(7) if row not in rows]
        rows.append(min(left, key=lambda i: world.variance(targets, sites.iloc[[*rows, i]], goal)))
        assert sites["site"][rows[-1]] == name
