"""Predictions from a position alone, and what is said of a user's own climate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import herron_langway_fit, places

import snowstan
from snowstan import InputError
from snowstan.base.errors import collected_warnings
from snowstan.cli import main

QUICK = {"draws": 100, "progress": False}
DOMES = pd.DataFrame({"site": ["Summit", "NEEM", "NGRIP"], "lat": [72.6, 77.45, 75.1]})
DOMES["lon"] = [-38.5, -51.06, -42.3]
WEST = pd.DataFrame(
    {"site": ["a", "b", "c"], "lat": [-82.0, -83, -80], "lon": [-110.0, -105, -115]}
)
BUILT_IN = snowstan.read_climate("builtin")


def with_built_in(table):
    return table.assign(**BUILT_IN.at(table["lat"], table["lon"]).set_index(table.index))


def said(fit, sites, **options):
    with collected_warnings() as texts:
        snowstan.predict(fit, sites, [10], **QUICK, **options)
    return "\n".join(texts)


@pytest.fixture(scope="module")
def greenland():
    return snowstan.load("builtin:greenland")


@pytest.fixture(scope="module")
def trained(small_fit):
    """Herron and Langway's law as a fit of cores that have the built-in climate."""
    cores = replace(small_fit.cores, table=with_built_in(small_fit.cores.table))
    return herron_langway_fit(small_fit, 100, cores=cores)


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
@pytest.mark.parametrize(("sites", "name"), [(DOMES, "greenland"), (WEST, "antarctica")])
def test_builtin_is_the_fit_of_the_sites_ice_sheet(sites, name):
    expected = snowstan.load(f"builtin:{name}").predict(sites, 10, climate=BUILT_IN, **QUICK)
    xr.testing.assert_identical(snowstan.predict("builtin", sites, 10, **QUICK), expected)
    assert set(expected["climate_source"].values) == {"builtin"}
    np.testing.assert_array_equal(expected["smb_m_we"], with_built_in(sites)["smb_m_we"])
    assert f"climate of {name.title()} is smoothed from" in expected.attrs["credit"]


def test_builtin_refuses_to_guess_an_ice_sheet(tmp_path, capsys):
    either = snowstan.load("builtin")
    with pytest.raises(InputError, match="not in the hemisphere of b"):
        either.predict(pd.concat([DOMES, WEST[1:2]]), 10)
    for arguments in ["map", "--out", str(tmp_path / "map.nc")], ["drill", "--n", "1"]:
        assert main([*arguments, "builtin"]) == 2
        assert "Give --region" in capsys.readouterr().err


def test_a_position_is_enough_and_the_credit_takes_one_line(capsys):
    assert main(["predict", "builtin", "--lat", "72.58", "--lon", "-38.46", "--draws", "100"]) == 0
    printed = capsys.readouterr()
    (credit,) = (line for line in printed.out.splitlines() if "Credit" in line)
    assert printed.err == "" and len(credit) < 130 and "built-in climate" in printed.out


def test_the_users_values_come_first(greenland):
    expected = with_built_in(DOMES)
    own = DOMES.assign(temperature_c=[-30.5, -29, np.nan], smb_m_we=[0.21, np.nan, np.nan])
    found = greenland.predict(own, 10, **QUICK)
    assert found["climate_source"].values.tolist() == ["sites", "builtin", "builtin"]
    np.testing.assert_allclose(found["temperature_c"], [-30.5, -29, expected["temperature_c"][2]])
    np.testing.assert_allclose(found["smb_m_we"], [0.21, *expected["smb_m_we"][1:]])
    only_smb = snowstan.read_climate(DOMES.assign(smb_m_we=1.05 * expected["smb_m_we"]))
    found = greenland.predict(DOMES, 10, climate=only_smb, **QUICK)
    np.testing.assert_allclose(found["smb_m_we"], 1.05 * expected["smb_m_we"], rtol=1e-4)
    np.testing.assert_allclose(found["temperature_c"], expected["temperature_c"])


def test_a_fit_of_cores_with_the_built_in_climate_takes_it_and_has_absorbed_its_error(trained):
    two = trained.cores.select(trained.cores.table["core"][:2])
    for fit in trained, herron_langway_fit(trained, 100, cores=two):
        with collected_warnings():
            found = snowstan.joint_draws(fit, WEST, 20, progress=False)
        assert set(found["climate_source"].values) == {"builtin"}
        law = [snowstan.herron_langway(20, *row, 360) for row in with_built_in(WEST).values[:, 3:]]
        np.testing.assert_allclose(
            found["density"].squeeze().T, np.tile(np.ravel(law), (100, 1)), atol=0.01
        )
        mass = found["age"] * found["drawn_smb_m_we"]
        np.testing.assert_allclose(mass, found["water_equivalent_depth"], rtol=1e-6)
        assert (found["age"].std("draw") > 0.1 * found["age"].mean("draw")).all()


@pytest.mark.parametrize(
    ("lat", "lon", "words"), [(63, -36, "in the sea"), (67, -49.5, "bare ice")]
)
def test_a_place_with_no_firn_is_refused_by_name_or_skipped(greenland, lat, lon, words, tmp_path):
    sites = pd.concat([DOMES, pd.DataFrame({"site": ["astray"], "lat": lat, "lon": lon})])
    with pytest.raises(InputError, match=f"'astray'.*{words}"):
        greenland.predict(sites, 10)
    with pytest.raises(InputError, match=f"^Latitude {lat}, longitude {lon} is .*{words}"):
        snowstan.describe_site(greenland, lat, lon)
    with pytest.warns(snowstan.SnowstanWarning, match="left out.*'astray'"):
        kept = snowstan.write_predictions(
            greenland, sites, [10], tmp_path / "out.csv", skip_incomplete=True, **QUICK
        )
    assert kept["site"].tolist() == DOMES["site"].tolist()
    assert words in said(greenland, places(lat, lon))


@pytest.mark.parametrize(
    ("warming", "factor", "words"),
    [
        (1.8, 1, "is 1.8 °C warmer than the built-in"),
        (-2, 1, "is 2.0 °C colder"),
        (0, 1.4, "is 40% higher"),
        (0, 0.7, "is 30% lower"),
        ([0, 4, -4.5], 1, "given for c is 4.5 °C colder"),
    ],
)
def test_a_biased_climate_is_named_with_its_size(trained, warming, factor, words):
    true = with_built_in(WEST)
    own = true.assign(
        temperature_c=true["temperature_c"] + warming, smb_m_we=true["smb_m_we"] * factor
    )
    assert words in said(trained, own)
    assert words in said(trained, WEST, climate=snowstan.read_climate(own))
    assert "trained" not in said(trained, own, temperature_sd=3, smb_sd_percent=50)


def test_the_stated_effect_on_close_off_is_herron_and_langways(trained):
    true = with_built_in(WEST[:1])
    warm = true.assign(temperature_c=true["temperature_c"] + 1.8)
    with collected_warnings() as texts:
        usual, moved = (
            snowstan.predict_derived(trained, s, 1)["depth_830_median"] for s in (true, warm)
        )
    assert f"close-off {1 - (moved / usual).item():.0%} shallower" in " ".join(texts)
    assert "trained" not in said(trained, true.assign(temperature_c=true["temperature_c"] + 1))


def test_a_grid_is_held_against_the_cores_of_any_fit(small_fit):
    lat, lon = (
        each.ravel() for each in np.meshgrid(np.arange(-90, -69.0), np.arange(-180, 180, 5.0))
    )
    cores = replace(
        small_fit.cores, table=small_fit.cores.table.assign(temperature_c=-30, smb_m_we=0.2)
    )
    fit = herron_langway_fit(small_fit, 100, cores=cores)
    warmer, same = (snowstan.read_climate(places(lat, lon, each, 0.2)) for each in (-28.0, -30.0))
    assert "2.0 °C warmer on average" in said(fit, WEST, climate=warmer)
    assert said(fit, WEST, climate=same) == ""


def test_a_temperature_measured_in_melting_firn_is_called_the_wrong_input(greenland):
    dye_2 = with_built_in(pd.DataFrame({"lat": [66.48], "lon": [-46.28]}))
    assert "wrong input" in said(greenland, dye_2.assign(temperature_c=dye_2["temperature_c"] + 5))
    assert "wrong input" not in said(greenland, dye_2)


def test_melt_is_warned_of_by_one_rule_unless_the_curve_melts(small_fit, monkeypatch):
    sites = places([-80.0, -80], [-110.0, -111], [-22.1, -21.9], site=["dry", "wet"])
    text = said(small_fit, sites)
    assert "melt is likely at wet," in text and "melt_svsd" in text
    monkeypatch.setattr(small_fit.spec.model.curve, "melts", True)
    assert "melt" not in said(small_fit, sites)
