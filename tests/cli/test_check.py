import argparse
import json

import pytest
from reader_samples import NAMES, assert_is_survey, read, survey

from snowstan.cli import main
from snowstan.cli.input_options import add_input_options, add_site_options, cores_from, site_options
from snowstan.readers import read_sites
from snowstan.readers.checking import check
from snowstan.readers.cores import Cores

ROWS, CORES = survey()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("m.csv", index=False)
    CORES.to_csv("c.csv", index=False)


def test_json(capsys):
    CORES.assign(lat=[-90, -90, -80, -80], lon=[0, 9, 180, -180]).to_csv("c.csv", index=False)
    assert main(["check", "m.csv", "--cores", "c.csv", "--json"]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert (found["cores"], found["sites"], found["measurements"], err) == (4, 2, 80, "")
    assert [core["core"] for core in found["by_core"]] == NAMES
    assert found["by_core"][1] == {
        "core": "007",
        "n": 20,
        "depth_min_m": 0.5,
        "depth_max_m": 19.5,
        "density_mean_kg_m3": pytest.approx(ROWS["density_kg_m3"][20:40].mean()),
    }


def test_the_report_shows_every_row_left_out_under_its_core(capsys):
    rows = ROWS.rename(columns={"density_kg_m3": "rho"})
    rows.loc[21:35:2, "rho"] = None
    rows.assign(rho=rows["rho"] / 1000).to_csv("m.csv", index=False)
    assert main(["check", "m.csv", "--cores", "c.csv"]) == 0
    out, err = capsys.readouterr()
    lines = out.splitlines()
    assert lines[0] == "4 cores, 4 sites, 72 measurements, 2 campaigns"
    assert lines[4].startswith("007")
    assert lines[5].endswith("left out (m.csv, 8 rows: 23, 25, 27, 29, 31, 33, 35, 37)")
    assert "assumed: Density was taken to be in g/cm³" in out
    assert err.count("warning: Rows without a density") == 1


def test_bare_measurements_can_be_checked_and_plotted(capsys, tmp_path):
    assert main(["check", "m.csv", "--plot", "p.png"]) == 0
    assert "A fit will also need lat, lon" in capsys.readouterr().err
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name a table"),
        (["absent.csv"], "does not exist"),
        (["m.csv", "--cores", "m.csv"], "no column lat"),
        (["m.csv", "--plot", "p.doc"], "must end in"),
        (["m.csv", "--column", "rho"], "ROLE=NAME"),
        (["m.csv", "--resolution", "-1"], "above 0"),
    ],
)
def test_bad_usage_gets_one_message(capsys, arguments, message):
    assert main(["check", *arguments]) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and message in err


def test_names_cannot_drive_the_terminal():
    report = str(check(*survey(["\x1b[31mred", "b", "c", "d"])))
    assert "\x1b" not in report and r"\x1b[31mred" in report


def test_cores_from_a_saved_fit_are_checked_afresh():
    cores = read(ROWS, CORES.assign(temperature_c=-10))
    assert "warm enough to melt" in check(Cores(cores.table, cores.measurements)).warnings[0]


def test_options_reach_the_readers_and_assumptions_reach_the_user(capsys):
    ROWS.rename(columns={"density_kg_m3": "weighed"}).to_csv("m.csv", index=False)
    CORES.rename(columns={"smb_m_we": "smb"}).to_csv("c.csv", index=False)
    parser = argparse.ArgumentParser()
    add_input_options(parser)
    arguments = ["m.csv", "--cores", "c.csv", "--column", "density=weighed", "--smb-units", "m we"]
    assert_is_survey(cores_from(parser.parse_args([*arguments, "--region=-90,-70,-180,180"])))
    assert capsys.readouterr().err.startswith("note: Density was taken to be in kg/m³")

    parser = argparse.ArgumentParser()
    add_site_options(parser)
    args = parser.parse_args(["--at", "c.csv", "--smb-units", "m ice"])
    sites = read_sites(args.at, **site_options(args))
    assert sites["smb_m_we"][0] == pytest.approx(0.21 * 0.917)
    assert "ice equivalent" in " ".join(sites.attrs["notes"])
