import numpy as np
import pandas as pd
import pytest
from reader_samples import firn, notes, one_core

EDGES = np.r_[0, np.cumsum(np.tile([0.3, 0.5, 0.2], 5))].round(2)
DENSITY = firn(EDGES[:-1])


def profile(depth, density, **options):
    return one_core({"depth_m": depth, "density_kg_m3": density}, **options)


@pytest.mark.parametrize("direction", [1, -1])
def test_step_form_counts_each_section_once(direction):
    density = DENSITY.copy()
    density[4] = density[3]
    depth = np.repeat(EDGES, 2)[1:-1]
    found = profile(depth[::direction], np.repeat(density, 2)[::direction])
    rows = found.measurements
    assert rows["density_kg_m3"].tolist() == density.tolist()
    assert rows["top_m"].tolist() == EDGES[:-1].tolist()
    assert rows["bottom_m"].tolist() == EDGES[1:].tolist()
    assert "step form" in notes(found)


def test_runs_on_a_grid_are_joined_but_not_across_a_gap():
    depth = np.arange(500) / 100 + 0.005
    density = DENSITY[np.searchsorted(EDGES, depth) - 1]
    found = profile(depth, density)
    assert found.measurements["density_kg_m3"].tolist() == DENSITY.tolist()
    np.testing.assert_allclose(found.measurements["bottom_m"], EDGES[1:])
    assert found.section_length() == pytest.approx(5 / 15)
    assert "500 rows to 15" in notes(found)

    whole = (depth < 0.4) | (depth > 0.6)
    assert profile(depth[whole], density[whole]).measurements["top_m"][2] == pytest.approx(0.6)
    kept = profile(depth, density, keep_runs=True)
    assert len(kept.measurements) == 500 and "Runs of equal values were kept" in notes(kept)


def test_coarse_rounding_is_not_resampling():
    depth = np.arange(100.0, 200.0)
    density = np.round(firn(depth, noise=2), -1)
    assert np.mean(np.diff(density) == 0) > 0.6
    assert len(profile(depth, density).measurements) == 100


def test_resolution_averages_points_and_sets_dx():
    depth = (np.arange(50_000) + 0.5) / 1000
    density = firn(depth)
    found = profile(depth, density, resolution=0.1)
    rows = found.measurements
    np.testing.assert_allclose(rows["density_kg_m3"], density.reshape(500, 100).mean(axis=1))
    np.testing.assert_allclose(rows["depth_m"], np.arange(500) / 10 + 0.05)
    np.testing.assert_allclose(rows["top_m"], np.arange(500) / 10, atol=1e-9)
    assert found.section_length() == pytest.approx(0.1)
    assert "50,000 to 500" in notes(found)


def test_resolution_conserves_the_mass_of_sections():
    sections = {"top_m": EDGES[:-1], "bottom_m": EDGES[1:], "density_kg_m3": DENSITY}
    rows = one_core(sections, resolution=1).measurements
    assert rows["bottom_m"].tolist() == [1, 2, 3, 4, 5]
    assert rows["density_kg_m3"].sum() == pytest.approx(np.diff(EDGES) @ DENSITY)


def test_resolution_leaves_coarser_cores_alone():
    depth = np.arange(1, 30) / 2
    pd.testing.assert_frame_equal(
        profile(depth, firn(depth), resolution=0.5).measurements,
        profile(depth, firn(depth)).measurements,
    )
