import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import places

import snowstan
from snowstan.cli import main
from snowstan.cli.predict import parse_depths
from snowstan.physics.geometry import distance_km
from snowstan.prediction import profiles, tables

SITES = places([-82.0, -83.5, -85], [-110.0, -105, -100], site=["a", "=b", "c, d"])
STATISTICS = ["mean", "median", "sd", "q05", "q95", "obs_q05", "obs_q95"]


@pytest.fixture
def run(small_fit, small_fit_path, tmp_path, monkeypatch, capsys):
    """Run a command on the small fit, which is loaded and judged only once."""
    monkeypatch.chdir(tmp_path)
    SITES.to_csv("sites.csv", index=False)
    for command in ("predict", "map"):
        monkeypatch.setattr(f"snowstan.cli.{command}.load", lambda _: small_fit)

    def command_line(text, status=0):
        command, *options = text.split()
        assert main([command, str(small_fit_path), *options]) == status
        return capsys.readouterr()

    return command_line


def test_the_table_holds_pythons_values_however_it_is_streamed(run, small_fit, monkeypatch):
    expected = small_fit.predict(SITES, np.arange(201) / 2)
    monkeypatch.setattr(profiles, "_VALUES_AT_ONCE", 1)
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 300)
    said = run("predict --at sites.csv --depths 0:100:0.5 --out out.csv")
    table = pd.read_csv("out.csv")
    assert list(table) == ["site", "lat", "lon", "depth_m", *STATISTICS]
    assert table["site"].tolist() == np.repeat(["a", "'=b", "c, d"], 201).tolist()
    np.testing.assert_array_equal(table["lon"], SITES["lon"].repeat(201))
    np.testing.assert_array_equal(table["depth_m"], np.tile(expected["depth_m"], 3))
    for name in STATISTICS:
        np.testing.assert_allclose(table[name], expected[name].values.ravel(), atol=0.006, rtol=0)
    assert said.out == ""
    notes = [line for line in said.err.splitlines() if line.startswith(("note", "warning"))]
    assert notes == ["note: This comes from simulated cores, and describes no real place."]
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run("predict --at sites.csv").out)), table
    )


def test_paiprs_layout(run, small_fit):
    table = pd.read_csv(io.StringIO(run("predict --at sites.csv --format paipr").out))
    assert list(table) == ["Lat", "Lon", "Depth", "pred_mean", "pred_sd"]
    np.testing.assert_allclose(table["Depth"], np.tile(np.linspace(0, 30, 1501), 3))
    expected = small_fit.predict(SITES, [10]).isel(depth_m=0)
    rows = table[table["Depth"] == 10]
    np.testing.assert_array_equal(rows[["Lat", "Lon"]], SITES[["lat", "lon"]])
    for name in ("mean", "sd"):
        np.testing.assert_allclose(rows[f"pred_{name}"], expected[name] / 1000, atol=6e-6)


def test_the_derived_table_holds_pythons_values(run, small_fit):
    run("predict --at sites.csv --depths 10,50 --derived derived.csv --seed 3 --draws 200")
    table = pd.read_csv("derived.csv")
    expected = snowstan.predict_derived(small_fit, SITES, [10, 50], seed=3, draws=200)
    frame = expected.to_dataframe(["site", "depth_m"])
    assert len(table.columns) == 4 + len(expected.data_vars)
    for name, variable in expected.data_vars.items():
        quantity, key = name.rsplit("_", 1)
        heading = name if key == "reached" else f"{quantity}_{variable.attrs['units']}_{key}"
        np.testing.assert_allclose(table[heading], frame[name], atol=6e-4, rtol=0)


def test_a_looked_up_climate_shows_in_the_table(run):
    SITES[["site", "lat", "lon"]].to_csv("bare.csv", index=False)
    said = run("predict --at bare.csv --depths 5")
    assert "interpolated from the cores" in said.err
    assert "The climate gave" not in said.err
    assert set(pd.read_csv(io.StringIO(said.out))["climate_source"]) == {"cores"}

    said = run("predict --at bare.csv --depths 5 --climate sites.csv")
    table = pd.read_csv(io.StringIO(said.out))
    assert "interpolated from the cores" not in said.err
    assert table.iloc[:, -3:].drop_duplicates().values.tolist() == [[-30, 0.2, "climate"]]
    plain = pd.read_csv(io.StringIO(run("predict --at sites.csv --depths 5").out))
    pd.testing.assert_frame_equal(table.iloc[:, :-3], plain)


def test_the_climates_error_shows_in_both_tables(run, small_fit):
    said = run(
        "predict --at sites.csv --depths 50 --derived firn.csv --temperature-sd 2 "
        "--smb-sd-percent 10"
    )
    assert "note: The temperature is drawn with an sd of 2 °C. The SMB" in said.err
    sd = {"temperature_sd": 2, "smb_sd_percent": 10}
    density, firn = pd.read_csv(io.StringIO(said.out)), pd.read_csv("firn.csv")
    expected = small_fit.predict(SITES, 50, **sd)["climate_share"][:, 0]
    np.testing.assert_allclose(density["climate_share"], expected, atol=6e-4)
    expected = snowstan.predict_derived(small_fit, SITES, 50, **sd).isel(depth_m=0)
    np.testing.assert_allclose(firn["age_yr_q95"], expected["age_q95"], atol=6e-4)
    np.testing.assert_allclose(firn["age_climate_share"], expected["age_climate_share"], atol=6e-4)
    for table in density, firn:
        assert table.iloc[0, -2:].to_dict() == {"temperature_sd_c": 2, "smb_sd_m_we": 0.02}
    said = run("predict --at sites.csv --depths 50 --temperature-sd 2 --same-climate")
    assert not pd.read_csv(io.StringIO(said.out))["climate_share"].any()


def test_one_site_gets_a_digest_or_the_tables(run, small_fit):
    site = "predict --lat -82 --lon -110 --temperature-c -30 --smb-m-we 0.2"
    text = run(site).out
    (row,) = (line for line in text.splitlines() if line.split()[:1] == ["50"])
    density, firn = small_fit.predict(SITES, 50), snowstan.predict_derived(small_fit, SITES, 50)
    names = [f"{name}_" for name in ("firn_air_content", "age", "two_way_time")]
    expected = [
        (firn if name else density)[name + key][0, 0]
        for name in ("", *names)
        for key in ("median", "q05", "q95")
    ]
    np.testing.assert_allclose(np.array(re.findall(r"[\d.]+", row)[1:], float), expected, rtol=1e-3)
    assert f"830 kg/m³: {firn['depth_830_median'][0]:.1f} m" in text
    assert "taken as exact" in text and "simulated cores" in text
    text = run("predict --lat -82 --lon -110").out
    assert "the cores' own values" in text and "share of the variance at 100 m" in text

    alone = pd.read_csv(io.StringIO(run(f"{site} --depths 50 --derived firn.csv").out))
    np.testing.assert_allclose(alone["median"], expected[0], atol=0.006)
    np.testing.assert_allclose(pd.read_csv("firn.csv")["age_yr_median"], expected[6], atol=0.001)


def test_a_built_in_fit_says_whose_cores_it_has_and_how_far_off(capsys):
    fit, site = snowstan.load("builtin:greenland"), places(74.0, -42.0)
    km = distance_km(74, -42, fit.cores.table["lat"], fit.cores.table["lon"]).min()
    assert fit.predict(site, 5, draws=100)["nearest_core_km"] == pytest.approx(km)
    command = "predict builtin:greenland --lat 74 --lon -42 --temperature-c -30 --smb-m-we 0.2"
    for more, stream in ("", "out"), ("--depths 5", "err"):
        assert main(f"{command} {more} --draws 100".split()) == 0
        said = capsys.readouterr()
        assert "Credit:" in getattr(said, stream) and f"{km:.0f} km away" in getattr(said, stream)
    assert pd.read_csv(io.StringIO(said.out))["nearest_core_km"].item() == round(km, 1)


def test_sites_at_one_position_each_say_where_their_climate_came_from(run, small_fit):
    both = SITES.iloc[[0, 0]].assign(site=["own", "blank"], smb_m_we=[0.2, None])
    both.to_csv("both.csv", index=False)
    table = pd.read_csv(
        io.StringIO(run("predict --at both.csv --depths 5 --climate sites.csv").out)
    )
    assert table["climate_source"].tolist() == ["sites", "climate"]
    sites = snowstan.write_predictions(
        small_fit, both, [5], "out.csv", climate=snowstan.read_climate(SITES)
    )
    again = small_fit.predict(sites, 5)
    assert again["climate_source"].values.tolist() == ["sites", "climate"]
    assert again.attrs["climate"] == sites.attrs["climate"]


def test_a_site_with_a_bad_position_can_be_skipped(run):
    SITES[["site", "lat", "lon"]].assign(lat=[82, -83.5, -85]).to_csv("bad.csv", index=False)
    said = run("predict --at bad.csv --depths 5", status=2)
    assert "the position of site 'a' (row 2), 82, -110" in said.err
    assert "--skip-incomplete" in said.err
    said = run("predict --at bad.csv --depths 5 --skip-incomplete")
    assert "'a' at 82, -110" in said.err and "2 of 2 sites have no" in said.err
    assert pd.read_csv(io.StringIO(said.out))["lat"].tolist() == [-83.5, -85]


def test_the_readers_options_reach_the_sites(run):
    SITES.assign(smb_m_we=200).rename(columns={"smb_m_we": "b"}).to_csv("own.csv", index=False)
    own = run("predict --at own.csv --depths 50 --column smb=b --smb-units kg/m2")
    assert own.out == run("predict --at sites.csv --depths 50").out


@pytest.mark.parametrize(
    ("text", "depths"),
    [
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("0:10:4", [0, 4, 8, 10]),
        ("7", [7]),
        ("5, 1,1e1", [5, 1, 10]),
        ("0:1:0.5,20", [0, 0.5, 1, 20]),
    ],
)
def test_depths_include_their_end(text, depths):
    assert parse_depths(text) == depths


@pytest.mark.parametrize(
    "text", ["", "a", "0:10", "0:1:2:3", "5:1:1", "0:1:0", "-1", "nan", "0:inf:1", "1,", "0:9:1e-9"]
)
def test_bad_depths_are_refused(text):
    with pytest.raises(snowstan.InputError, match="--depths"):
        parse_depths(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("predict --at missing.csv --out kept.csv", "missing.csv"),
        ("predict --at sites.csv --out sites.csv", "would be lost"),
        ("predict --at sites.csv --out kept.csv --derived ./kept.csv", "two outputs"),
        ("predict --at sites.csv --out kept.csv --derived .", "is a folder"),
        ("predict --at sites.csv --out kept.csv --format paipr --depths 1,2", "start at 0"),
        ("predict --lat -82 --out kept.csv", "both --lat and --lon"),
        ("predict --at sites.csv --smb-m-we 0.2", "one or the other"),
        ("predict --lat -110 --lon -82", "--lat"),
        ("predict --lat -82 --lon nan", "--lon"),
        ("predict --lat -82 --lon -110 --temperature-c 243", "in °C"),
        ("predict --lat -82 --lon -110 --smb-m-we 200", "200 kg/m² is 0.2"),
        ("predict --lat -82 --lon -110 --smb-m-we 2 --smb-units kg/m2", "describes a table"),
        ("predict --at sites.csv --out kept.csv --temperature-sd -1", "from 0 to 20"),
        ("map --out sites.csv --climate sites.csv", "would be lost"),
        ("map --out kept.csv --points 9 --spacing-km 5", "not allowed"),
        ("map --out map.nc --region 1 0 0 1", "x_min"),
    ],
)
def test_bad_usage_gets_one_message_and_loses_nothing(run, tmp_path, text, words):
    (tmp_path / "kept.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (message,) = run(text, status=2).err.splitlines()
    assert words in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_map_takes_its_options(run):
    said = run(
        "map --out map.nc --region -900000 -700000 -400000 -200000 --spacing-km 100 --depths 7,3 "
        "--air-content-depth 40 --draws 150 --seed 2 --climate sites.csv"
    )
    dataset = xr.load_dataset("map.nc")
    assert "Wrote 9 cells of 100 km to map.nc. This comes from simulated cores" in said.err
    assert dataset["x"].values.tolist() == [-900e3, -800e3, -700e3]
    assert dataset["depth"].values.tolist() == [3, 7]
    assert dataset.attrs["air_content_depth_m"] == 40
    assert "150 draws (seed 2)" in dataset.attrs["source"]
    np.testing.assert_allclose(dataset["temperature_c"], -30)
