"""`snowstan radar`, and what `snowstan predict` shares with it, on simulated places."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from built_fits import places

import snowstan
from snowstan.cli import main
from snowstan.prediction import tables

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
LINE = places(np.linspace(-82, -82.01, 5), -110.0, -30.12345, trace=["01", "02", "03", "04", "05"])


@pytest.fixture
def run(small_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snowstan.cli.predict.load", lambda _: small_fit)
    LINE.assign(twt_ns=[200, 205, None, 210, 190]).to_csv("line.csv", index=False)

    def command_line(text, status=0):
        command, *options = text.split()
        assert main([command, "fit.nc", *options, "--draws", "100"]) == status
        return capsys.readouterr()

    return command_line


def test_the_file_holds_pythons_values_after_the_users_own(run, small_fit):
    said = run("radar --picks line.csv --age 50 --age-sd 2 --twt-sd 1.5 --out out.csv --plot a.svg")
    expected = snowstan.radar(small_fit, "line.csv", age=50, age_sd=2, twt_sd=1.5, draws=100)
    pd.testing.assert_frame_equal(
        pd.read_csv("out.csv", dtype={"trace": str}), expected, atol=6e-4, check_dtype=False
    )
    own, written = (Path(name).read_text().splitlines() for name in ("line.csv", "out.csv"))
    assert all(map(str.startswith, written, own))
    assert f"over 4 picks: {expected.attrs['line_means'][0]['median']:.4g} m w.e./yr" in said.out
    assert "an SMB of 0.2 " in said.out and "simulated cores" in said.err
    assert "Accumulation" in Path("a.svg").read_text("utf-8")


def test_standard_output_is_the_table_alone(run):
    said = run("radar --picks line.csv --age 50")
    assert len(said.out.splitlines()) == 6
    assert "Mean accumulation" in said.err and "ages are taken as exact" in said.err


def test_the_figure_shows_each_reflector_and_breaks_at_its_gaps(small_fit):
    line = places(np.linspace(-82, -82.1, 60), -110.0)
    rows = [
        line.assign(layer="a", twt_ns=100).drop(range(20, 40)),
        line.assign(layer="b", twt_ns=300),
    ]
    found = snowstan.radar(small_fit, pd.concat(rows), age=[22, np.nan], draws=100)
    depth, accumulation, age = snowstan.plots.plot_radar(found).axes
    upper, lower = (each.get_ydata() for each in depth.lines[::2])
    assert np.flatnonzero(np.isnan(upper)).tolist() == [20] and depth.yaxis_inverted()
    np.testing.assert_allclose(lower, found["depth_m_median"][40:])
    assert np.isfinite(accumulation.lines[0].get_ydata()).sum() == 40
    assert np.isfinite(age.lines[2].get_ydata()).sum() == 60


def test_predict_keeps_the_users_columns_on_request(run, monkeypatch):
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 1)
    monkeypatch.setattr("snowstan.prediction.profiles._VALUES_AT_ONCE", 1)
    LINE.assign(lat=LINE["lat"].mask(LINE.index == 1), mean=1.5).to_csv("line.csv", index=False)
    run(
        "predict --at line.csv --depths 1,2 --out a.csv --derived b.csv --keep-columns "
        "--skip-incomplete"
    )
    for name in ("a.csv", "b.csv"):
        table = pd.read_csv(name, dtype={"trace": str})
        assert list(table)[-4:] == ["temperature_c", "smb_m_we", "trace", "input_mean"]
        assert table["trace"].tolist() == np.repeat(["01", "03", "04", "05"], 2).tolist()
        assert (table["temperature_c"] == -30.12345).all()


def test_predict_takes_the_fits_own_cores_and_draws_one(run, small_fit):
    cores = small_fit.cores.table["core"].tolist()
    run("predict --depths 10 --out a.csv --derived b.csv --horizons 815 --air-content-depth all")
    table = pd.read_csv("b.csv")
    assert table["site"].tolist() == cores
    assert (table["total_air_content_m_q05"] > table["firn_air_content_m_q95"]).all()
    assert (table["age_815_yr_median"] > table["age_yr_median"]).all()
    run(f"predict --core {cores[2]} --out a.csv --plot core.svg")
    assert set(pd.read_csv("a.csv")["site"]) == {cores[2]}
    assert cores[2] in Path("core.svg").read_text("utf-8")


def test_one_sites_text_can_have_a_figure(run):
    text = run("predict --lat -82 --lon -110 --horizons 815 --plot a.png").out
    assert "Depth of 815 kg/m³" in text and "Air content of the whole column" in text
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("radar --picks line.csv --out line.csv", "would be lost"),
        ("radar --picks line.csv --out a.csv --plot a.txt", "must end in"),
        ("radar --picks line.csv --out a.tif", "written as CSV"),
        ("predict --at line.csv --out a.nc", "written as CSV"),
        ("predict --at line.csv --out a.csv --derived b.csv.GZ", "written as CSV"),
        ("radar --picks line.csv --out a.csv --age 0", "above 0"),
        ("radar --picks line.csv --out a.csv --column twt=3 --twt-units ns", "is negative"),
        ("predict --core nowhere --out a.csv", "has no core 'nowhere'"),
        ("predict --core A --at line.csv", "--core"),
        ("predict --keep-columns", "describes a table"),
        ("predict --at line.csv --keep-columns --format paipr", "no room"),
        ("predict --at line.csv --out a.csv --horizons 815", "--derived"),
        ("predict --at line.csv --out a.csv --plot a.txt", "must end in"),
    ],
)
def test_bad_usage_gets_one_message_and_writes_nothing(run, tmp_path, text, words):
    (message,) = run(text, status=2).err.splitlines()
    assert words in message
    assert [path.name for path in tmp_path.iterdir()] == ["line.csv"]
