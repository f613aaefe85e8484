"""The report and the figures of more cores than can be drawn one by one."""

from dataclasses import replace

import numpy as np
import pytest
from report_pages import words, written_quickly
from shaped_fits import shaped_fit

import snowstan
from snowstan import plots
from snowstan.fits.summary import as_text
from snowstan.plots import curves
from snowstan.plots.misfit import core_misfit
from snowstan.reporting import page
from snowstan.reporting.selection import select

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning"),
    pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning"),
]
WILD, STUCK = 17, 40


@pytest.fixture(scope="module")
def large():
    """One core reads far too dense, and one site's chains disagree."""
    size = {"sites": 210, "measurements": 2500}
    cores = snowstan.simulate(1, **size, model="layered_svsd", layout="sumup").cores
    cores.measurements.loc[cores.core_index() == WILD, "density_kg_m3"] += 400
    cores.table["campaign"] = [f"simulated-{i % 70}" for i in range(210)]
    fit = shaped_fit(cores, "layered_svsd", chains=2, draws=30)
    rows = fit._with_tails.assign(r_hat=1.0, ess_bulk=500.0)
    rows.loc[f"tau[{cores.table['core'][STUCK]}]", "r_hat"] = 1.5
    vars(fit).update(_convergence=rows, _with_tails=rows)
    return fit


def test_the_misfit_is_each_cores_own(large):
    found = core_misfit(large)
    for core in 0, WILD, 209:
        rows = large.cores.measurements[large.spec.core_rows[core]]
        site = curves.core_density(large, core, rows["depth_m"].to_numpy(), draws=50).mean(axis=0)
        gap = rows["density_kg_m3"] - site
        assert found.loc[core, "mean"] == pytest.approx(gap.mean())
        assert found.loc[core, "rms"] == pytest.approx(np.sqrt(np.mean(gap**2)))
    assert list(found.index[~found["converged"]]) == [STUCK]


def test_the_selection_is_what_its_titles_say(large):
    misfit, table = core_misfit(large), large.cores.table
    misfit.loc[STUCK, "rms"] = 0
    worst, stuck, deepest, typical = (group.cores for group in select(large, misfit))
    assert (worst[0], stuck) == (table["core"][WILD], [table["core"][STUCK]])
    assert len({*worst, *stuck, *deepest, *typical}) == 51
    rest = ~table["core"].isin([*worst, *stuck, *deepest])
    assert large.spec.bottom_m[table["core"].isin(deepest)].min() >= large.spec.bottom_m[rest].max()
    assert table["campaign"][table["core"].isin(typical)].nunique() == 20


def test_the_overviews_leave_nothing_out(large):
    medians = np.median(large.draws("surface_density"), axis=0)
    order = np.argsort(large.spec.sites["temperature_c"].to_numpy(), kind="stable")
    dots = plots.plot_site_parameters(large).axes[0].collections[-1].get_offsets()
    np.testing.assert_allclose(dots[:, 1], medians[order], 1e-6)
    bias = [axes.lines[-1].get_xdata()[::-1] for axes in plots.plot_campaign_bias(large).axes]
    expected = -np.sort(-100 * np.median(large.draws("campaign_bias"), axis=0))
    assert len(bias) == 2
    np.testing.assert_allclose(np.concatenate(bias), expected)
    lines = [line for axes in plots.plot_profiles(large.cores).axes for line in axes.lines[:-1]]
    assert sum(len(line.get_xdata()) for line in lines) == 2500


def written(fit, path, monkeypatch, drawn):
    monkeypatch.setattr(page, "_default_map", lambda *_: (None, []))
    return words(written_quickly(fit, path, monkeypatch, drawn))


def test_the_page_says_what_it_leaves_out_and_how_the_fit_was_made(large, tmp_path, monkeypatch):
    text = written(large, tmp_path, monkeypatch, "All cores|Error scales|Cores whose")
    assert "210 cores are too many to draw one by one" in text and "Cores 1 to 20" not in text
    assert "Figure 2. All cores" in text and "70 campaigns" in text
    assert f"{large.cores.table['core'][STUCK]} simulated-{STUCK} not converged" in text
    assert all(f"{core} simulated-" in text for core in large.cores.table["core"])
    for said in text, as_text(large):
        assert "Vecchia's approximation, in which each site is conditioned on 20 neighbours" in said


def test_a_program_with_another_likelihood_still_has_a_page(large, tmp_path, monkeypatch):
    fit = replace(
        large, sample_stats=large.sample_stats.assign(total_log_likelihood=lambda s: s.lp)
    )
    text = written(fit, tmp_path, monkeypatch, "All cores|Cores \\d")
    assert text.count("Not drawn. The log likelihood") == 1 and "too many to draw" not in text
