"""SUMup's documented layouts, filled with simulated cores."""

import runpy
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from reader_samples import (
    NAMES,
    REFERENCES,
    FlatClimate,
    assert_valid,
    notes,
    read,
    sumup_rows,
    survey,
    write_sumup_csv,
)

from snowstan.base.errors import InputError
from snowstan.readers.checking import check

ROWS, CORES = survey()
SCRIPT = str(Path(__file__).parents[2] / "scripts" / "sumup_campaigns.py")
CLIMATE = ["temperature_c", "smb_m_we"]


def assert_same_numbers(found):
    assert_valid(found)
    for ours, wanted in (found.table, CORES.iloc[:, 2:]), (found.measurements, ROWS.iloc[:, 1:]):
        np.testing.assert_allclose(ours[wanted.columns], wanted, rtol=0, atol=1e-9)


def assert_named(found):
    assert_same_numbers(found)
    assert found.table["core"].tolist() == NAMES
    assert found.table["campaign"].tolist() == ["Pits", "Traverse", "Traverse", "Dôme"]
    assert found.table["reference"].tolist() == [REFERENCES["reference"][i] for i in (0, 1, 1, 2)]
    assert found.table["date"].tolist() == ["2010-12-15"] * 4
    assert found.years().tolist() == [2010] * 4


def older(grams):
    rows = sumup_rows().fillna(-9999).assign(timestamp=20100000, SDOS_Flag=0)
    rows["density"] /= 1000 if grams else 1
    names = {"profile_key": "Profile", "reference_key": "Citation", "method_key": "Method"}
    names |= {"timestamp": "Date", "SDOS_Flag": "SDOS_Flag", **{name: name for name in CLIMATE}}
    return rows.rename(columns=lambda name: names.get(name, name.title()))


@pytest.mark.parametrize("year", [2023, 2024, 2025])
def test_csv_with_sidecars(tmp_path, year):
    # Other releases, and the SMB files, use the same keys for other things.
    for other in "SUMup_2022_density", f"SUMup_{year}_SMB":
        (tmp_path / f"{other}_references.tsv").write_text("key\treference\n5\tAnother\n")
    assert_named(read(write_sumup_csv(tmp_path, year=year)))


def test_without_sidecars_keys_are_names():
    found = read(sumup_rows())
    assert_same_numbers(found)
    assert found.table["core"].tolist() == ["11", "12", "13", "14"]
    assert found.table["reference"][0] == "SUMup reference 5" and "No *_names.tsv" in notes(found)


@pytest.mark.parametrize("grams", [False, True])
def test_2022_csv(tmp_path, grams):
    rows = older(grams).assign(Timestamp="2010-01-01")
    rows.to_csv(tmp_path / "sumup.csv", index=False)
    found = read(tmp_path / "sumup.csv")
    assert_same_numbers(found)
    assert ("g/cm³" in notes(found)) == grams
    assert found.years().tolist() == [2010] * 4

    rows.loc[rows["Profile"] == 12, ["Start_Depth", "Stop_Depth"]] = -9999
    second = read(rows).measurements[20:40]
    assert second["top_m"].isna().all() and second["depth_m"].tolist() == list(np.arange(20) + 0.5)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_2019_netcdf(tmp_path, kind):
    rows = older(grams=True).drop(columns=["Profile", "Method", "SDOS_Flag"])
    rows = pd.concat([rows, rows[:2].assign(Latitude=-9999)])
    with netCDF4.Dataset(tmp_path / "sumup.nc", "w", format=kind) as file:
        file.createDimension("n", len(rows))
        for name, column in rows.items():
            file.createVariable(name, "f8", "n")[:] = column.to_numpy()
        file["Density"].units = "kg/m3"
    found = read(tmp_path / "sumup.nc")
    assert_same_numbers(found)
    assert found.table["core"][0] == "5_2010_-79.5_-112.5"
    assert "2 rows: 81-82" in notes(found) and "though it is labelled kg/m³" in notes(found)


@pytest.mark.parametrize(("word", "as_bytes"), [("profile", True), ("name", False)])
def test_grouped_netcdf(tmp_path, word, as_bytes):
    rows = sumup_rows().rename(columns={"profile_key": f"{word}_key"})
    rows["timestamp"] = (pd.Timestamp("2010-12-15") - pd.Timestamp("1900-01-01")).days
    with netCDF4.Dataset(tmp_path / "sumup.nc", "w") as file:
        data, metadata = file.createGroup("DATA"), file.createGroup("METADATA")
        data.createDimension("measurement_id", len(rows))
        for name, column in rows.items():
            kind = "f4" if column.dtype.kind == "f" else "i4"
            variable = data.createVariable(name, kind, "measurement_id", fill_value=-9999)
            variable[:] = column.fillna(-9999).to_numpy()
        data["timestamp"].units = "days since 1900-01-01"
        metadata.createDimension("letter", 60)
        for key, texts in (
            (f"{word}_key", {"key": [11, 12, 13, 14], word: NAMES}),
            ("reference_key", REFERENCES),
        ):
            metadata.createDimension(key, len(texts["key"]))
            metadata.createVariable(key, "i4", key)[:] = texts["key"]
            for name in texts.keys() - {"key"}:
                if as_bytes:
                    letters = np.array([text.encode() for text in texts[name]], "S60").view("S1")
                    metadata.createVariable(name, "S1", (key, "letter"))[:] = letters.reshape(
                        -1, 60
                    )
                else:
                    metadata.createVariable(name, str, key)[:] = np.array(texts[name], object)
    assert_named(read(tmp_path / "sumup.nc"))


def test_faults_of_the_database_are_left_out_with_their_rows(tmp_path):
    rows = sumup_rows()
    rows.loc[0, "density"] = 5000
    rows.loc[1, ["start_depth", "stop_depth", "midpoint"]] = -0.2, -0.1, -0.15
    rows.loc[22, "stop_depth"] = 0
    found = read(write_sumup_csv(tmp_path, rows))
    assert_valid(found)
    left_out = [(r.core, r.rows) for r in found.remarks if r.kind == "left out"]
    assert left_out == [("NA", (2,)), ("NA", (3,))]
    assert len(found.measurements) == 78 and "only the midpoint was used" in notes(found)


def test_a_midpoint_of_the_wrong_sign_gives_way_to_a_sound_top_and_bottom():
    rows = sumup_rows()
    rows.loc[[0, 20], "midpoint"] *= -1
    found = read(rows)
    assert_same_numbers(found)
    assert "midpoint is negative" in notes(found) and "2 rows: 1, 21" in notes(found)


def test_profiles_are_told_apart(tmp_path):
    rows = sumup_rows()
    path = write_sumup_csv(tmp_path, rows.assign(profile_key=rows["profile_key"].replace(14, 13)))
    names = "key\tprofile\n11\tPit\n12\tPit\n13\tLine\n"
    (tmp_path / "SUMup_2024_density_profile_names.tsv").write_text(names)
    assert read(path).table["core"].tolist() == ["Pit (11)", "Pit (12)", "Line #1", "Line #2"]


def test_selection_and_sources_of_climate(tmp_path):
    path = write_sumup_csv(tmp_path, sumup_rows().drop(columns=CLIMATE))
    with pytest.raises(InputError, match=r"no column temperature_c.*--climate"):
        read(path)
    assert "A fit will also need temperature_c, smb_m_we" in check(path).warnings[0]
    found = read(path, climate=FlatClimate(), reference=[5, "seat"], min_depth=10)
    assert found.table["core"].tolist() == ["007", "=1+1"]
    found = read(path, CORES[["core", "campaign", *CLIMATE]][2:])
    assert found.table.iloc[:, :6].to_numpy().tolist() == CORES[2:].to_numpy().tolist()
    assert found.table["reference"][1] == REFERENCES["reference"][2]


def test_the_script_writes_the_campaigns_as_clean_tables(tmp_path, capsys):
    main = runpy.run_path(SCRIPT)["main"]
    path, out = str(write_sumup_csv(tmp_path)), tmp_path / "paper"
    assert main([path, "--out", str(out)]) == 0
    assert "SDM: 0 cores; try --keys" in capsys.readouterr().out
    table = read(out / "measurements.csv", out / "cores.csv").table
    assert table["core"].tolist() == NAMES[:3]
    assert table["campaign"].tolist() == ["EAP", "SEAT", "SEAT"]

    assert main([path, "--out", str(out)]) == 2
    assert "may hold your edits" in capsys.readouterr().err
    assert main([path, "--out", str(tmp_path / "more"), "--keys", "SDM=9"]) == 0
    found = read(tmp_path / "more" / "measurements.csv", tmp_path / "more" / "cores.csv")
    assert_same_numbers(found)
    assert found.table["campaign"][3] == "SDM"


def test_a_co_author_does_not_make_a_campaign():
    wanted = {
        "Mayewski, P. and Other, A.: Simulated cores": "US-ITASE",
        "P. A. Mayewski: Simulated cores": "US-ITASE",
        "Other, A., Mayewski, P. A.: A simulated island core": "",
        "Other and Mayewski (2018)": "",
        "Other, Albert B.: Simulated pits": "",
        "Other, A., Albert, M., Burgener, L., Lamorey, G.: Simulated pits": "",
        "Other, A.: Simulated US ITASE cores": "US-ITASE",
        "Satellite-Era Accumulation Traverse, simulated pits": "SEAT",
    }
    texts = list(wanted)
    table = pd.DataFrame({"reference": texts, "campaign": texts, "core": "a", "reference_key": "1"})
    assert runpy.run_path(SCRIPT)["campaigns_of"](table, {}).tolist() == list(wanted.values())
