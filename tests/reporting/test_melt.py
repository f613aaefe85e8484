"""The report of a melt fit, and of a dry model on icy cores."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Annotation
from report_pages import words, written_quickly
from shaped_fits import changed, shaped_fit

import snowstan
from snowstan import plots
from snowstan.plots.curves import some_draws
from snowstan.prediction.at_cores import air_by_year, core_answers, span_of_years
from snowstan.reporting import tables

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning"),
    pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning"),
]
YEARS = [1990, 2015, 2001, 2008, 2012, np.nan]
DEPTH = (np.arange(1000) + 0.5) / 100
LEVELS = [0.5, 0.05, 0.95]


@pytest.fixture(scope="module")
def cores():
    simulated = snowstan.simulate(sites=5, measurements=400, model="melt_svsd").cores
    return changed(simulated, year=YEARS, temperature_c=simulated.table["temperature_c"] / 2 - 8)


@pytest.fixture(scope="module")
def melting(cores):
    return shaped_fit(cores, "melt_svsd", draws=50)


def curve(fit, core, year=None):
    """A core's site's curve in some year, with no kriging and no quadrature of the package's."""
    found = fit.spec.core_curve(some_draws(fit, 100), core)
    return found if year is None else replace(found, year=np.full_like(found.year, year))


def top_air(curve):
    return 10 * (1 - curve.density(DEPTH)[0] / 917).mean(axis=0)


def numbers(cell):
    return [float(each) for each in re.findall(r"-?[\d.]+", cell.replace("−", "-"))]


def test_each_core_has_its_ice_fraction_and_air_content_in_its_own_year(melting):
    table = tables.answers(melting, core_answers(melting))
    assert table.head[-1] == "Ice fraction of the top 10 m"
    assert [row[1] for row in table.rows] == [*map(str, YEARS[:-1]), "2008 (assumed)"]
    for core, row in enumerate(table.rows):
        ice = curve(melting, core).ice_fraction(DEPTH)[0].mean(axis=0)
        assert ice.min() > 0.02
        for cell, draws in (row[-1], ice), (row[3], top_air(curve(melting, core))):
            np.testing.assert_allclose(numbers(cell), np.quantile(draws, LEVELS), atol=0.01)


def test_the_change_in_air_is_taken_draw_by_draw(melting):
    change = air_by_year(melting, melting.spec.sites, span_of_years(melting))
    table = tables.air_change(melting, change).rows
    assert (np.diff([numbers(row[-1])[0] for row in table]) >= 0).all()
    rows = [next(row for row in table if row[0] == site) for site in melting.spec.sites["site"]]
    for core, site in enumerate(melting.spec.core_site):
        lost = top_air(curve(melting, core, 2015)) - top_air(curve(melting, core, 1990))
        assert lost.max() < -0.02
        top, whole = map(numbers, rows[site][-2:])
        np.testing.assert_allclose(top, np.quantile(lost, LEVELS), atol=0.01)
        assert whole[0] <= top[0]
    drawn = plots.plot_air_change(melting).axes[0].collections[-1].get_offsets()
    np.testing.assert_allclose(drawn[:, 1], [numbers(row[-1])[0] for row in rows], atol=0.006)


def test_the_page_has_a_section_on_melt(melting, tmp_path, monkeypatch):
    text = words(written_quickly(melting, tmp_path, monkeypatch, "Ice fraction|How air"))
    assert "Figure 1. Ice fraction of the top 10 m" in text and "Figure 2. How air" in text
    assert "Figure 3. Ice fraction at fixed depths" in text
    assert "Change in air content from 1990 to 2015" in text and "is close-off" not in text
    assert text.count("so these numbers cannot be trusted") == 2  # Its draws are made up.
    assert "assumes no change before 1995" in text
    assert "averaged sections" in text and "nan" not in text.split()


def test_two_cores_of_one_site_get_no_figure_against_climate(cores, tmp_path, monkeypatch):
    names = list(cores.table["core"][:2])
    place = cores.table.loc[0, ["lat", "lon", "temperature_c", "smb_m_we"]].astype(float)
    fit = shaped_fit(changed(cores.select(names), **place), "melt_svsd")
    page = written_quickly(fit, tmp_path, monkeypatch, "Ice fraction|How air")
    assert "Figure 1. How air" in words(page) and "Figure 2" not in words(page)
    assert "<code>snowstan map --region</code>" in page.read_text("utf-8")
    assert len(plots.plot_air_change(fit).axes) == 1
    drawn = plots.plot_cores(fit.cores).findobj(Annotation)
    first, second = (text.get_window_extent() for text in drawn if text.get_text() in names)
    assert not first.overlaps(second)


@pytest.mark.parametrize("year", [2010.0, np.nan])
def test_one_year_or_none_shows_no_change(cores, year, tmp_path, monkeypatch):
    fit = shaped_fit(changed(cores, year=year), "melt_svsd")
    text = words(written_quickly(fit, tmp_path, monkeypatch, "Fitted curves"))
    assert "Ice fraction of the top 10 m" in text and "Change in air content from" not in text
    assert "needs cores of several years" in text and "nan" not in text.split()
    with pytest.raises(snowstan.InputError, match="several years"):
        plots.plot_air_change(fit)


def test_a_dry_fit_is_drawn_over_a_fit_of_its_averaged_sections(small_fit):
    averaged = shaped_fit(small_fit.cores, "melt_svsd")
    assert len(averaged.cores.measurements) < len(small_fit.cores.measurements)
    for fit, other in (averaged, small_fit), (small_fit, averaged), (averaged, averaged):
        labels = plots.plot_core_fits(fit, "sim-02", others=[other]).legends[0].get_texts()
        assert any(other.spec.model.name in label.get_text() for label in labels[2:])


def test_a_dry_model_on_an_icy_core_does_not_open_with_trust(small_fit, tmp_path, monkeypatch):
    rows, table = small_fit.cores.measurements, small_fit.cores.table
    ice = (rows["core"] == "sim-04") & (rows["depth_m"] < 20) & (rows.index % 2 == 0)
    cores = replace(
        changed(
            small_fit.cores,
            temperature_c=table["temperature_c"].mask(table["core"] == "sim-04", -18),
        ),
        measurements=rows.assign(density_kg_m3=rows["density_kg_m3"].mask(ice, 880)),
    )
    fit = replace(small_fit, spec=replace(small_fit.spec, cores=cores))
    vars(fit)["_likelihood_gap"] = 0.0  # The draws stay those of the dry cores.
    page = written_quickly(fit, tmp_path, monkeypatch, "$")
    text = words(page)
    assert "has converged, but it does not explain 1 of its 11 cores" in text
    assert "can be trusted" not in text and "--model melt_svsd" in text
    assert "sim-04 (not explained)" in text
    assert 'class="converged narrow"' in page.read_text("utf-8")
    with pytest.raises(snowstan.InputError, match="no ice_fraction"):
        plots.plot_curve_quantity(fit)
