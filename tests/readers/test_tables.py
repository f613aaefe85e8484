"""Re-saved forms of one table give the clean result, or a message that names the cause."""

import gzip
import re
import unicodedata
import zipfile

import openpyxl
import pandas as pd
import pytest
from reader_samples import assert_is_survey, notes, one_core, read, survey

from snowstan.base.errors import InputError
from snowstan.readers.formats import decoding, delimited

ROWS, CORES = survey()


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def header(change):
    def form(frame):
        first, rest = csv(frame).split("\n", 1)
        return f"{change(first)}\n{rest}"

    return form


def after_first_row(line):
    def form(frame):
        lines = csv(frame).split("\n")
        return "\n".join([*lines[:2], line.format(header=lines[0], row=lines[1]), *lines[2:]])

    return form


SPELLINGS = {
    "core": "Core ID",
    "top_m": "Depth top [m]",
    "bottom_m": "Bottom depth (m)",
    "density_kg_m3": "Density (kg m⁻³)",
    "campaign": "Expedition",
    "lat": "Latitude (°N)",
    "lon": "Long.",
    "temperature_c": "Mean annual temperature, °C",
    "smb_m_we": "Accumulation rate (m w.e. a-1)",
}
UNIT_ROWS = {
    ",".join(ROWS): "core,top,bottom,density\n,m,m,kg/m3",
    ",".join(CORES): "core,campaign,lat,lon,temp,smb\n-,-,°N,°E,°C,m w.e./yr",
}
UNITS_AGAIN = {",".join(ROWS): ",m,m,kg/m3", ",".join(CORES): ",,deg,deg,C,m/yr"}
FORMS = {
    "clean": csv,
    "bom": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16 tabs": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: csv(f).encode("utf-16-be"),
    "cp1252": lambda f: csv(f).encode("cp1252"),
    "decomposed accents": lambda f: unicodedata.normalize("NFD", csv(f)),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "crlf": lambda f: csv(f).replace("\n", "\r\n"),
    "cr": lambda f: csv(f).replace("\n", "\r"),
    "semicolons, decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "tabs, decimal commas": lambda f: csv(f, sep="\t", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "spaces": lambda f: "  " + csv(f, sep=" ").replace("\n", " \n  "),
    "space after commas": lambda f: csv(f).replace(",", ", "),
    "all quoted": lambda f: csv(f, quoting=1),
    "trailing commas": lambda f: csv(f).replace("\n", ",\n"),
    "minus signs": lambda f: csv(f).replace("-", "−"),
    "reversed columns": lambda f: csv(f[f.columns[::-1]]),
    "index column": lambda f: f.to_csv(),
    "capitals": header(str.upper),
    "spellings": lambda f: csv(f.rename(columns=SPELLINGS)),
    "row of units": header(UNIT_ROWS.get),
    "units said twice": header(lambda names: f"{names}\n{UNITS_AGAIN[names]}"),
    "dashes for units": header("{}\n,-,---,-".format),
    "titles": header('Depth and density of a core\nDensity, depth\n"Open quote\n\n{}'.format),
    "details above": header("Latitude,-79.5\nDensity,measured\nDepth,100\n{}".format),
    "group names": header("Sample,Values,,\n{}".format),
    "sep line": header("sep=,\n{}".format),
    "commented header": header("# Simulated\n# {}".format),
    "pangaea": lambda f: "/* DATA:\n" + "Depth\tDensity\tlat\n" * 1200 + "*/\n" + csv(f, sep="\t"),
    "blank rows": after_first_row("\n   \n,,,"),
    "comment": after_first_row('# a "remark, with, so, many, commas, in, it, here'),
    "row commented out": after_first_row("#{row}"),
    "header again": after_first_row("{header}"),
}


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", FORMS)
def test_a_resaved_form_gives_the_clean_result(tmp_path, form):
    rows = write(tmp_path / "m.csv", FORMS[form](ROWS))
    assert_is_survey(read(rows, write(tmp_path / "c.csv", FORMS[form](CORES))))


def test_clean_tables_are_read_unrounded_and_without_a_word(tmp_path, recwarn):
    from snowstan.readers import read_cores

    rows = ROWS.assign(density_kg_m3=ROWS["density_kg_m3"] + 1 / 3)
    cores = read_cores(write(tmp_path / "m.csv", csv(rows)), CORES)
    assert cores.measurements["density_kg_m3"].tolist() == pytest.approx(
        rows["density_kg_m3"].tolist(), rel=1e-14
    )
    assert cores.notes == () and not recwarn


PROFILE = "1.5,380\n2.5,410\n30.5,640\n"


@pytest.mark.parametrize(
    "text",
    [
        PROFILE,
        "380 1.5\n410 2.5\n640 30.5\n".replace("380", "380.0"),
        "Depth (m)  Density (kg/m3)\n1.5 380\n2.5 410\n30.5 640\n",
        "Mid depth   Snow density\n1.5 380\n2.5 410\n30.5 640\n",
        "% depth density\n% [cm] [g/cc]\n150 0.38\n250 0.41\n3050 0.64\n",
        "depth\t\tdensity\n1.5\t\t380\n2.5\t410\n30.5\t640\n",
        "Depth,,Density\ntop,bottom,kg/m3\n1,2,380\n2,3,410\n30,31,640\n",
        "1;2;0,38\n2;3;0,41\n30;31;0,64\n",
        "top_m,length_cm,rho\n1,100,380\n2,100,410\n30,100,640\n",
        "depth (m w.e.),depth (m),density error,density\n.5,1.5,9,380\n1,2.5,9,410\n9,30.5,9,640",
        "lat,lon\n-79.5,-112.1\n\ndepth,density\n" + PROFILE,
    ],
)
def test_layouts_of_a_single_profile(tmp_path, text):
    rows = one_core(write(tmp_path / "a.txt", text)).measurements
    assert rows["depth_m"].tolist() == [1.5, 2.5, 30.5]
    assert rows["density_kg_m3"].tolist() == [380, 410, 640]


HEAD = "depth_m,density_kg_m3\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no measurements"),
        ("Dear colleague,\nhere it is.\n", "no table was found"),
        (bytes(range(256)), "not text"),
        (HEAD + "1,3\0\0005\n", "damaged"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (b"\x89HDF cut short", "damaged"),
        (b"\x1f\x8b cut short", "cannot be read"),
        (f"Керн\n{HEAD}{PROFILE}".encode("cp1251"), "row 1: the encoding .*--encoding"),
        ("depth\tdensity" + "".join(f"{z}.5\t0.4{z}" for z in range(20)), "line ends are lost"),
        (HEAD + "1,5,380,2\n2,5,410,1\n", "row 2: .*decimal comma"),
        (HEAD + "1,380\n" * 1200 + "2,5,410,1,2\n", "row 1202: .*more cells"),
        (HEAD + '1,380\n"2,410\n3,420\n', "row 3: a quotation mark"),
        ('core,depth_m,rho\n"A,1,380\nA,2,390\n"A,3,400\n', "row 2: a quotation mark"),
        ("depth density ssa\n1 380 20\n2 19\n3 400 18\n", "row 3: a cell is missing"),
        ("Title\n\n" + HEAD + "1,380\n\n2,ca. 400\n", "row 6, column 'density_kg_m3': 'ca. 400'"),
        (HEAD + "1,380\nTotal,380\n", "row 3: this is a total"),
        ("inf\t380\n2\t390\n3\t400\n", "row 1, column 1: 'inf'"),
        ("depth_m,density\ncm,kg/m3\n1,380\n", "says 'cm', which does not settle"),
        (HEAD + "1,inf\n", "row 2.*not finite"),
        ("depth_cm\tdensity\n950\t500\n1,050\t510\n", "row 3.*thousands"),
        ("depth_cm;density\n950;500,5\n1.050;510,5\n", "row 3.*thousands"),
        ("depth,density,Density\n1,380,390\n", "could each be density_kg_m3.*--column"),
        ("depth_m,weight\n1,380\n", "no column density_kg_m3.*'weight'.*--column density="),
        ("top_m,density\n1,380\n", "needs bottom_m"),
        ("1,380,20\n2,390,19\n3,400,18\n", "no header.*--column"),
        ("0.2 0.30\n0.4 0.35\n0.6 0.38\n", "no header.*--column"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"bad.csv.*{message}"):
        one_core(write(tmp_path / "bad.csv", content))


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match=r"is a folder.*`file` column"):
        read(tmp_path)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.csv", HEAD)
    with pytest.raises(InputError, match="Unpack it"):
        read(tmp_path / "all.zip")


def test_a_named_encoding_serves_only_files_that_are_not_unicode(tmp_path):
    rows, cores = survey(["Восток", "b", "c", "d"])
    legacy = write(tmp_path / "c.csv", csv(cores).encode("cp1251"))
    found = read(write(tmp_path / "m.csv", csv(rows)), legacy, encoding="cp1251")
    assert found.table["core"][0] == "Восток"


def test_a_guessed_encoding_is_noted(tmp_path):
    found = read(ROWS, write(tmp_path / "c.csv", csv(CORES).encode("cp1252")))
    assert re.search("Windows-1252.*Dôme", notes(found))


def test_a_core_may_start_with_a_hash(tmp_path):
    rows, cores = survey(["#12", "%b", "c", "d"])
    found = read(write(tmp_path / "m.csv", csv(rows)), write(tmp_path / "c.csv", csv(cores)))
    assert found.table["core"].tolist() == ["#12", "%b", "c", "d"]
    assert len(found.measurements) == 80


def test_columns_by_name_or_number(tmp_path):
    text = (
        "Notes on it\nA z (m)\tA rho (g/cm3)\tB z (cm)\tB rho\n1\t.38\t150\t390\n2\t.4\t250\t420\n"
    )
    path = write(tmp_path / "two.txt", text)
    for columns in {"depth": "B z (cm)", "density": "b rho"}, {"depth_m": 3, "density": "4"}:
        rows = one_core(path, columns=columns).measurements
        assert rows[["depth_m", "density_kg_m3"]].to_numpy().tolist() == [[1.5, 390], [2.5, 420]]
    with pytest.raises(InputError, match="no column 'typo' to read as density"):
        read(ROWS, CORES, columns={"density": "typo"})
    with pytest.raises(InputError, match="role 'colour'"):
        read(ROWS, CORES, columns={"colour": "core"})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on depth and density"])
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        for row in [["Simulated"], [], list(frame), *frame.to_numpy().tolist()]:
            sheet.append([None, *row])
    book.save(path)
    return path


def test_a_workbook_gives_both_tables(tmp_path):
    path = workbook(tmp_path / "survey.xlsx", Sites=CORES, Data=ROWS)
    assert_is_survey(read(path))
    assert_is_survey(read(cores=path))
    assert_is_survey(read(path, path, sheet="data", cores_sheet=2))


def test_a_doubtful_sheet_must_be_named(tmp_path):
    path = workbook(tmp_path / "survey.xlsx", Raw=ROWS[:5], Final=ROWS)
    with pytest.raises(InputError, match=r"'Raw', 'Final'.*--sheet"):
        read(path, CORES)
    with pytest.raises(InputError, match="no sheet 'Last'"):
        read(path, CORES, sheet="Last")
    assert_is_survey(read(path, CORES, sheet="Final"))


def test_an_uncalculated_formula_is_not_a_blank(tmp_path):
    rows = pd.DataFrame({"depth_m": [1, 2], "density": [380, "=B4+20"]})
    with pytest.raises(InputError, match=r"\(sheet Data\), row 5.*'=B4\+20'"):
        one_core(workbook(tmp_path / "a.xlsx", Data=rows))


def test_an_old_workbook(tmp_path):
    xlwt = pytest.importorskip("xlwt", reason="xlwt writes the .xls file")
    book = xlwt.Workbook()
    for title, frame in ("rows", ROWS), ("cores", CORES):
        sheet = book.add_sheet(title)
        for i, row in enumerate([list(frame), *frame.to_numpy().tolist()]):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell)
    book.save(tmp_path / "old.xls")
    assert_is_survey(read(tmp_path / "old.xls"))


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(decoding.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit is 500,000,000 bytes"):
        read(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="limit is 1,000 columns"):
        read(write(tmp_path / "wide.csv", HEAD + "1,380" + "," * 2000 + "\n"))
    monkeypatch.setattr(delimited, "MOST_ROWS", 50)
    with pytest.raises(InputError, match="limit is 50 rows"):
        read(write(tmp_path / "long.csv", csv(ROWS)))
    monkeypatch.setattr(decoding, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="limit is 1,000 bytes"):
        read(write(tmp_path / "packed.gz", gzip.compress(b"1" * 10_000)))
