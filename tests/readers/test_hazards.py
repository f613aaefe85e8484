import numpy as np
import pandas as pd
import pytest
from reader_samples import firn, notes, one_core, read, survey

ROWS, CORES = survey()


def at(lat, lon):
    return CORES.assign(lat=[lat, *CORES["lat"][1:]], lon=[lon, *CORES["lon"][1:]])


@pytest.mark.parametrize(
    ("cores", "warning"),
    [
        (CORES.assign(temperature_c=[-12, -30, -30, -30]), "warm enough to melt"),
        (CORES.assign(smb_m_we=[0.0002, 0.1, 0.1, 0.1]), "SMB is below"),
        (at(-38.5, 72.6), "look swapped"),
        (at(-61.1, 77.1), "look swapped"),
        (at(0.1, -75), "look swapped"),
        (at(-7.95, -112), "neither Antarctica nor Greenland"),
        (at(72.6, -38.5), "both poles"),
    ],
)
def test_a_doubtful_site_is_named(cores, warning):
    (note,) = read(ROWS, cores).notes
    assert warning in note and note.endswith(" NA.")


def test_a_duplicate_is_found_though_shifted_and_cut_short():
    copy = ROWS[ROWS["core"] == "007"][:15].assign(core="copy", top_m=lambda f: f["top_m"] + 0.01)
    cores = pd.concat([CORES, CORES[1:2].assign(core="copy")])
    assert "copy (the same as 007)" in notes(read(pd.concat([ROWS, copy]), cores))


def test_a_campaign_spelt_two_ways():
    cores = CORES.assign(campaign=["US-ITASE", "US ITASE", "b", "b"])
    assert "'US-ITASE' and 'US ITASE'" in notes(read(ROWS, cores))


def test_rows_given_twice():
    assert "Depths repeat" in notes(read(pd.concat([ROWS, ROWS[:20]]), CORES))


DEPTH = np.arange(1, 400) / 4


@pytest.mark.parametrize(
    ("density", "warning"),
    [
        (firn(DEPTH, noise=0), "smooth, fitted curve"),
        (np.round(firn(DEPTH, noise=0)), "smooth, fitted curve"),
        (np.interp(DEPTH, np.arange(0, 104, 4), firn(np.arange(0, 104, 4), noise=30)), "interpol"),
    ],
)
def test_curves_posing_as_measurements(density, warning):
    assert warning in notes(one_core({"depth_m": DEPTH, "density_kg_m3": density}))


@pytest.mark.parametrize("step", [1, 4, 30])
def test_careful_measurements_are_not_accused(step):
    depth = DEPTH[::step]
    assert one_core({"depth_m": depth, "density_kg_m3": firn(depth, noise=4)}).notes == ()


def test_the_smooth_curves_among_the_real_greenland_cores(real_data):
    folder = real_data / "greenland"
    (note,) = read(folder / "measurements.csv", folder / "cores.csv").notes
    assert note.endswith("measurements: Camp_Century; Eismitte; Site_A.")
