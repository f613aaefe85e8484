"""Simulated files in the layouts that radar users hold."""

import io

import numpy as np
import pandas as pd
import pytest

from snowstan import InputError
from snowstan.base.remarks import summarise
from snowstan.readers.options import TableOptions
from snowstan.readers.own_columns import own_columns
from snowstan.readers.picks import PickOptions, read_picks
from snowstan.readers.positions.sites import open_places


@pytest.fixture
def read(tmp_path):
    """Picks and warnings, from a file's text. Rows without a position are given one."""

    def from_text(text, columns=None, **options):
        if "lat" not in text:
            head, *rows = text.splitlines()
            text = "\n".join([f"lat,lon,{head}", *(f"-80,10,{row}" for row in rows)])
        (tmp_path / "picks.csv").write_text(text, "utf-8")
        table = open_places(tmp_path / "picks.csv", TableOptions(columns=columns), "")
        return read_picks(table, PickOptions(**options)), " ".join(summarise(table.log, "warning"))

    return from_text


def test_impdars_times_are_microseconds(read):
    values = [[-80, 10, 1, 0.25, np.nan], [-80.1, 10, 2, 0.26, 1.5]]
    header = "lat,lon,tnum,Layer_1_twtt,Layer_12_twtt"
    np.savetxt(text := io.StringIO(), values, delimiter=",", header=header)
    picks, warned = read(text.getvalue(), age=[20, np.nan])
    np.testing.assert_allclose(picks.twt_ns, [250, np.nan, 260, 1500])
    np.testing.assert_array_equal(picks.age_yr, [20, np.nan, 20, np.nan])
    assert (picks.names, picks.row.tolist(), warned) == (["layer_1", "layer_12"], [0, 0, 1, 1], "")
    assert read("TraceNum,L3_twtt\n1,0.25")[0].twt_ns == [250]  # as its shapefiles have them


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("twt_ns", 250),
        ("TWT [ns]", 250),
        ("TWTT (µs)", 0.25),
        ("twt_us", 0.25),
        ("Two-way travel time in nanoseconds", 250),
        ("twoWayTime_ms", 0.00025),
        ("twtt_s", 2.5e-7),
        ("Layer S TWT (ns)", 250),
    ],
)
def test_a_name_gives_the_units(read, header, value):
    picks, warned = read(f"{header}\n{value}")
    assert picks.twt_ns == pytest.approx([250]) and not warned


def test_a_row_of_units_gives_them_too(read):
    picks, _ = read("lat,lon,twt,age\ndeg,deg,us,ka\n-80,10,1.2,0.4")
    assert (picks.twt_ns[0], picks.age_yr[0]) == (1200, 400)


@pytest.mark.parametrize(("value", "offered"), [(250, ["ns"]), (0.25, ["us"]), (3, ["ns", "us"])])
def test_units_are_never_guessed_and_only_possible_ones_are_offered(read, value, offered):
    text = f"TraceNr,dist,twt\n1,0,{value}"
    with pytest.raises(InputError, match="'twt' does not state its units") as refusal:
        read(text)
    assert [u for u in ("ns", "us", "ms", "s") if f"is in {u}" in str(refusal.value)] == offered
    for unit in offered:
        picks, warned = read(text, twt_units=unit)
        assert picks.twt_ns == [value * {"ns": 1, "us": 1000}[unit]]
        assert bool(warned) == (value == 3)


def test_each_reflector_takes_its_own_errors_and_age_or_else_the_common_ones(read):
    text = "a_twt_ns,b_twt_us,twt_sd_ns,b_twt_err,a_age_yr,Age SD (yr)\n100,0.3,2,0.005,20,1"
    picks, warned = read(text, age=[99, 70])
    found = [picks.twt_ns, picks.twt_sd_ns, picks.age_yr, picks.age_sd_yr]
    np.testing.assert_allclose(found, [[100, 300], [2, 5], [20, 70], [1, 1]])
    assert not warned


def test_rows_of_one_age_are_one_reflector(read):
    picks, _ = read("twt_ns,age_yr\n100,20\n300,70\n101,20\n301,70")
    assert (picks.names, picks.reflector.tolist()) == (["20 yr", "70 yr"], [0, 1, 0, 1])


def test_the_surfaces_pick_is_taken_off_when_it_is_named(read):
    text = "surface_twtt_s,twtt_s\n3.3e-6,3.5e-6\n3.4e-6,3.7e-6\n,3.7e-6"
    picks, warned = read(text, {"surface_twt": "surface_twtt_s"})
    np.testing.assert_allclose(picks.twt_ns, [200, 300, np.nan])
    assert "no surface pick" in warned
    assert read("surface_twt_ns,twt_ns\n3300,200")[0].twt_ns == [200]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("twt_ns\n100\n-3", {}, "row 3, column 'twt_ns': '-3' is negative.* snow's surface"),
        ("twt_s\n3.5e-6", {}, "from an aircraft.*surface_twt"),
        ("Surface,twtt\n3.3e-6,3.5e-6", {"twt_units": "s"}, "from an aircraft"),
        ("surf_twt_ns,layer_twt_ns\n600,700", {}, "from an aircraft.*'surf_twt_ns'"),
        ("twt_ns\n0.25", {}, "are they µs"),
        ("twt_us\n250", {}, "below any ice sheet"),
        ("twt_ns\n250", {"twt_units": "us"}, "says that it is in ns"),
        ("twt\n250", {"twt_units": "m"}, "Give one of ns"),
        ("Layer_1_twtt\n0.25", {}, "does not state its units"),
        ("tnum,Layer_1_depth\n1,20", {}, "no column twt_ns"),
        ("one_way_travel_time_ns\n20", {}, "no column twt_ns"),
        ("twt_ns,note\n,a", {}, "no times"),
        ("twt_us,twt_ms\n1,2", {}, "do not each name a reflector"),
        ("twt_ns,age_yr,age_ka\n100,2,2", {}, "could each be age"),
        ("twt_ns,age_yr\n100,0", {}, "not above 0"),
        ("twt_ns,twt_sd_ns\n100,-1", {}, "negative"),
        ("twt_ns\n100", {"age": -5}, "--age .* above 0"),
        ("twt_ns\n100", {"age": "old"}, "--age .* 'old'"),
        ("a_twt_ns,b_twt_ns\n100,200", {"age": "1,2,3"}, r"each reflector in turn \(a, b\)"),
        ("twt_ns\n100", {"age_sd": 2}, "but no age"),
        ('twt_ns\n950\n"1,250"', {}, "two ways"),
    ],
)
def test_what_would_give_a_wrong_depth_is_refused(read, text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("twt_ns\n3500", {}, "aircraft"),
        ("twt_ns\n1.2", {}, "not in µs"),
        ("twt_ns\n100\n0", {}, "marks a gap"),
        ("twt_ns,age_bp\n100,30", {}, "not used.*'age_bp'"),
        ("twt_ns,twt_sd_ns\n100,2\n100,", {}, "Some times have no sd.*row 3"),
        ("twt_ns,age_yr\n100,20", {"age": 30}, "--age .* was not used"),
        ("twt_ns,layer\n100,R1\n101,r1.", {}, "kept apart.*'R1', 'r1.'"),
        ("a_twt_ns,b_twt_ns\n100,200", {"age": 30}, "One age was given to several"),
    ],
)
def test_what_may_give_one_gets_a_warning(read, text, options, words):
    assert pd.Series([read(text, **options)[1]]).str.contains(words).item()


def test_own_columns_keep_their_values(tmp_path):
    text = "lat,lon,trace,line,x2,x2,gain\n-80.5,1.5,99999,007,a,1.5,\n-80.5,1.5,-999,12,,2.5,3\n"
    (tmp_path / "picks.csv").write_text(text)
    own = own_columns(open_places(tmp_path / "picks.csv", TableOptions(), ""), from_file=True)
    assert own.to_csv(index=False, lineterminator="\n") == text.replace("x2,x2", "x2,x2_6")
    assert own["trace"].dtype.kind == "i"
