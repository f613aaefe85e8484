"""Simulated grids with time steps and sectors, against means worked out day by day."""

import calendar

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.climate import read_climate, reduction

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")
DAYS = pd.date_range("2001-01-01", "2008-12-31")
SEASON = np.cos(2 * np.pi * DAYS.day_of_year / 365)
DAILY = pd.DataFrame(
    {"t10m": -45 + 12 * SEASON + 0.5 * (DAYS.year - 2001), "smb": 0.3 + 0.2 * SEASON}, index=DAYS
)
AXES = {"lat": [-79.0, -78.0, -77.0], "lon": [110.0, 112.0]}
SINCE = "days since 2001-01-01"


def truth(years=slice(None)):
    days = DAILY.loc[years]
    return [days["t10m"].mean(), days["smb"].mean() * 0.36525]


def static(**variables):
    fields = {
        name: (("lat", "lon"), np.full((3, 2), value), attrs)
        for name, (value, attrs) in variables.items()
    }
    return xr.Dataset(fields, AXES)


def stepped(rule="MS", bounds=False, total="", stamp=0.5):
    groups = DAILY.resample(rule)
    means, lengths = groups.mean(), groups.size().to_numpy()
    start = np.cumsum(lengths) - lengths
    smb = means["smb"] * (lengths if total else 1)
    even = np.ones((1, 3, 2))
    dims = ("time", "lat", "lon")
    grid = xr.Dataset(
        {
            "t10m": (dims, means["t10m"].to_numpy()[:, None, None] * even, {"units": "degC"}),
            "smb": (dims, smb.to_numpy()[:, None, None] * even, {"units": total or "mmWE/day"}),
        },
        {**AXES, "time": ("time", start + stamp * lengths, {"units": SINCE})},
    )
    if bounds:
        grid["time"].attrs["bounds"] = "edges"
        grid["edges"] = ("time", "nv"), np.c_[start, start + lengths]
    return grid


def timed(grid, values, units="", name="time", **attrs):
    return grid.assign_coords(time=("time", values, {"units": units, **attrs})).rename(time=name)


def summed(grid):
    grid["smb"].attrs["cell_methods"] = "time: sum"
    return grid


def climatology(bounds):
    grid = stepped().groupby(stepped()["time"].copy(data=np.arange(96) % 12)).mean(keep_attrs=True)
    if not bounds:
        return timed(grid, np.arange(1, 13), name="month")
    first = np.array([(pd.Timestamp(2001, m, 1) - DAYS[0]).days for m in range(1, 13)])
    grid = timed(grid, first + 15, SINCE, climatology="edges")
    return grid.assign(edges=(("time", "nv"), np.c_[first, first + 7 * 365 + 31]))


@pytest.fixture
def value(tmp_path):
    def at_one_place(grid, encoding=None, **options):
        grid.to_netcdf(tmp_path / "a.nc", encoding=encoding)
        return read_climate(tmp_path / "a.nc", **options).at(-78, 111).iloc[0].tolist()

    return at_one_place


LAYOUTS = {
    "months": stepped,
    "months by their first day": lambda: stepped(stamp=0),
    "bounded months by their end": lambda: stepped(bounds=True, stamp=1),
    "monthly totals": lambda: stepped(total="kg m-2 month-1"),
    "monthly sums in quotes": lambda: summed(stepped(total="'kg m-2'")),
    "yearly totals": lambda: stepped("YS", total="mm w.e. yr-1"),
    "days": lambda: stepped("D", stamp=0),
    "quarters": lambda: stepped("QS", bounds=True),
    "backwards and last": lambda: stepped().isel(time=slice(None, None, -1)).transpose(),
    "months since": lambda: timed(stepped(), np.arange(96), "MONTHS since 2001-01-15", "TIME"),
    "plain years": lambda: timed(stepped("YS"), np.arange(2001, 2009), name="year"),
    "decimal years": lambda: timed(stepped(), np.round(2001 + np.arange(96) / 12, 4), "year"),
    "hours": lambda: timed(
        stepped(), 24 * stepped()["time"].values, '"hours since 2001-01-01T00:00:00Z"', "valid_time"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_steps_are_averaged_by_their_length(value, layout):
    grid = LAYOUTS[layout]()
    np.testing.assert_allclose(value(grid), truth(), rtol=1e-4)
    found = value(grid, period="2002-2006")
    np.testing.assert_allclose(found, truth(slice("2002", "2006")), rtol=2e-4)


@pytest.mark.parametrize("bounds", [False, True])
def test_the_months_of_a_climatology(value, bounds):
    np.testing.assert_allclose(value(climatology(bounds)), truth(), rtol=1e-4)


def test_blocks_and_chunks_do_not_change_the_mean(value, monkeypatch):
    grid = stepped(bounds=True)
    grid["t10m"] += xr.DataArray([3.0, 0, -3], dims="lat")
    monkeypatch.setattr(reduction, "_VALUES_AT_ONCE", 20)
    for chunks in (1, 3, 2), (7, 1, 1), (96, 2, 1):
        found = value(grid, {"t10m": {"chunksizes": chunks}}, period=(2003, 2007))
        np.testing.assert_allclose(found, truth(slice("2003", "2007")), rtol=1e-12)


def test_a_broken_year_does_not_favour_its_season(value):
    grid = stepped()
    grid["t10m"] -= 0.5 * xr.DataArray(np.arange(96) // 12, dims="time")
    found = value(grid.isel(time=np.r_[0:30, 33:63]))
    np.testing.assert_allclose(found, [-45, truth()[1]], rtol=5e-4)


def test_a_cell_that_lacks_a_step_is_masked(value):
    grid = stepped()
    grid["t10m"][5, 1] = -9999
    with pytest.warns(SnowstanWarning, match="have no temperature"):
        assert np.isnan(value(grid)[0])
    grid["t10m"][5] = np.nan
    with pytest.raises(InputError, match=r"no data in the step of 2001-06.*--climate-period"):
        value(grid)
    np.testing.assert_allclose(value(grid, period="2002-2008"), truth(slice("2002", None)))


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (lambda: stepped(bounds=True).isel(time=[0]), {}, "one dated step of 31 days, in 2001-01"),
        (lambda: stepped(bounds=True).isel(time=6), {}, "one dated step of 31 days, in 2001-07"),
        (lambda: stepped().isel(time=slice(9)), {}, "lacks October, November, December"),
        (lambda: stepped(bounds=True).isel(time=slice(0, None, 12)), {}, "lacks February"),
        (lambda: stepped().isel(time=np.r_[0:24, 3]), {}, "overlap or repeat, as at 2001-04"),
        (lambda: timed(stepped(), np.arange(96)), {}, "96 steps along time, with no dates"),
        (lambda: stepped().expand_dims(level=3), {}, "3 steps along level"),
        (lambda: stepped().expand_dims(sector=7), {}, "7 steps along sector"),
        (lambda: stepped(total="kg m-2"), {}, "'kg m-2/month' for a median of 0.109"),
        (stepped, {"period": (1990, 2005)}, "it holds 2001-01 to 2008-12"),
        (stepped, {"period": "2005-2002"}, "first and last year"),
        (lambda: climatology(False), {"period": 2001}, "Leave out --climate-period"),
        (lambda: stepped().mean("time", keep_attrs=True), {"period": 2001}, "No grid has time"),
    ],
)
def test_what_is_no_long_term_mean_is_refused(value, grid, options, message):
    with pytest.raises(InputError, match=message):
        value(grid(), **options)


def test_totals_are_read_as_advised(value):
    np.testing.assert_allclose(value(stepped(total="kg m-2"), smb_units="kg m-2/month"), truth())


def test_one_step_is_a_mean_if_its_bounds_are_long(value):
    np.testing.assert_allclose(value(stepped("8YS", bounds=True)), truth())
    with pytest.warns(SnowstanWarning, match="one dated step, in 2001-01"):
        value(stepped().isel(time=[0]))
    with pytest.warns(SnowstanWarning, match="one dated step"):
        value(stepped(bounds=True).isel(time=[48]).assign_attrs(history="ncra in.nc out.nc"))
    for grid, period in (stepped("YS", bounds=True).isel(time=[0]), None), (stepped(), 2001):
        with pytest.warns(SnowstanWarning, match="mean of only one year"):
            np.testing.assert_allclose(value(grid, period=period), truth("2001"))


def test_size_limits(value, monkeypatch):
    monkeypatch.setattr(reduction, "MOST_VALUES", 500)
    with pytest.raises(InputError, match=r"96 steps of 6 cells.*--climate-period"):
        value(stepped())
    np.testing.assert_allclose(value(stepped(), period="2001-2005"), truth(slice("2005")))
    monkeypatch.setattr(reduction, "MOST_CELLS", 5)
    with pytest.raises(InputError, match=r"limits are 5 cells.*smaller region\."):
        value(stepped())


@pytest.mark.parametrize(
    ("name", "said", "order"),
    [("SECTOR", "", [1, 2]), ("sector1_2", "", [2, 1]), ("SECTOR", "1: ice-free, 2: ice", [0, 1])],
)
def test_the_ice_sheets_sector_is_taken(value, tmp_path, name, said, order):
    grid = stepped()
    share = xr.DataArray([1.0 if each == 1 else 0.1 for each in order], dims=name)
    grid["smb"] = (grid["smb"] * share).assign_attrs(grid["smb"].attrs)
    grid = grid.assign_coords({name: (name, [1, 2] if said else order, {"long_name": said})})
    np.testing.assert_allclose(value(grid), truth())
    assert "the ice sheet in MAR's output" in read_climate(tmp_path / "a.nc").description


@pytest.mark.parametrize(
    ("name", "title"),
    [("sst", ""), ("tos", "sea_surface_temperature"), ("temp", "Ocean temperature")],
)
def test_the_seas_temperature_is_never_the_firns(value, name, title):
    sea = {name: (271.4, {"units": "K", "long_name": title})}
    smb = 0.125, {"units": "m w.e./yr"}
    with pytest.warns(SnowstanWarning, match="no temperature.*of the sea"):
        assert value(static(**sea, smb=smb)) == [0.125]
    with pytest.warns(SnowstanWarning, match="t2m of a.nc seems to be an air"):
        assert value(static(**sea, t2m=(-45, {"units": "C"}))) == [-45]
    for options in {}, {"temperature_variable": name}, {"temperature_units": "K"}:
        with pytest.raises(InputError, match="temperature of the sea"):
            value(static(**sea), **options)


def test_an_unused_grid_or_column_is_named_where_the_quantity_is_lacking(value):
    grid = static(ST=(-45, {"units": "C"}), smb=(0.125, {"units": "m w.e./yr"}))
    with pytest.warns(SnowstanWarning, match="ST of a.nc .--climate-temperature-variable"):
        value(grid)
    assert value(grid, temperature_variable="ST") == [-45, 0.125]
    table = pd.DataFrame({"lat": [-80], "lon": [0], "smb_m_we": [0.1], "air_temp": [-30]})
    with pytest.warns(SnowstanWarning, match="column 'air_temp'.*call it temperature_c"):
        read_climate(table)


def many_januaries(**attrs):
    grid = stepped().isel(time=[48])
    grid["edges"] = ("time", "nv"), [[0, 7 * 365 + 32]]
    return timed(grid, grid["time"].values, SINCE, **attrs)


def named(name, title=""):
    return static(**{name: (-30, {"units": "C", "long_name": title})})


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (lambda: climatology(False).sel(month=1), "of one month, 1"),
        (lambda: named("t10m").assign_coords(season="DJF"), "of one season, DJF"),
        (lambda: many_januaries(climatology="edges"), "one month or season of a climatology"),
    ],
)
def test_one_part_of_a_climatology_is_refused(value, grid, message):
    with pytest.raises(InputError, match=f"{message}.*whole years"):
        value(grid())


COVERAGE = {"time_coverage_start": "2013-01-01T00:00:00Z", "time_coverage_end": "20130131"}


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (lambda: many_januaries(bounds="edges"), "2001-01 to 2008-01, which is not whole years"),
        (lambda: named("t10m").assign_coords(time=201301), "one dated step, in 2013-01"),
        (lambda: named("t10m").assign_attrs(COVERAGE), "covers only 31 days"),
        (lambda: named("temp_jan"), "named for one month"),
        (lambda: named("temp", "Mean July temperature"), "named for one month"),
    ],
)
def test_other_signs_of_one_month_are_warned_of(value, grid, message):
    with pytest.warns(SnowstanWarning, match=message):
        value(grid())


def test_a_mean_between_two_named_months_is_not_accused(value):
    grid = named("temp", "Mean temperature, Jan 1979 to Dec 2014")
    assert value(grid.assign_attrs(COVERAGE, time_coverage_start="1979-01-01")) == [-30]


@pytest.mark.parametrize(("rule", "step"), [("MS", "month"), ("D", "day")])
def test_totals_that_are_read_per_year_get_advice_that_works(value, rule, step):
    grid = stepped(rule, total="mmWE")
    with pytest.raises((SnowstanWarning, InputError), match=f"'mmWE/{step}',? for a median of 0.1"):
        value(grid, smb_units="mmWE/yr")
    np.testing.assert_allclose(value(grid, smb_units=f"mmWE/{step}"), truth(), rtol=1e-4)
    np.testing.assert_allclose(value(summed(grid)), truth(), rtol=1e-4)


@pytest.mark.parametrize("stamp", [0, 0.5])
@pytest.mark.parametrize("month", range(12))
def test_one_month_of_each_year_is_named(value, month, stamp):
    # The built-in climate has -56 °C here, and the seasons swing 12 °C about that.
    grid = stepped(stamp=stamp)[["t10m"]].isel(time=slice(month, None, 12))
    grid["t10m"] -= 13
    with pytest.warns(SnowstanWarning, match=f"each dated in {calendar.month_name[month + 1]}"):
        value(grid)


def test_monthly_totals_on_new_years_days_are_doubted_and_years_are_not(value):
    totals = stepped(total="kg m-2 month-1", stamp=0)[["smb"]]
    with pytest.warns(SnowstanWarning, match="each dated in January"):
        value(totals.isel(time=slice(None, None, 12)))
    years = stepped("YS", stamp=0)
    years["t10m"] -= 13
    np.testing.assert_allclose(value(years), np.add(truth(), [-13, 0]), rtol=1e-3)


def test_years_that_are_dated_like_a_month_are_read_as_advised(value):
    with pytest.warns(SnowstanWarning, match="time bounds, or 'annual' in its long_name"):
        value(grid := stepped("YS", stamp=0.04)[["t10m"]])
    grid["t10m"].attrs["long_name"] = "annual mean"
    for told in grid, stepped("YS", bounds=True, stamp=0.04):
        assert value(told)[0] == pytest.approx(truth()[0], rel=1e-4)


@pytest.mark.parametrize("order", [("time", "expver", ...), (..., "time"), ("expver", ...)])
def test_final_and_provisional_months_are_joined(value, order):
    grid = stepped()
    final = xr.DataArray(np.arange(96) < 90, dims="time")
    # The month that both hold is the final version's.
    provisional = grid.where(~final, 99.0).where(final.shift(time=-1, fill_value=False) == 0)
    both = xr.concat([grid.where(final), provisional], pd.Index([1, 5], name="expver"))
    np.testing.assert_allclose(value(both.transpose(*order)), truth())


@pytest.mark.parametrize("seed", range(20))
def test_random_steps_give_the_mean_of_their_days(value, seed):
    rng = np.random.default_rng(seed)
    rule = str(rng.choice(["MS", "QS", "YS"]))
    bounds = rule == "QS" or rng.random() < 0.5
    grid = stepped(rule, bounds, stamp=rng.uniform(0, 0.95))
    grid.attrs["frequency"] = "yr" if rule == "YS" else ""
    units, factor = [
        ("kg s-1 m-2", 1 / 86400),
        ("'mm w.e. per day'", 1),
        ("m a-1 ice equivalent", 365.25 / 917),
        ("kilograms per square metre per year", 365.25),
    ][rng.integers(4)]
    grid["smb"] = (grid["smb"] * factor).assign_attrs(units=units)
    if rng.random() < 0.5:
        grid["t10m"] = (grid["t10m"] + 273.15).assign_attrs(units='"K"')
    grid = grid.isel(time=rng.permutation(grid.sizes["time"]))
    grid = grid.transpose(*rng.permutation(list(grid.dims)).tolist())
    first = int(rng.integers(2001, 2005))
    last = int(rng.integers(first + 4, 2009))
    expected = truth(slice(str(first), str(last)))
    np.testing.assert_allclose(value(grid, period=(first, last)), expected, rtol=2e-4)
