"""Simulated pits, field logs and workbooks, laid out as people keep them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reader_samples import PLACE, assert_is_survey, notes, one_core, read, survey

from snowstan.base.errors import InputError
from snowstan.readers.checking import check

ROWS, CORES = survey()
PIT = [[0.1, 150], [0.3, 220], [0.5, 290], [0.7, 330]]


@pytest.fixture
def pit(tmp_path):
    def read_text(text, **options):
        (tmp_path / "pit.csv").write_text(text.replace("|", "\n"), "utf-8")
        return one_core(tmp_path / "pit.csv", **options)

    return read_text


def profile(cores):
    return cores.measurements[["depth_m", "density_kg_m3"]].to_numpy().tolist()


FALLING = "80,60,150|60,40,220|40,20,290|20,0,330"
MIDDLES = "70,150|50,220|30,290|10,330"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"top,bottom,density|{FALLING}", {"heights": True}),
        (FALLING, {"heights": True}),
        (f"Top (cm above ground),Bottom (cm above ground),density|{FALLING}", {}),
        (f"height_top_cm,height_bottom_cm,density|{FALLING}", {}),
        (f"TopHeight,BottomHeight,rho|cm,cm,kg/m3|{FALLING}", {}),
        (f"# Heights above the ground|top_cm,bottom_cm,density|{FALLING}", {}),
        ("Height from,Height to,density|0,20,330|20,40,290|40,60,220|60,80,150", {}),
        ("top_cm,thickness,rho|80,20,150|60,20,220|40,20,290|20,20,330", {"heights": True}),
        (f"Height above ground (cm),density|{MIDDLES}", {"snow_height": 0.8}),
        (f"z_cm,density|{MIDDLES}", {"snow_height": 0.8}),
        ("Height (cm),rho,Snow depth (m)|70,150,.8|50,220,.8|30,290,.8|10,330,.8", {}),
        ("HS,Höhe [cm],Dichte|80,70,150|,50,220|,30,290|,10,330", {}),
        (f"H_top (cm),H_bottom (cm),rho|{FALLING}", {}),
        (f"Height (cm),,Density|top,bottom,kg/m3|{FALLING}", {}),
        ("Height above ground,,|from,to,rho|0,20,330|20,40,290|40,60,220|60,80,150", {}),
        (f"Depth from base (cm),density|{MIDDLES}", {"snow_height": 0.8}),
        (f"Height above sea ice (cm),density|{MIDDLES}", {"snow_height": 0.8}),
        ("Sensor height above ground: 2 m|z_m,rho|.1,150|.3,220|.5,290|.7,330", {}),
        ("Height (cm),Snow depth (cm),rho|cm,cm,-|70,80,150|50,80,220|30,80,290|10,80,330", {}),
        ("height_m,density|-.1,150|-.3,220|-.5,290|-.7,330", {}),
        ("Snow depth (m),height (cm),rho|.1,5,150|.3,5,220|.5,6,290|.7,5,330", {}),
    ],
)
def test_heights_become_depths(pit, text, options):
    found = pit(text, **options)
    assert profile(found) == PIT and "Density falls" not in notes(found)


def test_the_surface_may_be_above_the_highest_sample(pit):
    found = pit(f"top_cm,bottom_cm,density|{FALLING}", snow_height=1)
    assert found.measurements["top_m"].tolist() == [0.2, 0.4, 0.6, 0.8]
    with pytest.raises(InputError, match=r"row 2.*above the snow's surface"):
        pit(f"top_cm,bottom_cm,density|{FALLING}", snow_height=0.7)


def test_a_blank_in_the_highest_layer_does_not_lower_the_surface(pit):
    header = "top_cm,bottom_cm,density"
    assert profile(pit(f"{header}|{FALLING.replace('150', '-9999')}", heights=True)) == PIT[1:]
    with pytest.raises(InputError, match=r"row 2.*top of the highest layer.*--snow-height"):
        pit(f"{header}|{FALLING[2:]}", heights=True)
    assert profile(pit(f"{header}|{FALLING[2:]}", snow_height=0.8)) == PIT[1:]


def test_one_depth_on_every_row_is_warned_of(pit):
    assert "Depths repeat" in notes(pit("depth_m,rho|1,300|1,350|1,380"))


def test_a_pit_is_not_turned_over_in_silence(pit):
    swapped = {"top": "bottom_cm", "bottom": "top_cm"}
    found = pit("top_cm,bottom_cm,density|40,20,300|20,0,280", columns=swapped)
    assert "upside down" in notes(found) and "--heights" in notes(found)
    assert "--heights reads those" in notes(pit(f"depth_cm,density|{MIDDLES}"))


LEVEL = "70,250|50,260|30,250|10,260"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"# Heights above the ground|depth_cm,density|{LEVEL}", {}),
        (f"Sample height in the wall (cm),density|{LEVEL}", {"columns": {"depth": 1}}),
    ],
)
def test_one_sign_of_heights_is_warned_of(pit, text, options):
    assert "upside down if they are heights" in notes(pit(text, **options))


def test_the_cores_table_says_which_cores_are_heights(tmp_path):
    rows = {"core": list("AABB"), "z_m": [0.7, 0.1] * 2, "density": [200, 300] * 2}
    table = pd.DataFrame({"core": ["A", "B"], **PLACE, "heights": "Yes"})
    table["snow_height_m"] = ["0,8", "1"]
    assert profile(read(rows, table)) == [[0.1, 200], [0.7, 300], [0.3, 200], [0.9, 300]]
    assert profile(read(rows, table.assign(heights="no"), heights=True))[0] == [0.1, 300]
    assert "not yes or no" in notes(read(rows, table.assign(heights="x")))
    with pytest.raises(InputError, match="only some of its cores"):
        read(rows, table.assign(heights=["yes", ""]))
    with pytest.raises(InputError, match="'80 cm', is not a number"):
        read(rows, table.assign(snow_height_m="80 cm"))


@pytest.mark.parametrize(("units", "size", "half"), [("mm", 0.001, 200), ("ft", 0.3048, 9)])
def test_a_heading_gives_its_units_to_the_columns_under_it(pit, units, size, half):
    found = pit(
        f"Depth ({units}),,Sample,|top,bottom,Mass,Density|0,{half},8,400|{half},{2 * half},9,450"
    )
    np.testing.assert_allclose(found.measurements["bottom_m"], [half * size, 2 * half * size])


REPLICATES = "10,140,160,|30,210,230,220|50,,290,0|70,320,340,330"


@pytest.mark.parametrize(
    "header",
    [
        "depth_cm,Density A (kg/m3),Density B (kg/m3),Density C (kg/m3)",
        "depth_cm,rho1,rho2,rho3",
        "depth_cm,rho_c,rho_b,rho_a",
        "depth_cm,density_kg_m3_1,density_kg_m3_2,density_kg_m3_3",
        "depth_cm,rho_01,rho_02,rho_03",
        "depth_cm,DensityA,DensityB,DensityC",
        "depth_cm,Wet density rep 1,Wet density rep 2,Wet density rep 3",
        "Depth,Density (kg/m3),,|cm,A,B,C",
        ",Density,,|depth_cm,A,B,C",
        "depth,density 1,density 2,density 3|cm,kg/m3,kg/m3,kg/m3",
    ],
)
def test_replicates_are_averaged(pit, header):
    found = pit(f"{header}|{REPLICATES}")
    assert profile(found) == PIT and "replicate densities were averaged" in notes(found)


LOG = "1,900,0.1,150|2,1300,0.3,220|3,1700,0.5,290|4,2000,0.7,330"


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("Run,Mass,Depth (m),Calculated density", {}),
        ("Run,Density cutter mass (g),Depth (m),AvgDens. [kg m-3]", {}),
        ("Run,Mass,Depth (m),Density (calculated) [kg/m3]", {}),
        ("Run,Density uncertainty,Depth (m),gravimetric_density_kg_m3", {}),
        ("Drilling,Density,,|Run,Mass (g),Depth (m),Final density", {}),
        ("Core,Density,,|Run,Recovered,Depth (m),Final density", {}),
        ("Core,Density,,|Run,Mass (g),Depth (m),Weighed", {}),
        ("Simulated log||Core,,Depth,Density|Run,Mass (g),Depth,Density|,,m,kg/m3", {}),
        ("Core,Density,,|a,b,c,d", {"columns": {"depth": 3, "density": 4}}),
    ],
)
def test_longer_names_and_group_headings(pit, header, options):
    assert profile(pit(f"{header}|{LOG}", **options)) == PIT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depth_m,Modelled density|1,380", "no column density"),
        ("depth_m,Density (1 sigma) error|1,60", "no column density"),
        ("depth_m,Normalized density|1,0.55", "no column density"),
        ("depth_m,summed_density_kg_m2|1,380", "no column density"),
        ("depth_m,Density (% of ice)|1,55", "says '%'.*convert it"),
        ("depth_m,Density core 1,Density core 2|1,380,390", "could each be.*--column"),
        ("depth_m,Pit A density,Pit B density|1,380,390", "could each be.*--column"),
        ("depth_m,Density wobble|1,12", "no column density"),
        ("depth_m,Raw density,Final density|1,380,390", "could each be.*--column"),
        ("depth_m,depth_2,density_1,density_2|1,5,380,450", "could each be.*--column"),
        ("depth_m,rho_a,rho_b|1,380,390|2,40,400", "row 3 has the densities 40, 400"),
        ("depth_m,rho_a,rho_b|1,380,390|2,400,ice", "row 3, column 'rho_b': 'ice'"),
        ("depth_m,Raw density|1,380|2,ca. 400", "row 3, column 'Raw density'"),
    ],
)
def test_what_is_not_one_density_is_refused(pit, text, message):
    with pytest.raises(InputError, match=message):
        pit(text)


def test_a_usual_name_comes_before_all_others(pit):
    found = pit("depth_m,rho_a,rho_b,Raw density,Mean density|1,300,310,320,330")
    assert profile(found) == [[1, 330]]


def test_an_icy_core_under_a_header_of_metres_is_refused():
    depth = np.arange(1, 31) * 40
    icy = {"depth_m": depth, "density": np.where(depth > 700, 880, 400)}
    with pytest.raises(
        InputError, match=r"says m, but.*400 kg/m³ at a depth of 680.*cm would give depths to 12 m"
    ):
        one_core(icy)
    assert "values do not fit" in notes(one_core(icy, depth_units="m"))


def workbook(path, **others):
    book = openpyxl.Workbook()
    book.remove(book.active)
    names = dict(zip(CORES["core"], ("NA", "007", "third", "DÔME C"), strict=True))
    for core, rows in ROWS.groupby("core", sort=False):
        sheet = book.create_sheet(names[core])
        table = rows.drop(columns="core")
        for row in [["Site", "Lat", -79.5, "Lon", 10], [], list(table), *table.to_numpy().tolist()]:
            sheet.append(row)
    for title, frame in others.items():
        sheet = book.create_sheet(title)
        for row in [list(frame), *frame.to_numpy().tolist()]:
            sheet.append(row)
    book.save(path)
    return path


NAMED = CORES.replace("=1+1", "third")


def test_a_sheet_for_each_core(tmp_path):
    alone, whole = workbook(tmp_path / "a.xlsx"), workbook(tmp_path / "b.xlsx", Sites=NAMED)
    for found in read(alone, NAMED), read(whole), read(cores=whole, cores_sheet="Sites"):
        for table in found.table, found.measurements:
            table["core"] = table["core"].replace("third", "=1+1")
        assert_is_survey(found)
        assert "file" not in found.table
    assert "named as no core of the cores table were left out: '007'" in notes(
        read(alone, NAMED.drop(index=1))
    )
    one = read(whole, sheet="007")
    assert one.table[list(PLACE)].to_numpy().tolist() == CORES[list(PLACE)][1:2].to_numpy().tolist()


@pytest.mark.parametrize(
    "others",
    [{}, {"Sites": NAMED.assign(lat=99)}, {"Sites": NAMED, "Old": NAMED}, {"Sites": NAMED[2:]}],
)
def test_a_sheet_that_was_not_asked_for_never_stops_the_reading(tmp_path, others):
    path = workbook(tmp_path / "a.xlsx", **others)
    found = check(path, sheet="007")
    assert found.cores.measurements["density_kg_m3"].tolist() == list(ROWS["density_kg_m3"][20:40])
    assert ("No other sheet was taken" in " ".join(found.warnings)) == bool(others)
    with pytest.raises(InputError, match="where the cores are" + ".*No other sheet" * bool(others)):
        read(path, sheet="007")


def test_a_sheet_never_takes_another_sheets_position(tmp_path):
    with pytest.raises(InputError, match="only core 'NA', of another sheet"):
        read(workbook(tmp_path / "a.xlsx"), NAMED[:1], sheet="007")


def test_a_sheet_whose_density_has_a_longer_name_is_not_lost(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for title, name in ("A", "Density"), ("B", "Weighed density"):
            rows = pd.DataFrame(PIT, columns=["depth_m", name])
            rows.to_excel(book, sheet_name=title, index=False)
    assert "others may hold densities" in " ".join(check(tmp_path / "a.xlsx").warnings)
    both = pd.DataFrame({"core": ["A", "B"], **PLACE})
    assert profile(read(tmp_path / "a.xlsx", both)) == PIT * 2
