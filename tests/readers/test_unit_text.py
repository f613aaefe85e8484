"""Headers, options and grids share one reading of units."""

import itertools
import subprocess
import sys

import pytest

from snowstan.climate.units import parse_units as grid_units
from snowstan.readers.columns.headers import meaning, parse_units
from snowstan.readers.columns.unit_text import parse_unit
from snowstan.readers.columns.units import size_of

AMOUNTS = {
    ("mm", "w.e."): 1e-3,
    ("metres", "of water equivalent"): 1,
    ("cm", "SWE"): 1e-2,
    ("m", "ice equivalent"): 0.917,
    ("meter", "(i.e.)"): 0.917,
    ("kg", "m-2"): 1e-3,
    ("kilograms", "per square meter"): 1e-3,
    ("g", "/cm^2"): 1e-2,
    ("kg", "per metre squared"): 1e-3,
}
PERIODS = {"a⁻¹": 1, "per year": 1, "/month": 12, "d**-1": 365.25, "s-1": 365.25 * 86400}


@pytest.mark.parametrize(("amount", "of"), AMOUNTS)
def test_smb_in_any_order_is_the_same_in_a_grid_an_option_and_a_header(amount, of):
    for (period, count), wrap in itertools.product(PERIODS.items(), ("{}", "'{}'", '"[{}]"')):
        for parts in (amount, of, period), (amount, period, of):
            text = wrap.format(" ".join(parts))
            found = [
                grid_units(text),
                size_of("smb", parse_units("smb", text)),
                size_of("smb", meaning(f"Accumulation {text}").units),
            ]
            assert [unit.scale for unit in found] == pytest.approx(
                [AMOUNTS[amount, of] * count] * 3
            )


@pytest.mark.parametrize(
    ("quantity", "text", "value", "expected"),
    [
        ("smb", "m-2.kg.s-1", 1e-5, 0.315576),
        ("smb", "kgm2a", 200, 0.2),
        ("smb", "kg/(m2 yr)", 200, 0.2),
        ("density", "Mg m-3", 0.4, 400),
        ("density", "mg/cm3", 400, 400),
        ("density", "g/c.c.", 0.4, 400),
        ("density", "kilograms per cubic metre", 400, 400),
        ("density", "kg/l", 0.4, 400),
        ("length", "in feet", 10, 3.048),
        ("length", "'km'", 2, 2000),
        ("temperature", "degrees Fahrenheit", -40, -40),
        ("temperature", "deg. F", 32, 0),
        ("temperature", '"K"', 243.15, -30),
        ("temperature", "℃", -30, -30),
    ],
)
def test_sizes(quantity, text, value, expected):
    unit = parse_unit(text, quantity)
    assert value * unit.scale + unit.offset == pytest.approx(expected, abs=1e-9)
    assert parse_unit(unit.name, quantity).scale == unit.scale


@pytest.mark.parametrize("quantity", ["length", "density", "temperature", "smb"])
@pytest.mark.parametrize(
    "text", ["", "m2/kg", "cm3/g", "yr/m", "m s-2", "W m-2", "10^3 kg/m3", "sd m we", "Gt/yr", "%"]
)
def test_other_things_are_no_units(quantity, text):
    assert parse_unit(text, quantity) is None


def test_a_plain_table_loads_no_slow_library():
    script = (
        "import sys; from snowstan.readers import read_sites; import snowstan.climate;"
        "read_sites({'lat': -80, 'lon': 0, 'temperature_c': -30, 'smb_m_we': 0.1, 'site': 'a',"
        "'temperature_sd_c': 1, 'smb_sd_m_we': 0.01, 'section_m': 1, 'depth_m': 3});"
        "print({'pint', 'pyogrio', 'rasterio', 'shapely'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
