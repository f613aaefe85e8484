import pytest

from snowstan.climate.units import parse_units


@pytest.mark.parametrize(
    ("text", "value", "expected"),
    [
        ("degC", -30, -30),
        ("°C", -30, -30),
        ("degrees_Celsius", -30, -30),
        ("K", 243.15, -30),
        ("m w.e./yr", 0.2, 0.2),
        ("m w.e. a⁻¹", 0.2, 0.2),
        ("meters of water equivalent per year", 0.2, 0.2),
        ("mmWE/day", 1, 0.36525),
        ("mm w.e. yr^-1", 200, 0.2),
        ("cm w.e./yr", 20, 0.2),
        ("kg m-2 s-1", 1e-5, 0.315576),
        ("kg m**-2 yr**-1", 200, 0.2),
        ("kg/m²/month", 10, 0.12),
        ("g cm-2 a-1", 20, 0.2),
        ("m ice/yr", 1, 0.917),
    ],
)
def test_conversion(text, value, expected):
    units = parse_units(text)
    assert value * units.scale + units.offset == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["", "m/yr", "m s-1", "mm w.e.", "kg m-2", "degrees", "F", "Gt/yr", "K/yr"]
)
def test_doubtful_units_are_not_guessed(text):
    assert parse_units(text) is None
