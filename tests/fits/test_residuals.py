"""The residual checks, on simulated cores and made-up residuals."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from built_fits import layered_variables
from scipy.signal import lfilter

import snowstan
from snowstan.cli import main
from snowstan.fits import residuals
from snowstan.model.core_errors import CoreErrors


def checked(values, bottom=40):
    """Of residuals shaped (core, measurement), evenly spaced down to `bottom`."""
    core, row = np.indices(values.shape).reshape(2, -1)
    return residuals.check(values.reshape(1, -1), core, (row + 0.5) * bottom / values.shape[1])


def autoregression(r, shape):
    noise = np.random.default_rng(0).normal(size=shape)
    noise[..., 0] /= np.sqrt(1 - r**2)
    return lfilter([1], [1, -r], noise)


def one_draw(variables):
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}{i}" for i in range(np.ndim(value)))), [[value]])
            for name, value in variables.items()
        }
    )


def remeasured(fit, change):
    """The fit with something, a function of depth, added to its measurements."""
    rows = fit.cores.measurements
    rows = rows.assign(density_kg_m3=rows["density_kg_m3"] + change(rows["depth_m"].to_numpy()))
    return replace(fit, spec=replace(fit.spec, cores=replace(fit.cores, measurements=rows)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("nu", [1, 2.5, 30])
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (1, 12), (1, 300), (40, 1), (60, 3), (20, 100)])
def test_independent_errors_pass_at_any_size_and_with_any_tails(shape, nu):
    rng = np.random.default_rng(1)
    assert not any(checked(rng.standard_t(nu, shape)).failed for _ in range(40))


@pytest.mark.parametrize(("r", "failed"), [(-0.4, False), (0.05, False), (0.2, True), (0.8, True)])
def test_correlation_is_measured_and_must_matter(r, failed):
    found = checked(autoregression(r, (100, 300)))
    assert found.correlation == pytest.approx(r, abs=0.02)
    assert (found.correlated, found.wrong_scales) == (failed, {})


def test_one_finely_cut_core_does_not_hide_the_others():
    values = np.r_[autoregression(0, 20_000), autoregression(0.5, (20, 50)).ravel()]
    core = np.repeat(range(21), [20_000] + [50] * 20)
    assert residuals.check(values[None], core, np.ones(len(core))).correlated


def test_one_correlated_core_among_many_is_named():
    values = autoregression(0, (30, 200))
    values[7] = 0.8 * autoregression(0.6, 200)
    found = checked(values)
    assert found.correlation < 0.05 and found.correlated
    assert found.correlated_cores == {"7": pytest.approx(0.6, abs=0.1)}


@pytest.mark.parametrize(("factor", "failed"), [(0.5, True), (1.15, False), (2, True)])
def test_a_change_of_scale_is_measured_and_must_matter(factor, failed):
    values = autoregression(0, (500, 400))
    values[:, :10] *= factor
    expected = {"at 0 to 1 m": pytest.approx(factor, 0.06)} if failed else {}
    assert checked(values).wrong_scales == expected


@pytest.mark.parametrize("model", ["smoothed_svsd", "layered_svsd"])
def test_a_models_own_simulated_cores_pass_at_their_truth(model):
    survey = snowstan.simulate(2, sites=20, model=model)
    values = residuals.standardised(survey.spec, one_draw(survey.draw))
    assert np.median(np.abs(values)) == pytest.approx(0.718, 0.05)  # the quartile of t(6)
    depth = survey.cores.measurements["depth_m"].to_numpy()
    assert not residuals.check(values, survey.cores.core_index(), depth).failed


def test_a_fit_of_its_own_simulated_cores_passes(small_fit):
    assert small_fit.verdict.residual_check == "passed"
    assert "narrow" not in small_fit.verdict.text


def test_the_papers_model_fails_on_layered_cores_and_says_so(tmp_path, capsys, recwarn):
    cores = snowstan.simulate(1, sites=10, measurements=1500, model="layered_svsd").cores
    snowstan.fit(cores, draws=30, chains=2, thin=2, seed=1, progress=False, out=tmp_path / "fit.nc")
    assert main(["summary", str(tmp_path / "fit.nc"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["verdict"]["residual_check"] == "failed"
    assert "intervals at cores are too narrow. Fit layered_svsd" in found["verdict"]["text"]
    assert max(found["residuals"]["wrong_scales"].values()) > 1.25


def test_a_failure_takes_away_the_trusting_words_and_not_the_status(small_fit):
    verdict = remeasured(small_fit, lambda depth: 20 * np.sin(depth)).verdict
    assert (verdict.status, verdict.trusted) == ("converged", True)
    assert verdict.text.startswith("This fit has converged, but its intervals at cores are too")
    assert "can be trusted" not in verdict.text and "layered_svsd" in verdict.text


def test_a_layered_fit_is_told_what_it_lacks():
    spec, _ = layered_variables(draws=1)
    text = residuals.in_words(spec, residuals.ResidualCheck(0.4, True, {}, {}))[1]
    assert "--resolution" in text and "layered_svsd" not in text


@pytest.mark.parametrize("errors", [CoreErrors, CoreErrors.named("NotDefinedHere")])
def test_a_program_with_another_likelihood_is_not_judged_by_ours(small_fit, errors):
    fit = remeasured(small_fit, lambda depth: 20 * np.sin(depth))
    model = replace(fit.spec.model, program="/elsewhere/own.stan", errors=errors)
    verdict = replace(fit, spec=replace(fit.spec, model=model)).verdict
    assert (verdict.status, verdict.residual_check) == ("converged", "not checked")
    assert "were not checked" in verdict.text


def test_a_fit_without_measurements_is_not_checked(small_fit):
    cores = replace(small_fit.cores, measurements=small_fit.cores.measurements[:0])
    verdict = replace(small_fit, spec=replace(small_fit.spec, cores=cores)).verdict
    assert (verdict.residual_check, verdict.text) == ("not checked", small_fit.verdict.text)
