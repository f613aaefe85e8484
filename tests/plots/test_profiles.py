import io

import numpy as np
import pandas as pd
from reader_samples import PLACE, read, survey

from snowstan.plots.profiles import plot_profiles


def test_each_campaign_has_a_panel_with_its_measurements_and_ice():
    rows, cores = survey()
    figure = plot_profiles(read(rows, cores.replace({"pits": r"<b>$x_1$ $\oops$"})))
    pits, others = figure.axes
    assert pits.get_title().startswith(r"<b>$x_1$ $\oops$")
    *profiles, ice = others.lines
    drawn = np.concatenate([line.get_ydata() for line in profiles])
    assert drawn.tolist() == rows["density_kg_m3"][20:].tolist()
    assert list(ice.get_ydata()) == [917, 917]
    assert (pits.get_xlabel(), pits.get_ylabel()) == ("Depth (m)", "Density (kg/m³)")
    figure.savefig(io.BytesIO(), dpi=30)  # as mathematics, the title would raise here


def test_a_few_cores_are_named_and_the_stand_in_campaign_is_not():
    rows = {"core": ["_east", "west"], **PLACE, "depth_m": 1, "rho": [380, 420]}
    (axes,) = plot_profiles(read(pd.DataFrame(rows))).axes
    key = axes.get_legend()
    assert [text.get_text() for text in key.get_texts()] == ["_east", "west", "Ice"]
    colours = {line.get_ydata()[0]: line.get_color() for line in axes.lines}
    assert [line.get_color() for line in key.legend_handles[:2]] == [colours[380], colours[420]]
    assert axes.get_title() == "2 cores, n = 2"


def test_many_campaigns_share_the_last_panel():
    names = [f"c{i}" for i in range(15)]
    table = pd.DataFrame({"core": names, "campaign": names, **PLACE, "depth_m": 1, "rho": 380})
    axes = plot_profiles(read(table)).axes
    assert len(axes) == 12 and axes[-1].get_title().startswith("4 other campaigns")
    assert sum(len(panel.lines) - 1 for panel in axes) == 15
