"""Each message that advises an option is followed on the command line, to the right reading."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Transformer

from snowstan.cli import main
from snowstan.climate import reduction

# One simulated pit at one site, in files that each leave a doubt. A bar ends a line.
PIT = {"core": "A", "n": 4, "depth_min_m": 0.1, "depth_max_m": 0.7, "density_mean_kg_m3": 250}
SITE = [-78, 112, -45, 0.125]
X, Y = Transformer.from_crs(4326, 3031, always_xy=True).transform(112, -78)
ROWS = ".1,150|.3,220|.5,290|.7,340"
FALLING = "80,60,150|60,40,220|40,20,290|20,0,340"
MIDDLES = "70,150|50,220|30,290|10,340"
FULL = "core,lat,lon,temperature_c,smb_m_we"
A = "A,-78,112,-45,.125"


def rows_of(*cores):
    return "core,depth_m,rho|" + "|".join(f"{c},{row}" for c in cores for row in ROWS.split("|"))


def beside(header, cell):
    return f"{header}|" + "|".join(f"{row},{cell}" for row in ROWS.split("|"))


def grid(axes=None, **variables):
    axes = axes or {"lat": [-79.0, -77.0], "lon": [110.0, 114.0]}
    shape = xr.Dataset(coords=axes).sizes
    fields = {
        name: (list(shape), np.full(list(shape.values()), value), {"units": units})
        for name, (value, units) in variables.items()
    }
    return xr.Dataset(fields, axes)


T10, SMB = {"t10m": (-45.0, "degC")}, {"smb": (0.125, "m w.e./yr")}
PLANE = {
    "y": ("y", [Y - 1e4, Y + 1e4], {"units": "m"}),
    "x": ("x", [X - 1e4, X + 1e4], {"units": "m"}),
}
YEARS = grid(**T10, **SMB).expand_dims(year=np.arange(2001, 2009))
SOUND = {
    "A.csv": f"depth_m,rho|{ROWS}",
    "c.csv": f"{FULL}|{A}",
    "p.csv": "core,lat,lon|A,-78,112",
    "g.nc": grid(**T10, **SMB),
}


def write(files):
    for name, content in files.items():
        if isinstance(content, xr.Dataset):
            content.to_netcdf(name)
        elif isinstance(content, dict):
            with pd.ExcelWriter(name) as book:
                for title, text in content.items():
                    table = pd.read_csv(io.StringIO(text.replace("|", "\n")))
                    table.to_excel(book, sheet_name=title, index=False)
        else:
            encoded = content if isinstance(content, bytes) else content.encode()
            Path(name).write_bytes(encoded.replace(b"|", b"\n"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(SOUND)


@pytest.fixture
def run(capsys):
    def with_output(command):
        status = main(shlex.split(command))
        return status, *capsys.readouterr()

    return with_output


def assert_is_the_pit(run, command):
    status, out, err = run(f"check {command} --json")
    assert status == 0, err
    assert json.loads(out)["by_core"] == [pytest.approx(PIT)]
    line = next(line for line in run(f"check {command}")[1].splitlines() if line.startswith("A "))
    assert list(map(float, line.split()[2:6])) == SITE


def said(run, command):
    _, out, err = run(command)
    return " ".join((out + err).split())


BOTH = "A.csv --cores c.csv"
# The files, the command, and the options that follow its advice.
CORES = {
    "depth units": ({"A.csv": "depth_m,rho|10,150|30,220|50,290|70,340"}, BOTH, "--depth-units cm"),
    "unclear depth": ({"A.csv": f"depth (uncorr.),rho|{ROWS}"}, BOTH, "--depth-units m"),
    "density units": ({"A.csv": f"depth_m,rho_g_cm3|{ROWS}"}, BOTH, "--density-units kg/m3"),
    "temperature units": (
        {"c.csv": f"{FULL}|A,-78,112,228.15,.125"},
        BOTH,
        "--temperature-units K",
    ),
    "smb units": (
        {"c.csv": "core,lat,lon,temp,acc|A,-78,112,-45,12.5"},
        BOTH,
        "--smb-units 'cm w.e.'",
    ),
    "no density": ({"A.csv": f"depth_m,d|{ROWS}"}, BOTH, "--column density=d"),
    "no depth": ({"A.csv": f"level,rho|{ROWS}"}, BOTH, "--column depth=1"),
    "two densities": ({"A.csv": beside("depth_m,rho,dens", 400)}, BOTH, "--column density=rho"),
    "replicates": ({"A.csv": beside("depth_m,rho1,rho2", 400)}, BOTH, "--column density=rho1"),
    "replicates apart": ({"A.csv": beside("depth_m,rho1,rho2", 12)}, BOTH, "--column density=2"),
    "no header": ({"A.csv": beside("", "7,7")}, BOTH, "--column density=2 --column depth=1"),
    "a top alone": ({"A.csv": f"top_m,rho|{ROWS}"}, BOTH, "--column depth=top_m"),
    "depth outside": (
        {"A.csv": beside("depth_m,rho,top_m,bottom_m", "5,6")},
        BOTH,
        "--column depth=1",
    ),
    "no core": ({"c.csv": f"{FULL.replace('core', 'tag')}|{A}"}, BOTH, "--column core=tag"),
    "no lat": ({"c.csv": f"{FULL.replace('lat', 'phi')}|{A}"}, BOTH, "--column lat=2"),
    "no smb": ({"c.csv": f"{FULL[:-8]}b_m_we|{A}"}, BOTH, "--column smb=b_m_we"),
    "unused smb": (
        {"c.csv": f"{FULL[:-8]}b_m_we|{A}", "g.nc": grid(smb=(0.3, "m w.e./yr"))},
        f"{BOTH} --climate g.nc",
        "--column smb=b_m_we",
    ),
    "falling tops": ({"A.csv": f"top_cm,bottom_cm,rho|{FALLING}"}, BOTH, "--heights"),
    "falling density": (
        {"A.csv": "top_cm,bottom_cm,rho|0,20,340|20,40,290|40,60,220|60,80,150"},
        BOTH,
        "--heights",
    ),
    "counted from the ground": (
        {"A.csv": "Zero is at the ground|from,to,rho|0,20,340|20,40,290|40,60,220|60,80,150"},
        BOTH,
        "--heights",
    ),
    "layers": (
        {"A.csv": "top_cm,thickness,rho|80,20,150|60,10,220|50,30,290|20,20,340"},
        BOTH,
        "--heights",
    ),
    "no surface": ({"A.csv": f"height_cm,rho|{MIDDLES}"}, BOTH, "--snow-height 0.8"),
    "encoding": ({"A.csv": f"Шурф|depth_m,rho|{ROWS}".encode("cp1251")}, BOTH, "--encoding cp1251"),
    "sheet": (
        {"A.xlsx": {"1st": SOUND["A.csv"], "2nd": "depth_m,rho|1,400"}},
        "A.xlsx --cores c.csv",
        "--sheet 1st",
    ),
    "a sheet for each core": (
        {"m.xlsx": {"Old": "depth_m,rho|1,400", "A": SOUND["A.csv"]}},
        "m.xlsx",
        "--cores c.csv",
    ),
    "cores sheet": (
        {"m.xlsx": {"m": rows_of("A"), "Old": f"{FULL}|A,-80,0,-50,.1", "New": SOUND["c.csv"]}},
        "m.xlsx",
        "--cores-sheet New",
    ),
    "no place": ({}, "A.csv", "--cores c.csv"),
    "no climate": ({}, "A.csv --cores p.csv", "--climate g.nc"),
    "a blank": ({"c.csv": f"{FULL}|A,-78,112,,.125"}, BOTH, "--climate g.nc"),
    "half a climate": (
        {"t.nc": grid(**T10), "s.nc": grid(**SMB)},
        "A.csv --cores p.csv --climate t.nc",
        "--climate s.nc",
    ),
    "x and y": ({"c.csv": f"core,x,y,temp,smb|A,{X},{Y},-45,.125"}, BOTH, "--crs EPSG:3031"),
    "two projections": (
        {"c.csv": f"EPSG:3031 or EPSG:3976|core,x,y,temp,smb|A,{X},{Y},-45,.125"},
        BOTH,
        "--crs EPSG:3031",
    ),
    "unknown core": ({"A.csv": rows_of("A", "B")}, BOTH, "--exclude B"),
    "incomplete core": (
        {"A.csv": rows_of("A", "B"), "c.csv": f"{FULL}|{A}|B,-80,0,-50,0"},
        BOTH,
        "--skip-incomplete",
    ),
    "astray core": (
        {"A.csv": rows_of("A", "B"), "c.csv": f"{FULL}|{A}|B,78,112,,"},
        f"{BOTH} --climate g.nc",
        "--skip-incomplete",
    ),
    "melt": (
        {"A.csv": rows_of("A", "B"), "c.csv": f"{FULL}|{A}|B,-70,0,-9,1"},
        BOTH,
        "--max-temperature -20",
    ),
    "both poles": (
        {"A.csv": rows_of("A", "B"), "c.csv": f"{FULL}|{A}|B,72,-38,-30,.2"},
        BOTH,
        "--region antarctica",
    ),
}
GRID = "A.csv --cores p.csv --climate g.nc"
CORES |= {
    "grid without units": (
        {"g.nc": grid(**T10, smb=(125, ""))},
        GRID,
        "--climate-smb-units 'mm w.e./yr'",
    ),
    "bare metres": (
        {"g.nc": grid(**T10, smb=(0.125, "m/yr"))},
        GRID,
        "--climate-smb-units 'm w.e./yr'",
    ),
    "grid in kelvin": (
        {"g.nc": grid(**SMB, t10m=(228.15, "C"))},
        GRID,
        "--climate-temperature-units K",
    ),
    "two temperatures": (
        {"g.nc": grid(**T10, **SMB, temp=(-9, "C"))},
        GRID,
        "--climate-temperature-variable t10m",
    ),
    "two files": (
        {"h.nc": grid(t10m=(-9, "C"))},
        f"{GRID} --climate h.nc",
        "--climate-temperature-variable g.nc:t10m",
    ),
    "unknown name": ({"g.nc": grid(**T10, b=SMB["smb"])}, GRID, "--climate-smb-variable b"),
    "unknown file": (
        {"g.nc": grid(**T10), "h.nc": grid(b=SMB["smb"])},
        f"{GRID} --climate h.nc",
        "--climate-smb-variable b",
    ),
    "units of nothing": (
        {"g.nc": grid(**T10, b=(125, ""))},
        f"{GRID} --climate-smb-units mm/yr",
        "--climate-smb-variable b",
    ),
    "grid in x and y": ({"g.nc": grid(PLANE, **T10, **SMB)}, GRID, "--climate-crs EPSG:3031"),
    "points in x and y": (
        {"g.csv": f"x,y,temp,smb_m_we|{X},{Y},-45,.125"},
        GRID.replace(".nc", ".csv"),
        "--climate-crs EPSG:3031",
    ),
    "points without units": (
        {"g.csv": "lat,lon,temp,smb|-78,112,-45,125"},
        GRID.replace(".nc", ".csv"),
        "--climate-smb-units 'mm w.e./yr'",
    ),
    "an empty step": (
        {"g.nc": YEARS.where(YEARS["year"] > 2001)},
        GRID,
        "--climate-period 2002-2008",
    ),
    "years beyond the file": (
        {"g.nc": YEARS},
        f"{GRID} --climate-period 1990-2005",
        "--climate-period 2001-2005",
    ),
}


@pytest.mark.parametrize("case", CORES)
def test_an_option_that_is_advised_gives_the_pit(run, case):
    files, command, options = CORES[case]
    write(files)
    option, *value = options.split()
    role = f" {value[0].partition('=')[0]}=NAME" if option == "--column" else ""
    assert option + role in said(run, f"check {command}")
    assert_is_the_pit(run, f"{command} {options}")


def test_fewer_years_fit_under_the_limit(run, monkeypatch):
    monkeypatch.setattr(reduction, "MOST_VALUES", 25)
    write({"g.nc": YEARS})
    assert "fewer years with --climate-period" in said(run, f"check {GRID}")
    assert_is_the_pit(run, f"{GRID} --climate-period 2001-2005")


# A core's own file, the words of the advice, and the columns of the cores table that follow it.
OWN_FILES = [
    ("depth_m,rho|10,150|30,220|50,290|70,340", "depth_units in", {"depth_units": "cm"}),
    (f"depth_m,rho_g_cm3|{ROWS}", "density_units in", {"density_units": "kg/m3"}),
    (f"depth_m,d|{ROWS}", "density_column in", {"density_column": "d"}),
    (beside("depth_m,rho1,rho2", 400), "density_column in", {"density_column": "rho1"}),
    (f"top_m,rho|{ROWS}", "depth_column in", {"depth_column": "1"}),
    (f"top_cm,bottom_cm,rho|{FALLING}", "yes in a `heights` column", {"heights": "yes"}),
    (f"height_cm,rho|{MIDDLES}", "`snow_height_m` column", {"snow_height_m": "0.8"}),
    ({"1st": SOUND["A.csv"], "2nd": "depth_m,rho|1,400"}, "`sheet` column", {"sheet": "1st"}),
]


@pytest.mark.parametrize(("content", "advice", "columns"), OWN_FILES)
def test_a_column_that_is_advised_gives_the_pit(run, content, advice, columns):
    name = "own.xlsx" if isinstance(content, dict) else "own.csv"
    write({name: content, "c.csv": f"{FULL},file|{A},{name}"})
    assert advice in said(run, "check --cores c.csv")
    write({"c.csv": f"{FULL},file,{','.join(columns)}|{A},{name},{','.join(columns.values())}"})
    assert_is_the_pit(run, "--cores c.csv")


# A file, the words of the advice, and the file as it is once that has been followed.
EDITS = [
    ("A.csv", "depth_m,rho|10,150|30,220|50,290|70,340", "depth_cm", ("depth_m", "depth_cm")),
    (
        "A.csv",
        "top_m,bottom_m,rho|.2,0,150|.4,.2,220|.6,.4,290|.8,.6,340",
        "swap the two headers",
        ("top_m,bottom_m", "bottom_m,top_m"),
    ),
    ("A.csv", f"Zero is at the ground|z_m,rho|{ROWS}", "put that word in", ("z_m", "depth_m")),
    ("c.csv", f"{FULL}|A,-78,112,228.15,.125", "temperature_k", ("temperature_c", "temperature_k")),
    ("c.csv", f"{FULL}|A,-78,112,-45,125", "smb_mm_we", ("smb_m_we", "smb_mm_we")),
    (
        "c.csv",
        f"EPSG:3031|core,x,y,temp,smb|A,{X / 1000},{Y / 1000},-45,.125",
        "x_km and y_km",
        ("x,y", "x_km,y_km"),
    ),
    ("c.csv", f"EPSG:3031|{FULL}|A,{Y},{X},-45,.125", "x_m and y_m", ("lat,lon", "y_m,x_m")),
]


@pytest.mark.parametrize(("name", "text", "advice", "edit"), EDITS)
def test_a_name_that_is_advised_gives_the_pit(run, name, text, advice, edit):
    write({name: text})
    assert advice in said(run, f"check {BOTH}")
    write({name: text.replace(*edit)})
    assert_is_the_pit(run, BOTH)


def test_a_folder_is_read_as_advised(run):
    assert "`file` column" in said(run, "check .")
    assert "`file` column" in said(run, "check --cores c.csv")
    write({"c.csv": f"{FULL},file|{A},A.csv"})
    assert_is_the_pit(run, "--cores c.csv")


def test_a_grid_given_as_a_table_goes_with_climate(run):
    for command in "check g.nc", "check A.csv --cores g.nc":
        assert "A grid goes with --climate" in said(run, command)
    assert_is_the_pit(run, GRID)


def test_a_stray_depth_that_is_right_is_read_as_advised(run):
    write({"A.csv": "depth,rho|1,350|2,380|3,400|4,420|90,490"})
    assert "If the row is right: Give its units" in said(run, f"check {BOTH}")
    (core,) = json.loads(run(f"check {BOTH} --depth-units m --json")[1])["by_core"]
    assert (core["depth_min_m"], core["depth_max_m"]) == (1, 90)


def test_advice_on_doubtful_profiles(run):
    def count(options=""):
        return json.loads(run(f"check {BOTH} --json {options}")[1])["measurements"]

    write({"A.csv": "depth_m,rho|0,300|1,300|1,350|2,350|2,400|3,400"})
    assert "--keep-runs" in said(run, f"check {BOTH}") and (count(), count("--keep-runs")) == (3, 6)
    pairs = "|".join(f"{i / 10 + 0.05},{300 + 7 * (i // 2)}" for i in range(20))
    write({"A.csv": f"depth_m,rho|{pairs}"})
    assert "--resolution" in said(run, f"check {BOTH}") and count("--resolution 0.2") == 10
    twins = "|".join(f"{core},{z},{350 + 17 * z % 23}" for core in "AB" for z in range(1, 7))
    write({"A.csv": f"core,depth_m,rho|{twins}", "c.csv": f"{FULL}|{A}|B{A[1:]}"})
    assert "--exclude" in said(run, f"check {BOTH}") and count("--exclude B") == 6


def feature(x, y):
    geometry = {"type": "Point", "coordinates": [x, y]}
    properties = {"name": "A", "temperature_c": -45, "smb_m_we": 0.125}
    return json.dumps({"type": "Feature", "geometry": geometry, "properties": properties})


SITES = {
    "x and y": (f"site,x_m,y_m,temp,smb|A,{X},{Y},-45,.125", "--crs EPSG:3031"),
    "no projection": (feature(X, Y), "--crs EPSG:3031"),
    "no lat": (f"{FULL.replace('lat', 'phi')}|{A}", "--column lat=phi"),
    "two names": (f"label,id,{FULL[5:]}|B,{A}", "--column core=id"),
    "unused temperature": (f"{FULL.replace('temperature_c', 'tt')}|{A}", "--column temperature=tt"),
    "smb units": ("site,lat,lon,temp,acc|A,-78,112,-45,12.5", "--smb-units 'cm w.e.'"),
    "bad position": (f"{FULL}|{A}|B,78,112,,", "--skip-incomplete"),
    "sheet": ({"Old": f"{FULL}|B,-80,0,-50,.1", "New": SOUND["c.csv"]}, "--sheet New"),
}


@pytest.mark.parametrize("case", SITES)
def test_an_option_that_is_advised_gives_the_site(run, small_fit_path, case):
    content, options = SITES[case]
    name = "s.xlsx" if isinstance(content, dict) else "s.txt"
    write({name: content, "g.nc": grid(t10m=(-30, "C"), smb=(0.3, "m w.e./yr"))})
    command = (
        f"predict {shlex.quote(str(small_fit_path))} --depths 5 --draws 20 --climate g.nc --at"
    )
    assert options.split()[0] in said(run, f"{command} {name}")
    status, out, err = run(f"{command} {name} {options}")
    assert status == 0, err
    found, sound = (pd.read_csv(io.StringIO(text)) for text in (out, run(f"{command} c.csv")[1]))
    pd.testing.assert_frame_equal(found, sound)
