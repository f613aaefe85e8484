import numpy as np
import pytest
from canned_fits import CannedFits

import snowstan
from snowstan.plots.comparison import plot_calibration, plot_comparison

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
CORES = snowstan.simulate(3, sites=8, measurements=200).cores


def test_unranked_models_are_marked(monkeypatch, tmp_path):
    fits = CannedFits(monkeypatch)
    fits.error = {"svsd": 2, "svsd_normal": 0.5}
    fits.trouble = {"svsd_normal": "not converged", "svsd_pooled": "fail"}
    models = ["smoothed_svsd", "svsd", "svsd_normal", "svsd_pooled"]
    table = snowstan.compare(CORES, models, out=tmp_path)
    [axes] = plot_comparison(table).axes
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == [*models[:2], "svsd_normal (not converged)", "svsd_pooled (failed)"]
    ranked, unranked = (container.lines[0] for container in axes.containers)
    assert list(ranked.get_xdata()) == list(table["delta_waic"][:2])
    assert unranked.get_marker() == "x" and list(unranked.get_ydata()) == [2]
    table.loc[table.index[2], "comparable"] = False
    [axes] = plot_comparison(table).axes
    assert axes.get_yticklabels()[2].get_text() == "svsd_normal (other rows: not ranked)"
    assert len(axes.containers) == 1


def test_calibration_is_the_share_inside_each_band(monkeypatch, tmp_path):
    CannedFits(monkeypatch).trouble = {"herron_langway fold 1": "fail"}
    result = snowstan.crossval(CORES, folds=2, out=tmp_path)
    # One core is in the middle of every band, and the rest are outside them all.
    rows, central = result.predictions, CORES.table["core"][2]
    rows["pit"] = np.where(rows["core"] == central, 0.5, 1.0)
    result.spans["pit"] = np.where(result.spans["top_m"] == 0, 0.5, 0.0)
    figure = plot_calibration(result)
    top = (result.spans.query("model == 'smoothed_svsd'")["top_m"] == 0).mean()
    shares = (CORES.measurements["core"] == central).mean(), 1 / 9, top
    for axes, share in zip(figure.axes, shares, strict=True):
        np.testing.assert_allclose(axes.lines[0].get_ydata()[1:], share)
    assert "herron_langway (failed)" in [text.get_text() for text in figure.legends[0].get_texts()]
