import numpy as np
import pandas as pd
import pytest
from reader_samples import NAMES, PLACE, FlatClimate, read, survey

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.readers import read_points, read_sites

ROWS, CORES = survey()
SITES = CORES.rename(columns={"core": "site"})[["site", *PLACE, "campaign"]]


def test_cores_are_sites(tmp_path):
    CORES.to_csv(tmp_path / "cores.csv", index=False, sep=";", decimal=",")
    for source in tmp_path / "cores.csv", CORES, CORES.to_dict("list"), read(ROWS, CORES):
        sites = read_sites(source)
        assert sites.to_dict("list") == SITES.to_dict("list")
        assert sites.attrs["notes"] == ()
        assert read_sites(sites).to_dict("list") == SITES.to_dict("list")


def test_names_are_made_where_absent_or_repeated():
    places = {**PLACE, "lat": [-90, -80, -80], "lon": [0, 180, -180]}
    sites = read_sites(places)
    assert sites["site"].tolist() == ["1", "2", "3"] and sites["lon"].tolist() == [0, 180, -180]
    assert "campaign" not in sites
    assert read_sites(PLACE)["site"].tolist() == ["1"]
    with pytest.warns(SnowstanWarning, match="Repeated site names"):
        sites = read_sites({**places, "site": ["A", "A", "A (2)"]})
    assert sites["site"].tolist() == ["A", "A (3)", "A (2)"]
    assert read_sites(CORES.assign(site="one"))["site"].tolist() == NAMES


def test_the_climate_fills_sites_or_they_are_refused_by_name():
    sites = read_sites(SITES[["site", "lat", "lon"]][:3], climate=FlatClimate())
    assert sites["smb_m_we"].tolist() == [0.1] * 3
    assert "a flat climate" in sites.attrs["notes"][0]
    with pytest.raises(InputError, match=r"missing for site 'Dôme C' \(row 4\)"):
        read_sites(SITES[["site", "lat", "lon"]], climate=FlatClimate())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SITES.drop(columns="temperature_c"), "no column temperature_c.*--climate"),
        (SITES.assign(lat=91), "not from -90 to 90"),
        (SITES.assign(smb_m_we=0), "zero or less"),
        (SITES[:0], "no rows"),
        ({"lat": [1, 2], "lon": [1]}, "not a table"),
    ],
)
def test_bad_sites(source, message):
    with pytest.raises(InputError, match=message):
        read_sites(source)


def test_swapped_sites_are_warned_of():
    with pytest.warns(SnowstanWarning, match="swapped: site 1"):
        read_sites({**PLACE, "lat": -38.5, "lon": 72.6})


def test_points_keep_blanks_and_ablation(tmp_path):
    text = "Latitude;Longitude;T10m (K);Air temp;SMB (mm w.e./yr)\n"
    text += "-80;200;243,15;-29;150\n-81;10;;-31;-20\n;;250;-20;80\n-82;20;-9999;-33;0\n"
    (tmp_path / "points.csv").write_text(text)
    wanted = ("firn_temperature_c", "air_temperature_c", "temperature_c")
    with pytest.warns(SnowstanWarning, match="without a position.*row 4"):
        points = read_points(tmp_path / "points.csv", required=("smb_m_we",), optional=wanted)
    expected = {
        "lat": [-80, -81, -82],
        "lon": [-160, 10, 20],
        "smb_m_we": [0.15, -0.02, 0],
        "firn_temperature_c": [-30, np.nan, np.nan],
        "air_temperature_c": [-29, -31, -33],
    }
    pd.testing.assert_frame_equal(points, pd.DataFrame(expected, dtype=float))


def test_points_need_their_required_columns_and_true_headers():
    with pytest.raises(InputError, match="no column air_temperature_c"):
        read_points(SITES, required=("air_temperature_c",))
    with pytest.raises(InputError, match=r"says m w\.e\./yr, but.*smb_mm_we"):
        read_points(SITES.assign(smb_m_we=200), optional=("smb_m_we",))
