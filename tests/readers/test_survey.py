import numpy as np
import pandas as pd
import pytest
from reader_samples import (
    NAMES,
    PLACE,
    FlatClimate,
    assert_is_survey,
    assert_valid,
    notes,
    one_core,
    read,
    survey,
)

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.readers import read_cores
from snowstan.readers.checking import check

ROWS, CORES = survey()


def changed(frame, row, **values):
    frame = frame.astype(dict.fromkeys(values, object))
    for name, value in values.items():
        frame.loc[row, name] = value
    return frame


def test_one_table_of_everything():
    everything = ROWS.merge(CORES.assign(year=2010), on="core").assign(section=range(80))
    for found in read(everything), read(cores=everything), read(everything, everything):
        assert_is_survey(found)
        assert found.table.columns[6:].tolist() == ["year"]
    with pytest.raises(
        InputError, match=r"core '007' has lat -80\.25 in row 21 but -81\.0 in row 26"
    ):
        read(changed(everything, 25, lat=-81))


def test_order_follows_the_cores_table_then_depth_and_the_input_is_untouched():
    rows, cores = ROWS.sample(frac=1, random_state=1), CORES.set_index("core")
    before = rows.copy(), cores.copy()
    assert_is_survey(read(rows, cores))
    assert rows.equals(before[0]) and cores.equals(before[1])


def test_other_columns_are_kept(tmp_path):
    extra = {
        "year": [2010, 2011, 2012, 2013],
        "box": ["01", "2", "3", "4"],
        "Citation": list("abcd"),
    }
    CORES.assign(**extra).to_csv(tmp_path / "c.csv", index=False)
    table = read(ROWS, tmp_path / "c.csv").table
    assert table[["year", "box", "reference"]].to_numpy().T.tolist() == list(extra.values())


def test_campaigns_default_to_all():
    assert read(ROWS, CORES.drop(columns="campaign")).table["campaign"].tolist() == ["all"] * 4
    found = read(ROWS, changed(CORES, 1, campaign=None))
    assert found.table["campaign"][1] == "all" and "without a campaign" in notes(found)


@pytest.mark.parametrize(
    ("rows", "cores", "message"),
    [
        (ROWS, CORES.drop(columns="smb_m_we"), "no column smb_m_we.*--climate"),
        (ROWS, CORES.drop(columns="lon"), "no column lon"),
        (ROWS, CORES.drop(columns=["lat", "lon"]), "no column lat"),
        (ROWS.drop(columns="core"), CORES, "no column core"),
        (ROWS.drop(columns=["top_m", "bottom_m"]), CORES, "no column depth_m"),
        (ROWS, None, "where the cores are.*--cores"),
        (None, CORES, "no measurements.*`file` column"),
        (None, None, "Name a table"),
        (ROWS, 7, "must be a path"),
        (ROWS[:0], CORES, "no measurements"),
        (ROWS, CORES[:0], "no cores"),
        (ROWS.assign(density_kg_m3=np.nan), CORES, "no measurements"),
        (changed(ROWS, 30, core="7"), CORES, "row 31: core '7' is not in.*Is it '007'"),
        (changed(ROWS, 30, core=None), CORES, "row 31, column 'core'.*blank"),
        (ROWS, changed(CORES, 2, core="007"), "core '007' is in rows 2, 3"),
        (ROWS, changed(CORES, 1, lat=91), "row 2, column 'lat': 91 is not from -90 to 90"),
        (ROWS, CORES.assign(lat=CORES["lon"], lon=CORES["lat"]), "swapped"),
        (ROWS, changed(CORES, 1, lon=400), "row 2.*not a longitude"),
        (ROWS, changed(CORES, 1, lat=-9999), r"lat is missing for core '007' \(row 2\)"),
        (ROWS, changed(CORES, 1, smb_m_we=0), "smb_m_we is zero or less for core '007'"),
        (ROWS, CORES.assign(smb_m_we=-0.1), "smb_m_we is zero or less"),
        (ROWS, changed(CORES, 1, smb_m_we=135), "row 2.*too much"),
        (ROWS, changed(CORES, 1, temperature_c=27), "row 2.*minus sign"),
        (ROWS, changed(CORES, 1, temperature_c=246), "row 2.*units mixed"),
        (changed(ROWS, 4, density_kg_m3=0.35), CORES, "row 5.*not from 10 to 1500"),
        (changed(ROWS, 4, density_kg_m3=-350), CORES, "row 5.*not from 10 to 1500"),
        (changed(ROWS, 4, density_kg_m3=3500), CORES, "row 5.*not from 10 to 1500"),
        (changed(ROWS, 4, bottom_m=0.1), CORES, "row 5.*bottom above the top"),
        (ROWS.assign(depth_m=ROWS["top_m"] * 0.4), CORES, "not between the top and the bottom"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused(rows, cores, message):
    with pytest.raises(InputError, match=message):
        read(rows, cores)


def test_ordinary_oddities():
    cores = CORES.assign(lat=[-90, -90, -80, -80], lon=[0, 77, 180, -180])
    rows = changed(ROWS, 79, density_kg_m3=949.2).drop(range(5, 20))
    found = read(rows, cores)
    assert_valid(found)
    assert found.site_index().tolist() == [0, 0, 1, 1]
    assert len(found.measurements) == 65 and found.measurements["density_kg_m3"].max() == 949.2


def test_rows_left_out_are_warned_of_by_core_and_row():
    rows = changed(changed(ROWS, [21, 22], density_kg_m3="n/a"), 25, density_kg_m3=-9999)
    rows = changed(rows, 40, top_m=None)[:60]
    with pytest.warns(SnowstanWarning) as caught:
        found = read_cores(rows, CORES)
    assert [str(warning.message) for warning in caught] == [
        "Rows without a density were left out: 007 (the measurements table, 3 rows: 22-23, 26).",
        "Rows without a depth were left out: =1+1 (the measurements table, row 41).",
        "Cores without measurements were left out: Dôme C.",
    ]
    assert len(found.measurements) == 56 and len(found.table) == 3


def test_a_depth_that_repeats_the_top_is_moved_to_the_middle():
    assert_is_survey(read(ROWS.assign(depth_m=ROWS["top_m"]), CORES))


def test_a_layers_accumulation_is_not_the_sites():
    profile = {"depth_m": [1, 2], "density": [380, 400], "accumulation": [0.1, 0.3]}
    place = {"core": "A", "lat": -80, "lon": 0}
    assert read(profile, place, climate=FlatClimate()).table["smb_m_we"][0] == 0.1


def test_the_climate_fills_only_what_is_lacking():
    cores = changed(CORES, 0, temperature_c=None)
    found = read(ROWS, cores, climate=FlatClimate())
    assert found.table["temperature_c"].tolist() == [-40, -27, -28.25, -54.5]
    assert found.table["smb_m_we"].equals(CORES["smb_m_we"])
    assert "temperature_c for 1 of 4 rows (NA): a flat climate" in notes(found)

    bare = CORES.drop(columns="smb_m_we")
    with pytest.raises(
        InputError, match=r"'Dôme C'.*climate has no usable value.*--skip-incomplete"
    ):
        read(ROWS, bare, climate=FlatClimate())
    found = read(ROWS, bare, climate=FlatClimate(), skip_incomplete=True)
    assert found.table["core"].tolist() == NAMES[:3] and "Dôme C" in notes(found)


def test_air_temperature_stands_in_with_a_warning_but_never_for_the_firns():
    air = CORES.rename(columns={"temperature_c": "air_temperature_c"})
    assert "air or surface temperature" in notes(read(ROWS, air))
    both = air.assign(air_temperature_c=-25, firn_temperature_c=CORES["temperature_c"])
    assert_is_survey(read(ROWS, both))


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"region": (-81, -78, -130, -100)}, [0, 1]),
        ({"region": "-81,-70,100,-115"}, [1, 3]),
        ({"region": (-81, -70, 240, 250)}, [0, 1]),
        ({"region": "Antarctica"}, [0, 1, 2, 3]),
        ({"reference": "PITS"}, [0]),
        ({"min_depth": 20}, [1, 2, 3]),
        ({"max_temperature": -30}, [0, 3]),
        ({"exclude": ["NA", "=1+1"]}, [1, 3]),
    ],
)
def test_selection(options, kept):
    found = read(ROWS, CORES, **options)
    assert_valid(found)
    assert found.table["core"].tolist() == [NAMES[i] for i in kept]
    assert ("as you asked" in notes(found)) == (len(kept) < 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "greenland"}, "No cores are left"),
        ({"region": "alps"}, "SOUTH,NORTH,WEST,EAST"),
        ({"reference": "nobody"}, "matches 'nobody'"),
        ({"exclude": "typo"}, "names no core"),
        ({"exclude": NAMES}, "No cores are left"),
        ({"resolution": 0}, "above 0"),
        ({"min_depth": float("nan")}, "must be a number"),
    ],
)
def test_a_selection_that_cannot_be_meant(options, message):
    with pytest.raises(InputError, match=message):
        read(ROWS, CORES, **options)


def test_an_excluded_core_is_not_validated():
    rows = changed(ROWS, 0, density_kg_m3="broken")
    assert len(read(rows, changed(CORES, 0, lat=91), exclude="NA").table) == 3


@pytest.fixture
def folder(tmp_path):
    pit, second, third, fourth = (rows.iloc[:, 1:] for _, rows in ROWS.groupby("core", sort=False))
    (tmp_path / "raw").mkdir()
    (pit * [100, 100, 1e-3]).to_csv(
        tmp_path / "raw" / "pit.txt", sep=" ", header=False, index=False
    )
    second.set_axis(["a", "b", "c"], axis=1).to_csv(tmp_path / "second.csv", index=False)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        third.to_excel(book, sheet_name="third", index=False)
        fourth.to_excel(book, sheet_name="Dôme C", index=False)
    cores = CORES.assign(
        file=["raw\\pit.txt", "second.csv", "book.xlsx", "book.xlsx"],
        sheet=["", "", "third", ""],
        top_column=["", "a", "", ""],
        bottom_column=["", 2, "", ""],
        density_column=["", "c", "", ""],
        depth_units=["", "m", "", ""],
    )
    cores.to_csv(tmp_path / "cores.csv", index=False)
    return tmp_path


def test_one_file_per_core(folder):
    found = read(cores=folder / "cores.csv")
    assert_is_survey(found)
    assert "in cm, from its values: NA" in notes(found)
    assert_is_survey(read(folder / "cores.csv"))
    # Units given for all files do not overrule those that a file or its row states.
    assert_is_survey(read(cores=folder / "cores.csv", depth_units="cm"))


def test_a_fault_in_a_cores_file_names_the_core_and_the_remedy(folder):
    (folder / "second.csv").write_text("a,b,d\n0,1,380\n1,2,400\n")
    with pytest.raises(InputError, match=r"Core '007'.*second\.csv.*no column 'c'"):
        read(cores=folder / "cores.csv")
    (folder / "raw" / "pit.txt").write_text("1 380 20 4\n2 390 19 5\n")
    with pytest.raises(InputError, match=r"Core 'NA'.*density_column in the cores table"):
        read(cores=folder / "cores.csv")


def test_a_list_of_files_with_mean_densities_is_not_the_measurements(folder):
    table = pd.read_csv(folder / "cores.csv", dtype=str, keep_default_na=False)[:3]
    table.assign(depth_m=20, mean_density=500).to_csv(folder / "cores.csv", index=False)
    assert len(read(folder / "cores.csv").measurements) == 60


def test_sample_numbers_are_not_cores():
    everything = ROWS.merge(CORES, on="core").rename(columns={"core": "site"})
    assert_is_survey(read(everything.assign(id=range(80))))
    assert len(one_core({"id": [1, 2], "depth_m": [1, 2], "rho": [380, 400]}).measurements) == 2


def test_cores_may_share_a_file_that_names_them(tmp_path):
    ROWS.to_csv(tmp_path / "all.csv", index=False)
    assert_is_survey(read(cores=CORES.assign(file=str(tmp_path / "all.csv"))))


@pytest.mark.parametrize(
    ("name", "counts"), [("greenland", (83, 76, 8418)), ("antarctica", (22, 21, 1605))]
)
def test_real_clean_tables_keep_every_row(real_data, name, counts):
    path = real_data / name / "measurements.csv"
    found = read(path, real_data / name / "cores.csv")
    assert (len(found.table), found.site_index().max() + 1, len(found.measurements)) == counts
    plain = pd.read_csv(path)
    order = list(plain.columns)
    ours, theirs = (f[order].sort_values(order).to_numpy() for f in (found.measurements, plain))
    assert (ours == theirs).all()


@pytest.mark.parametrize(
    ("name", "count", "first", "last", "mean"),
    [
        ("B31_Isotope_Age.txt", 1520, 0.89, 114.5, 760.3),
        ("stop2-asuma.csv", 84, 0.13, 8.185, 449.1),
        ("HUMB150 density.dat", 154, 0.99, 142.403, 776.2),
        ("Dye-2.txt", 100, 0.46, 119.635, 762.7),
    ],
)
def test_real_cores_as_found(real_data, name, count, first, last, mean):
    rows = read(cores={**PLACE, "file": str(real_data / "as-found" / name)}).measurements
    assert (len(rows), rows["depth_m"].min(), rows["depth_m"].max()) == (count, first, last)
    assert rows["density_kg_m3"].mean() == pytest.approx(mean, abs=0.05)


def test_real_step_form_and_lost_line_ends(real_data):
    rows = one_core(real_data / "as-found" / "dens_dye3.txt").measurements
    assert (len(rows), rows["bottom_m"].max()) == (194, 112.99)
    with pytest.raises(InputError, match="line ends are lost"):
        one_core(real_data / "as-found" / "greenland_dascores_density.txt")


def test_cores_and_a_long_check_show_briefly():
    rows, table = survey()
    names = [f"<b>{i}" for i in range(60)]
    rows = pd.concat([rows[20:24].assign(core=name) for name in names])
    cores = read(rows, table.iloc[[1] * 60].assign(core=names, year=2013))
    assert repr(cores) == "<Cores: 60 cores, 240 measurements: <b>0, <b>1, <b>2 and 57 more>"
    found = check(cores)
    assert len(repr(found)) < 300 and str(found).count("<b>") == 60
    for page in cores._repr_html_(), found._repr_html_():
        assert "&lt;b&gt;59" in page and "<b>" not in page and page.count("<tr") < 25
        assert "<td>2013</td>" in page and "<td>3.5</td>" in page


def test_the_built_in_climate_fills_cores_and_names_one_in_the_sea(tmp_path):
    rows, table = survey()
    table[["core", "lat", "lon"]].to_csv(path := tmp_path / "cores.csv", index=False)
    cores = check(rows, path, climate="builtin").cores
    # Dome C is at -54.5 °C, and gains 0.026 m w.e./yr.
    assert cores.table["temperature_c"].iloc[3] == pytest.approx(-54.5, abs=3)
    assert cores.table["smb_m_we"].iloc[3] == pytest.approx(0.026, abs=0.02)
    assert path in cores.files
    at_sea = table[["core", "lat", "lon"]].assign(lat=[-72, -80, -80, -80], lon=-40)
    with pytest.raises(InputError, match=r"core 'NA' \(row 1\), -72, -40, is .*sea"):
        read(rows, at_sea, climate="builtin")
