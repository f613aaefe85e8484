"""Models of a user's own, with real compiled programs."""

import re
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from built_fits import places

import snowstan
from snowstan.model.parts import Part
from snowstan.physics import GAMMA_OF_FIELD
from snowstan.physics.geometry import distance_km
from snowstan.prediction.spatial.kriging import Kriger

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
ROOT = Path(__file__).parents[2]
QUICK = {"chains": 1, "draws": 20, "thin": 1, "seed": 1, "progress": False}
NEW = places([-82.0, -84], [-110.0, -100], site="")


@pytest.fixture(scope="module")
def survey():
    return snowstan.simulate(3, sites=6, measurements=300)


@pytest.fixture(scope="module")
def matern(survey, tmp_path_factory):
    """The folder in which the manual's example has run."""
    folder = tmp_path_factory.mktemp("matern")
    survey.save(folder)
    NEW.drop(columns="site").to_csv(folder / "sites.csv", index=False)
    blocks = re.findall(
        r"(?ms)^```python\n(.*?)^```", (ROOT / "docs/variants.md").read_text("utf-8")
    )
    (code,) = (block for block in blocks if "Matérn" in block)
    assert len(code.splitlines()) <= 30
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        exec(code, {})
    return folder


def said_of_correlation(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit.predict(NEW, 5)
    said = [str(w.message) for w in caught if "correlation" in str(w.message)]
    assert said == ([found.attrs["correlation"]] if "correlation" in found.attrs else [])
    return " ".join(said)


@pytest.mark.long
def test_the_manuals_matern_model_is_kriged_as_a_dense_one(matern):
    fit = snowstan.load(matern / "matern.nc")
    assert fit.attrs["correlation_check"] == "passed" and not said_of_correlation(fit)
    lat, lon = (np.r_[fit.spec.sites[name], NEW[name]] for name in ("lat", "lon"))
    noise = np.r_[np.zeros((1, 24)), np.eye(24)].reshape(25, 2, 12)
    for draw in (0, 150):
        own = {name: fit.draws(name)[draw] for name in ("range_km", "nugget", "theta", "gamma")}
        x = np.sqrt(3) * distance_km(lat, lon, lat, lon) / own["range_km"]
        R = (1 - own["nugget"]) * (1 + x) * np.exp(-x) + own["nugget"] * np.eye(8)
        loadings, mean = fit.draws("loadings")[draw], own["gamma"][GAMMA_OF_FIELD]
        whole = np.kron(R, loadings @ loadings.T)
        gain = np.linalg.solve(whole[:72, :72], whole[:72, 72:]).T
        values = Kriger(fit, np.full(25, draw)).sample(NEW, noise, joint=True)
        centre, *moved = values.swapaxes(0, 1).reshape(25, 24)
        expected = np.tile(mean, 2) + gain @ (own["theta"] - mean).ravel()
        np.testing.assert_allclose(centre, expected, atol=1e-6)
        root = moved - centre
        np.testing.assert_allclose(
            root.T @ root, whole[72:, 72:] - gain @ whole[:72, 72:], atol=1e-6
        )


@pytest.mark.long
def test_a_correlation_that_is_not_the_declared_one_is_named(matern, survey, tmp_path):
    with pytest.warns(snowstan.SnowstanWarning, match="does not follow the exponential correl"):
        snowstan.fit(survey.cores, matern / "matern.stan", out=tmp_path / "fit.nc", **QUICK)
    assert "does not follow the exponential" in said_of_correlation(
        snowstan.load(tmp_path / "fit.nc")
    )

    gaussian = snowstan.Correlation("Gaussian", lambda x: np.exp(-(x**2)))
    fit = snowstan.fit(survey.cores, snowstan.variant("svsd", correlation=gaussian), **QUICK)
    assert "does not follow the Gaussian" in said_of_correlation(fit)

    stretched = {"distance": 3 * snowstan.stan_data(survey.cores)["distance"]}
    fit = snowstan.fit(survey.cores, snowstan.variant("svsd", data=stretched), **QUICK)
    assert "does not follow" in said_of_correlation(fit)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2, 8))
def test_an_undeclared_correlation_is_found_wherever_the_chain_stands(matern, survey, seed):
    fit = snowstan.fit(survey.cores, matern / "matern.stan", **QUICK | {"seed": seed})
    assert fit.attrs["correlation_check"] == "failed"


def test_an_unchecked_program_says_so(small_fit):
    spec = replace(small_fit.spec, model=replace(small_fit.spec.model, program="/mine.stan"))
    assert "was not checked" in said_of_correlation(replace(small_fit, spec=spec))


@pytest.mark.parametrize(
    "program",
    [
        snowstan.stan_file("layered_svsd"),
        snowstan.stan_file("melt_svsd"),
        pytest.param(ROOT / "tests/stan/released/smoothed_svsd.stan", marks=pytest.mark.long),
        pytest.param(snowstan.stan_file("svsd_independent"), marks=pytest.mark.long),
        pytest.param(snowstan.stan_file("svsd_factor2"), marks=pytest.mark.long),
    ],
    ids=["layered", "melt", "released", "independent", "factor"],
)
def test_a_plain_copy_fits_and_predicts_without_doubt(survey, tmp_path, program):
    copy = shutil.copy(program, tmp_path)
    snowstan.fit(survey.cores, copy, out=tmp_path / "fit.nc", **QUICK)
    fit = snowstan.load(tmp_path / "fit.nc")
    assert fit.attrs["engine"] == "kernel" and not said_of_correlation(fit)
    assert ("beta" in fit.posterior) == (program.name == "smoothed_svsd.stan")
    found = fit.predict(survey.cores.table[-2:-1], [5, 15])["median"].data[0]
    np.testing.assert_allclose(found, survey.density([5, 15])[-2], atol=30)


@pytest.mark.long
def test_a_declared_curve_and_errors_are_what_predicts(survey, tmp_path, monkeypatch):
    class HalfDepth(snowstan.MeanCurve):
        @classmethod
        def stan_data(cls, spec):
            return {"depth": spec.cores.measurements["depth_m"] / 2}

        def logit(self, depth, dtype=np.float64):
            return super().logit(depth / 2, dtype)

    class ReadsLow(snowstan.CoreErrors):
        @classmethod
        def stan_data(cls, spec):
            density = (spec.cores.measurements["density_kg_m3"] + 40) / 1000
            return super().stan_data(spec) | {"density": density}

        def location(self, density, depth):
            return density - 40

    model = snowstan.variant("svsd", curve=HalfDepth, errors=ReadsLow)
    snowstan.fit(survey.cores, model, out=tmp_path / "fit.nc", **QUICK | {"draws": 100})
    fit, depth = snowstan.load(tmp_path / "fit.nc"), [5, 15]
    found = fit.predict(survey.cores.table[-2:-1], depth).isel(site=0)
    np.testing.assert_allclose(found["median"], survey.density(depth)[-2] + 40, atol=15)
    middle = (found["obs_q05"] + found["obs_q95"]) / 2
    np.testing.assert_allclose(middle, found["median"] - 40, atol=5)

    monkeypatch.delitem(Part._defined, "HalfDepth")
    stranger = snowstan.load(tmp_path / "fit.nc")
    assert stranger.spec.settings() == fit.spec.settings()
    with pytest.raises(snowstan.InputError, match="MeanCurve of its own, HalfDepth"):
        stranger.predict(NEW, 5)


@pytest.mark.parametrize(
    "trend",
    [("logk2", "log_smb", 1), ("alpha", "smb", 1), ("alpha", "log_smb", 0), ("alpha", "log_smb")],
)
@pytest.mark.parametrize("model", ["svsd", "layered_svsd"])
def test_a_mistyped_trend_is_refused_with_the_choices(survey, model, trend):
    prior = replace(snowstan.PRIORS["reference"], trends=(trend,))
    with pytest.raises(snowstan.InputError, match=rf"{trend[0]}.*log_k2, .*temperature, log_smb"):
        snowstan.stan_data(survey.cores, model, prior)
