"""Every choice of units or projection that a message offers is followed, on simulated tables."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from reader_samples import PLACE, firn, notes, one_core, read

from snowstan.base.errors import InputError
from snowstan.readers import read_sites

DEPTH = np.arange(0.5, 60)
RHO = firn(DEPTH)
CHOICE = re.compile(r"(?:: |; )(?:'([^']+)'|(\S+)) would give (?:depths to )?(.+?) (?:m|kg|°C)")


def refusal(reader, *sources, **options):
    with pytest.raises(InputError) as caught:
        reader(*sources, **options)
    return str(caught.value)


def sites(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read_sites(source, **options), " ".join(str(each.message) for each in caught)


def profile(source, **options):
    cores = one_core(source, **options)
    return cores.measurements, " ".join(r.text for r in cores.remarks if r.kind == "warning")


def column_in(quantity, header, values):
    """A reader, a sound table but for this column, and the column's name once it is read."""
    name = {"depth": "depth_m", "density": "density_kg_m3", "smb": "smb_m_we"}.get(quantity)
    if quantity in ("depth", "density"):
        reader, table = profile, {"depth_m": DEPTH, "density_kg_m3": RHO}
    else:
        reader, table, name = sites, dict(PLACE), name or "temperature_c"
    return reader, {**{k: v for k, v in table.items() if k != name}, header: values}, name


@pytest.mark.parametrize(
    ("quantity", "header", "values", "truth", "never"),
    [
        ("depth", "depth_m", DEPTH * 100, "cm", "m"),
        ("depth", "depth_m", DEPTH * 1000, "mm", "cm"),
        ("depth", "depth (?)", DEPTH / 0.3048, "ft", "mm"),
        ("depth", "depth_cm", DEPTH, "m", "mm"),
        ("density", "density_kg_m3", RHO / 1000, "g/cm3", "kg/m3"),
        ("density", "density_g_cm3", RHO, "kg/m3", "g/cm3"),
        ("density", "density (rel.)", RHO / 917, "fraction of ice", "kg/m3"),
        ("temperature", "temperature_c", [243.15], "K", "F"),
        ("temperature", "temperature_k", [-30.0], "C", "K"),
        ("smb", "smb", [20.0], "cm w.e.", "m w.e."),
        ("smb", "smb_m_we", [200.0], "mm w.e.", "m ice"),
        ("smb", "smb (mm)/x", [200 / 365.25], "mm w.e./day", "mm w.e."),
        ("smb", "smb", [200 / 365.25 / 86400], "kg m-2 s-1", "m w.e."),
    ],
)
def test_each_choice_of_units_gives_what_it_says(quantity, header, values, truth, never):
    reader, table, name = column_in(quantity, header, values)
    chosen = {"columns": {quantity: header}}
    message = refusal(reader, table, **chosen)
    choices = {a or b: float(said.split()[-1]) for a, b, said in CHOICE.findall(message)}
    assert truth in choices and never not in choices, message
    for units, most in choices.items():
        found, _ = reader(table, **chosen, **{f"{quantity}_units": units})
        assert found[name].max() == pytest.approx(most, rel=5e-3)
        if units == truth:
            wanted = {"depth_m": DEPTH, "density_kg_m3": RHO, **PLACE}[name]
            np.testing.assert_allclose(found[name], wanted, rtol=1e-6)
    # The name that the message suggests is that of its first choice.
    reader, table, _ = column_in(quantity, re.search(r"as in (\w+)", message)[1], values)
    found, warned = reader(table)
    assert found[name].max() == pytest.approx(next(iter(choices.values())), rel=5e-3)
    assert "check" not in warned


def test_no_units_are_offered_for_values_that_none_would_mend():
    message = refusal(read_sites, {**PLACE, "smb_m_we": 4e6})
    assert "No usual units" in message and "--smb-units" not in message


@pytest.mark.parametrize(("units", "size"), [("% of ice", 9.17), ("lb/ft3", 16.02)])
def test_densities_in_foreign_units_are_not_passed_off_as_kilograms(units, size):
    assert "would give" not in refusal(one_core, {"depth_m": DEPTH, f"rho ({units})": RHO / size})
    table = {"depth_m": DEPTH, "density": RHO / size}
    assert "check the densities" in refusal(one_core, table)
    assert "as light as new snow" in profile(table, depth_units="cm")[1]


def test_a_wrong_projection_is_blamed_for_a_site_off_the_ice():
    utm = {"easting_m": 517_900, "northing_m": 8_053_700}
    assert "projection" in refusal(read_sites, utm, crs=3413, climate="builtin")
    assert read_sites(utm, crs=32624, climate="builtin")["lat"].round(2).item() == 72.58


def test_the_choices_of_smb_follow_the_place():
    table = {"lat": 72, "lon": -40, "temperature_c": -30, "smb": 20}
    assert "'mm w.e.' would" not in refusal(read_sites, table)
    assert "'mm w.e.' would" in refusal(read_sites, {**table, "lat": -75})


@pytest.mark.parametrize("name", ["rel_dens", "relative density", "rho/rho_ice", "dens_frac"])
def test_a_relative_density_is_never_taken_for_grams(name):
    table = {"depth_m": DEPTH, name: RHO / 917}
    assert "relative density" in refusal(one_core, table, columns={"density": name})


@pytest.mark.parametrize(
    ("depth", "density", "options", "warning"),
    [
        (DEPTH * 5, firn(DEPTH * 5) / 0.917, {}, "ends denser than ice"),
        (DEPTH + 99, RHO / 2, {"depth_units": "m"}, "No firn is so light"),
        (DEPTH * 2, firn(DEPTH * 2), {"depth_units": "mm"}, "not so dense near the surface"),
        (DEPTH, [*RHO[:-1], RHO[-1] // 10], {}, "lost digit"),
    ],
)
def test_the_last_look_at_a_profile(depth, density, options, warning):
    assert warning in profile({"depth_m": depth, "density_kg_m3": density}, **options)[1]


def test_sumup_gets_the_last_look_too():
    names = [
        "Start_Depth",
        "Stop_Depth",
        "Midpoint",
        "Density",
        "Latitude",
        "Longitude",
        "Citation",
    ]
    rows = [[z - 0.1, z + 0.1, z, 0.25 + z % 3 / 50, -75, 0, 1] for z in range(90, 99)]
    cores = read(pd.DataFrame(rows, columns=names).assign(temperature_c=-40, smb_m_we=0.1))
    assert "No firn is so light" in notes(cores)


@pytest.mark.parametrize(
    ("site", "warning"),
    [
        ({"lat": 72, "lon": -40, "smb_m_we": 0.007}, "too little for Greenland"),
        ({"lat": 72, "lon": -40, "temperature_c": -55}, "No firn in Greenland"),
        ({"temperature_c": -55, "smb_m_we": 2.5}, "far more than falls"),
        ({"temperature_c": 8}, "cannot be above 0"),
    ],
)
def test_the_last_look_at_a_climate(site, warning):
    assert warning in sites({**PLACE, **site})[1]
    rows = {"depth_m": DEPTH, "density_kg_m3": RHO}
    assert warning in notes(read(rows, {"core": "A", **PLACE, **site}))


@pytest.mark.parametrize(("height", "mended"), [(120, 1.2), (1200, 1.2)])
def test_a_snow_height_in_other_units_is_refused(height, mended):
    pit = {"core": "A", "Height (m)": [1.1, 0.8, 0.5], "density_kg_m3": [250, 300, 340]}
    assert f"give it in m, as {mended}" in refusal(one_core, pit, snow_height=height)
    assert f"give it in m, as {mended}" in refusal(one_core, {**pit, "HS": height})
    assert one_core(pit, snow_height=mended).measurements["depth_m"].tolist() == [0.1, 0.4, 0.7]


@pytest.mark.parametrize("names", [("x", "y"), ("x_m", "y_m"), ("x_km", "y_km")])
@pytest.mark.parametrize(
    ("lat", "lon", "code", "size"),
    [
        (-76, 40, 4326, 1),
        (72, -40, 4326, 1),
        (-76, 40, 3031, 1),
        (-76, 40, 3031, 1000),
        (72, -30, 3413, 1),
        (72, -30, 3413, 1000),
    ],
)
def test_each_choice_of_projection_gives_what_it_says_or_a_further_word(
    lat, lon, code, size, names
):
    xy = np.array(Transformer.from_crs(4326, code, always_xy=True).transform(lon, lat)) / size

    def table(names):
        return {**dict(zip(names, xy, strict=True)), "temperature_c": -30, "smb_m_we": 0.2}

    def place(found):
        return f"{found['lat'][0]:.2f}, {found['lon'][0]:.2f}"

    first = refusal(read_sites, table(names))
    offered = dict(re.findall(r"(EPSG:\d+)[\w, ]* would put the first at (\S+ -?\d+\.\d+)", first))
    truth = f"{lat:.2f}, {lon:.2f}"
    if code == 4326 or names[0] in ("x", "x_m" if size == 1 else "x_km"):
        assert offered[f"EPSG:{code}"] == truth
    for crs in {*offered, f"EPSG:{code}", "EPSG:4326", "EPSG:3031" if lat < 0 else "EPSG:3413"}:
        try:
            found, warned = sites(table(names), crs=crs)
        except InputError as error:
            assert code != 4326 or "may be degrees" in str(error)
            if "x_km and y_km would" not in str(error):
                continue
            found, warned = sites(table(["x_km", "y_km"]), crs=crs)
            assert place(found) in str(error)
        # The same numbers can be a place on either ice sheet, and then the message said which.
        assert (
            place(found) == truth
            or warned
            or (place(found) == offered[crs] and crs[5:] != str(code))
        )
