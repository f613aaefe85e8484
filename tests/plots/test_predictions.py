import argparse
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image
from shaped_fits import changed

import snowstan
from snowstan import plots
from snowstan.cli import plot


def lines(axes):
    return {line.get_label(): line.get_xydata().T for line in axes.lines}


def band(axes, label="Its 90% interval"):
    """Its lowest and highest density at its deepest point, and that depth."""
    (shape,) = (each for each in axes.collections if each.get_label() == label)
    density, depth = shape.get_paths()[0].vertices.T
    return *np.quantile(density[depth == depth.max()], [0, 1]), depth.max()


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
def test_a_shallow_core_is_carried_on_to_close_off(small_fit):
    (axes,) = plots.plot_core(small_fit, "sim-02").axes
    drawn, rows = lines(axes), small_fit.cores.measurements.query("core == 'sim-02'")
    np.testing.assert_array_equal(drawn["Measurements"].T, rows[["density_kg_m3", "depth_m"]])
    solid, dotted = drawn["The site's mean curve"], drawn["Carried on below the core"]
    assert solid[1, -1] <= rows["depth_m"].max() < dotted[1, 1] and axes.yaxis_inverted()

    low, high, bottom = band(axes)
    site = small_fit.cores.select(["sim-02"])
    expected = small_fit.predict(site, [bottom], progress=False).squeeze()
    assert 830 < low < 850
    np.testing.assert_allclose(
        [low, dotted[0, -1], high], [expected[key] for key in ("q05", "median", "q95")], atol=0.01
    )
    close_off = float(re.search(r"Close-off at ([\d.]+)", axes.texts[0].get_text())[1])
    assert close_off == pytest.approx(np.interp(830, *dotted), abs=0.2)
    density, depth = drawn["Herron-Langway (1980), from 350 kg/m³"]
    climate = site.table[["temperature_c", "smb_m_we"]].iloc[0]
    np.testing.assert_allclose(density, snowstan.herron_langway(depth, *climate, 350))


def test_a_prediction_shows_only_the_core_that_a_site_is(layered_fit):
    sites = layered_fit.cores.table.rename(columns={"core": "site"})
    sites.loc[1, "lat"] += 0.01
    figure = plots.plot_prediction(layered_fit, sites, [2, 5, 10], draws=100)
    assert figure.get_suptitle() == "The first 6 of 7 sites"
    assert ["Measurements" in lines(axes) for axes in figure.axes] == [True, False, *[True] * 4]
    moved = figure.axes[1]
    assert moved.get_ylim() == (10, 2) and "°S" in moved.get_title() and not moved.texts
    expected = layered_fit.predict(sites[1:2], [10], draws=100, progress=False).squeeze()
    np.testing.assert_allclose(
        band(moved, "90% interval of a new measurement"),
        [expected["obs_q05"], expected["obs_q95"], 10],
        atol=0.01,
    )


def test_a_prediction_warns_once_of_what_it_draws(layered_fit):
    site = layered_fit.cores.table[:1].assign(core="new", smb_m_we=2.0)
    said = []
    for function in plots.plot_prediction, snowstan.predict:
        with pytest.warns(snowstan.SnowstanWarning, match="SMB") as caught:
            function(layered_fit, site, [10], draws=100)
        said.append([str(each.message) for each in caught])
    assert said[0] == said[1] and len(set(said[0])) == len(said[0])


def test_the_stand_in_campaign_is_in_no_figure(small_fit):
    cores = changed(small_fit.cores, campaign="all")
    fit = replace(small_fit, spec=replace(small_fit.spec, cores=cores))
    for figure in (
        plots.plot_core_fits(fit, "sim-01"),
        plots.plot_each_core(fit, "sim-01"),
        plots.plot_tau(fit),
        plots.plot_profiles(changed(cores, campaign=["pits"] + ["all"] * 10)),
    ):
        assert not any("all" in text.get_text().split() for text in figure.findobj(Text))


def test_a_figure_gives_a_notebook_its_picture(small_fit):
    picture = plots.plot_profiles(small_fit.cores.select(["sim-01"]))._repr_png_()
    assert np.std(Image.open(io.BytesIO(picture))) > 10


def test_the_command(small_fit_path, tmp_path):
    def run(*options):
        plot.configure(parser := argparse.ArgumentParser())
        plot.run(parser.parse_args(list(map(str, options))))

    run(small_fit_path, "--core", "sim-02", "--out", tmp_path / "core.pdf")
    content = (tmp_path / "core.pdf").read_bytes()
    assert content.startswith(b"%PDF") and b"/Type3" not in content
    for options, message in [
        ([small_fit_path, "--out", tmp_path / "core.csv"], "must end in one of .png"),
        ([small_fit_path, "--core", "B31", "--out", tmp_path / "a.png"], "sim-01"),
        (["builtin:greenland", "--out", tmp_path / "a.png"], "measurements"),
    ]:
        with pytest.raises(snowstan.InputError, match=message):
            run(*options)
    assert [path.name for path in tmp_path.iterdir()] == ["core.pdf"]
