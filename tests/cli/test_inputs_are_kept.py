"""No command writes over a file that it was given. A new command or option must be listed here."""

import argparse
import importlib
import json
import re
import shutil
from pathlib import Path

import pytest

import snowstan
from snowstan.cli import COMMANDS, main
from snowstan.exporting import manifest
from snowstan.toolchain import compile as compiling

CORES = "measurements.csv --cores cores.csv --climate climate.csv"
FIT = "fit.nc --climate climate.csv"
TABLE, PICTURE, FOLDER = ".csv", ".png", ""
# Each command's outputs, with a suffix that they take, and ways to run it. Every word that names
# one of the files below is an input, and after a semicolon come the files that those lead to.
USES = {
    "setup": ({}, []),
    "summary": ({}, ["fit.nc"]),
    "demo": ({"--out": FOLDER}, []),
    "simulate": ({"--out": FOLDER}, []),
    "check": ({"--plot": PICTURE}, [CORES]),
    "fit": ({"--out": ".nc"}, [f"{CORES} --model mine.stan", "--cores listed.csv; one_core.csv"]),
    "predict": ({"--out": TABLE, "--derived": TABLE, "--plot": PICTURE}, [f"{FIT} --at sites.csv"]),
    "radar": ({"--out": TABLE, "--plot": PICTURE}, [f"{FIT} --picks sites.csv"]),
    "plot": ({"--out": PICTURE}, ["fit.nc"]),
    "map": ({"--out": ".nc", "--figure": PICTURE}, [f"{FIT} --region area.geojson --out new.nc"]),
    "drill": (
        {"--out": TABLE, "--waypoints": ".kml", "--figure": PICTURE},
        [
            f"{FIT} --n 1 --at sites.csv --candidates cores.csv --within area.geojson",
            f"{FIT} --plan sites.csv --region area.geojson",
        ],
    ),
    "report": ({"--out": ".html"}, [f"{FIT} --map map.nc --with other.nc"]),
    "temperature": ({"--out": TABLE}, ["cores.csv --at sites.csv"]),
    "compare": ({"--out": FOLDER}, [CORES]),
    "crossval": ({"--out": FOLDER}, [CORES]),
    "export": ({"--out": FOLDER}, [f"{CORES} --model mine.stan"]),
    "collect": (
        {"--out": ".nc"},
        [
            f"{CORES} --model mine.stan --csv draws/chain.csv; data.json",
            f"{CORES} --csv draws --data export.json; draws/chain.csv",
            "--export .; export.json data.json model.stan draws/chain.csv",
        ],
    ),
}
NAMES_A_FILE = re.compile(r"F|FILE|DIR|FIT|SITES|POINTS|PICKS|\w+\.\w+")


@pytest.fixture(scope="module")
def files(small_fit, small_fit_path, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    survey = snowstan.simulate(5, sites=6, measurements=150)
    survey.save(folder)
    table, rows = survey.cores.table, survey.cores.measurements
    for name in ("sites.csv", "climate.csv"):
        table[["lat", "lon", "temperature_c", "smb_m_we"]].to_csv(folder / name, index=False)
    table[:1].assign(file="one_core.csv").to_csv(folder / "listed.csv", index=False)
    own = rows.loc[rows["core"] == table["core"][0], ["depth_m", "density_kg_m3"]]
    own.to_csv(folder / "one_core.csv", index=False)
    for name in ("fit.nc", "other.nc", "map.nc"):
        shutil.copy(small_fit_path, folder / name)
    for name in ("mine.stan", "model.stan"):
        shutil.copy(snowstan.stan_file(), folder / name)
    ring = [[-120, -82], [-110, -82], [-110, -80], [-120, -82]]
    (folder / "area.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    manifest.write(folder, small_fit.spec, {})
    (folder / "data.json").write_text("{}")
    (folder / "draws").mkdir()
    (folder / "draws/chain.csv").write_text("# method = sample\n# data\n#   file = data.json\n")
    return folder


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_that_names_a_file_is_tried(command):
    assert command in USES, "List the new command's outputs and inputs above."
    outputs, lines = USES[command]
    parser = argparse.ArgumentParser()
    importlib.import_module(f"snowstan.cli.{command}").configure(parser)
    options = {
        action.option_strings[0]
        for action in parser._actions
        if action.option_strings and NAMES_A_FILE.fullmatch(str(action.metavar))
    }
    assert options <= {*outputs, *" ".join(lines).split()}


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
@pytest.mark.parametrize("command", [name for name in COMMANDS if all(USES.get(name, [None]))])
def test_an_output_that_is_an_input_is_refused(command, files, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(compiling, "get_cmdstan", lambda: pytest.fail("it went on to compile"))
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "inputs"))
    outputs, lines = USES[command]
    for line in lines:
        inputs = [Path(word) for word in re.split("[ ;]+", line) if Path(word).is_file()]
        assert inputs
        for number, given in enumerate(inputs):
            for option, suffix in outputs.items():
                # A link, so that the output has a suffix that the command takes.
                (link := Path(f"output{number}{suffix}")).unlink(missing_ok=True)
                link.symlink_to(given)
                words = [command, *line.partition(";")[0].split(), option, str(link)]
                assert main(words) == 2, words
                said = capsys.readouterr().err
                assert ("is an input" if suffix else "it is a file") in said, (words, given)
                assert given.read_bytes() == (files / given).read_bytes()
