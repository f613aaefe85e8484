"""The climate that each command gives to cores without one. Nothing is sampled."""

import importlib

import numpy as np
import pandas as pd
import pytest
from reader_samples import survey

from snowstan import read_climate
from snowstan.cli import main

ROWS, CORES = survey(["A", "B", "C", "D"])
CLIMATE = ["temperature_c", "smb_m_we"]
BUILT_IN = read_climate("builtin").at(CORES["lat"], CORES["lon"])
REGIONAL = ["--prior", "antarctica"]


class Reached(Exception):
    """Carries the cores that a command handed on."""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The cores that a command would fit, or its exit status if it stops before that."""
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("m.csv", index=False)

    def stop(cores, *_, **__):
        raise Reached(cores)

    def cores_of(command, table, *flags):
        monkeypatch.setattr(importlib.import_module(f"snowstan.cli.{command}"), command, stop)
        table.to_csv("c.csv", index=False)
        try:
            return main([command, "m.csv", "--cores", "c.csv", "--out", "out.nc", *flags])
        except Reached as reached:
            return reached.args[0]

    return cores_of


@pytest.mark.parametrize("command", ["fit", "export", "compare", "crossval"])
@pytest.mark.parametrize("flags", [["--climate", "builtin"], REGIONAL])
def test_the_built_in_climate_is_taken_and_named(run, capsys, command, flags):
    cores = run(command, CORES.drop(columns=CLIMATE), *flags)
    np.testing.assert_allclose(cores.table[CLIMATE], BUILT_IN)
    assert "built in" in capsys.readouterr().err and "built in" in " ".join(cores.notes)


def test_another_prior_only_offers_it(run, capsys):
    assert run("fit", CORES.drop(columns=CLIMATE)) == 2
    assert "--climate builtin" in capsys.readouterr().err


def test_the_table_comes_first_and_then_the_users_file(run):
    CORES[["lat", "lon"]].assign(smb_m_we=0.1).to_csv("smb.csv", index=False)
    own = CORES.assign(temperature_c=[-31, None, -29, -53], smb_m_we=[0.2, None, 0.3, 0.03])
    cores = run("fit", own, *REGIONAL, "--climate", "smb.csv")
    filled = pd.Series({"temperature_c": BUILT_IN["temperature_c"][1], "smb_m_we": 0.1})
    np.testing.assert_allclose(cores.table[CLIMATE], own[CLIMATE].fillna(filled))
    (note,) = (note for note in cores.notes if "built in" in note)
    assert "1 of 4 rows (B)" in note and "SMB: smb.csv" in note


def test_a_default_that_is_not_needed_goes_unmentioned(run):
    cores = run("fit", CORES, *REGIONAL)
    pd.testing.assert_frame_equal(cores.table[CLIMATE], CORES[CLIMATE])
    assert not any("climate" in note for note in cores.notes)


def test_a_core_off_the_firn_is_named(run, capsys):
    at_sea = CORES.drop(columns=CLIMATE).assign(lat=[-79.5, -66, -77.75, -75.1])
    assert run("fit", at_sea, *REGIONAL) == 2
    assert "core 'B' (row 3), -66, -120, is in the sea" in capsys.readouterr().err
