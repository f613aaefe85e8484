import numpy as np
import pytest
from reader_samples import PLACE, assert_is_survey, firn, notes, one_core, read, survey

from snowstan.base.errors import InputError
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import meaning

ROWS, CORES = survey()
SCALED = {
    "density": (["density_kg_m3"], lambda x: x / 1000, "g/cm3"),
    "depth": (["top_m", "bottom_m"], lambda x: x * 100, "cm"),
    "temperature": (["temperature_c"], lambda x: x + 273.15, "K"),
    "smb": (["smb_m_we"], lambda x: x * 1000, "kg/m2/a"),
}


def rescaled(quantity, rename):
    names, scale, units = SCALED[quantity]
    tables = []
    for table in ROWS, CORES:
        present = [name for name in names if name in table]
        table = table.assign(**{name: scale(table[name]) for name in present})
        tables.append(table.rename(columns={name: rename(name, units) for name in present}))
    return tables


@pytest.mark.parametrize("quantity", SCALED)
def test_units_from_the_header(quantity):
    found = read(*rescaled(quantity, lambda name, units: f"{name.split('_')[0]} [{units}]"))
    assert_is_survey(found)
    assert found.notes == ()


@pytest.mark.parametrize("quantity", SCALED)
def test_units_from_the_values_are_noted(quantity):
    found = read(*rescaled(quantity, lambda name, _: name.split("_")[0]))
    assert_is_survey(found)
    assert f"{quantity} was taken to be in" in notes(found).lower()


@pytest.mark.parametrize("quantity", SCALED)
def test_a_header_that_the_values_contradict_needs_the_option(quantity):
    tables = rescaled(quantity, lambda name, _: name)
    with pytest.raises(InputError, match=f"says .* but .*--{quantity}-units"):
        read(*tables)
    found = read(*tables, **{f"{quantity}_units": SCALED[quantity][2]})
    assert_is_survey(found)
    assert "against its header" in notes(found)


@pytest.mark.parametrize("quantity", SCALED)
def test_a_header_that_claims_the_other_unit_is_refused(quantity):
    names, _, units = SCALED[quantity]
    wrong = {name: f"{name.split('_')[0]} ({units})" for name in names}
    with pytest.raises(InputError, match=f"--{quantity}-units"):
        read(ROWS.rename(columns=wrong), CORES.rename(columns=wrong))


def test_depth_is_never_inferred_wrongly():
    rng = np.random.default_rng(1)
    outcomes = []
    for seed in range(40):
        deepest = np.exp(rng.uniform(np.log(0.5), np.log(200)))
        depth = np.linspace(0.05, 1, 20) * deepest
        density = firn(depth * rng.uniform(0.55, 1.5), seed) - rng.uniform(0, 30)
        try:
            found = one_core({"depth": depth * (100 if seed % 2 else 1), "density": density})
        except InputError as error:
            assert "--depth-units" in str(error)
            outcomes.append(False)
        else:
            np.testing.assert_allclose(found.measurements["depth_m"], depth)
            outcomes.append(True)
    assert np.mean(outcomes) > 0.8


def test_values_that_fit_two_units_are_refused():
    profile = {"depth": [10, 20, 30], "density": [440, 450, 470]}
    with pytest.raises(InputError, match=r"do not settle.*--depth-units"):
        one_core(profile)
    assert one_core(profile, depth_units="cm").measurements["depth_m"].max() == 0.3
    with pytest.raises(InputError, match=r"do not settle.*--smb-units"):
        read(ROWS, CORES.drop(columns="smb_m_we").assign(accumulation=[21, 13.5, 34, 2.6]))


def test_one_core_in_other_units_among_the_rest():
    pit = ROWS["core"] == "NA"
    grams = ROWS.assign(density_kg_m3=ROWS["density_kg_m3"] / np.where(pit, 1000, 1))
    with pytest.raises(InputError, match="core 'NA' are around 0"):
        read(grams, CORES)
    found = read(grams.rename(columns={"density_kg_m3": "density"}), CORES)
    assert_is_survey(found)
    assert "g/cm³, from its values: NA." in notes(found)
    centimetres = ROWS.copy()
    centimetres.loc[pit, ["top_m", "bottom_m"]] *= 100
    for names in {}, {"top_m": "top", "bottom_m": "bottom"}:
        with pytest.raises(InputError, match="core 'NA' has"):
            read(centimetres.rename(columns=names), CORES)


@pytest.mark.parametrize(
    ("name", "options", "factor"),
    [
        ("smb", {}, 1),
        ("accumulation (m/yr)", {}, 1),
        ("accumulation (m ice/yr)", {}, 0.917),
        ("smb_m_ie", {}, 0.917),
        ("smb", {"smb_units": "m a-1 ice equivalent"}, 0.917),
        ("smb", {"smb_units": "m ice"}, 0.917),
    ],
)
def test_ice_equivalent_is_converted_only_when_declared(name, options, factor):
    found = read(ROWS, CORES.rename(columns={"smb_m_we": name}), **options)
    np.testing.assert_allclose(found.table["smb_m_we"], CORES["smb_m_we"] * factor)
    assert "SMB" in notes(found)


@pytest.mark.parametrize(
    "names",
    [
        {"top_m": "top (m w.e.)"},
        {"density_kg_m3": "density (lb/ft3)"},
        {"smb_m_we": "smb (Gt/yr)"},
        {"smb_m_we": "Acc rate ice [m/a]"},
        {"lat": "lat (rad)"},
    ],
)
def test_units_that_are_not_understood_are_refused(names):
    with pytest.raises(InputError, match=r"does not settle its units|Give degrees"):
        read(ROWS.rename(columns=names), CORES.rename(columns=names))


def test_an_unknown_unit_option_lists_the_known_ones():
    with pytest.raises(InputError, match="m, cm, mm, ft"):
        read(ROWS, CORES, depth_units="fathoms")


def test_negative_depths_and_eastern_longitudes():
    rows = ROWS.assign(top_m=-ROWS["top_m"], bottom_m=-ROWS["bottom_m"])
    found = read(rows, CORES.assign(lon=CORES["lon"] % 360))
    assert_is_survey(found)
    assert "Negative depths" in notes(found) and "0 to 360" in notes(found)
    with pytest.raises(InputError, match=r"row 1.*negative, in a core whose other depths are not"):
        one_core({"depth_m": [-1, 2, 3], "density": [350, 400, 420]})


def test_a_header_can_give_the_hemisphere():
    place = {"core": "A", "temperature_c": -30, "smb_m_we": 0.2, "Lat (°S)": 79.5, "Lon W": 112.1}
    table = read({"depth_m": [1], "density": [380]}, place).table
    assert (table["lat"][0], table["lon"][0]) == (PLACE["lat"], PLACE["lon"])


@pytest.mark.parametrize(
    "text",
    [
        "79°28'03\"S",
        "79° 28′ 03″ S",
        "79º28’03”S",
        "79 28 03 S",
        "-79:28:03",
        "S 79° 28.05'",
        "79°28,05'S",
        "79.4675S",
        "79.4675° s",
        "-79d28m03s",
    ],
)
def test_degrees_minutes_seconds(text):
    table = read({"depth_m": [1], "density": [380]}, {"core": "A", **PLACE, "lat": text}).table
    assert table["lat"][0] == pytest.approx(-(79 + 28 / 60 + 3 / 3600), abs=1e-12)


def test_the_sign_of_less_than_a_degree_is_kept():
    assert cells.angle("-0°30'", "EW") == -0.5


@pytest.mark.parametrize("text", ["79°61'S", "79°28'W", "-79°28'N", "79.5°28'S", "N79S", "79-80"])
def test_angles_that_are_not_latitudes(text):
    assert cells.angle(text, "NS") is None


@pytest.mark.parametrize(
    ("header", "role", "units"),
    [
        ("Depth ice/snow [m]", "depth", "m"),
        ("MidDepth_cm", "depth", "cm"),
        ("ρ (Mg/m³)", "density", "g/cm³"),
        ("Density [kg/m**3]", "density", "kg/m³"),
        ("T10m (K)", "firn_temperature", "K"),
        ("air_temperature_c", "air_temperature", "°C"),
        ("SMB (mm w.e. yr⁻¹)", "smb", "mm w.e./yr"),
        ("Acc rate ice [kg/m**2/a]", "smb", "mm w.e./yr"),
        ("lats", "lat", "°"),
        ("Latitude (degrees)", "lat", "°"),
        ("Latitude (N/S)", "lat", "°"),
        ("Latitude (degree S)", "lat", "°S"),
        ("lat_deg_s", "lat", "°S"),
        ("LonW", "lon", "°W"),
        ("density_sd", None, None),
        ("Density error (kg/m3)", None, None),
        ("depth_m_we", None, None),
        ("temperature anomaly", None, None),
    ],
)
def test_what_headers_mean(header, role, units):
    assert (meaning(header).role, meaning(header).units) == (role, units)
