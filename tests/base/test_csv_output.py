import csv
import io
import random

import numpy as np
import pandas as pd
import pytest
from reader_samples import PLACE, assert_is_survey, read, survey

from snowstan.base.csv_output import guard, unguard, write_csv
from snowstan.readers import read_sites


def test_no_text_is_a_formula_and_every_name_comes_back(tmp_path):
    names = [
        "=1+1",
        "+x",
        "-2+3",
        "@SUM(A1)",
        "'=1",
        "'t",
        "-5",
        "#1",
        "# b",
        'a,"b"',
        "a;=1",
        "a\nb",
    ]
    write_csv(pd.DataFrame({"site": names, **PLACE, "=A1": " \t=1"}), tmp_path / "sites.csv")
    with (tmp_path / "sites.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell.lstrip() for row in csv.reader(file) for cell in row]
    risky = {cell for cell in cells if cell.startswith(("=", "+", "-", "@"))}
    assert risky == {"-5", "-79.5", "-112.1", "-30.0"}
    assert read_sites(tmp_path / "sites.csv")["site"].tolist() == names


def test_the_guard_can_always_be_undone():
    rng = random.Random(1)
    for _ in range(3000):
        text = "".join(rng.choices("'=+-@ \t\r1.ae", k=rng.randrange(5)))
        assert unguard(guard(text)) == text


def test_cores_survive_being_written(tmp_path):
    cores = read(*survey())
    write_csv(cores.table, tmp_path / "c.csv")
    write_csv(cores.measurements, tmp_path / "m.csv")
    assert_is_survey(read(tmp_path / "m.csv", tmp_path / "c.csv"))


def test_numbers_read_back_exactly(capsys):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=50) * 10.0 ** rng.integers(-30, 30, 50)})
    frame = frame.assign(n=range(50), flag=frame["x"] > 0, gap=frame["x"].where(frame["x"] > 0))
    write_csv(iter([frame[:20], frame[20:20], frame[20:]]))
    exactly = dict.fromkeys(("x", "gap"), lambda text: float(text or "nan"))
    back = pd.read_csv(io.StringIO(capsys.readouterr().out), converters=exactly)
    pd.testing.assert_frame_equal(back, frame, check_exact=True)


def test_decimals_by_column(capsys):
    frame = pd.DataFrame({"a": [-0.001, 2.346], "b": np.float32([0.1, np.nan]), "c": [1.0, True]})
    write_csv(frame, decimals={"a": 2})
    assert capsys.readouterr().out == "a,b,c\n0.0,0.1,1.0\n2.35,,True\n"


def test_a_failure_leaves_the_earlier_file(tmp_path):
    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(ValueError, match="same columns"):
        write_csv([pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1]})], tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("decimals", [0, 2, 5, 9])
@pytest.mark.parametrize("odd", [0, -1.5, 3e-5, 1e17, np.inf, np.nan])
def test_rounded_numbers_print_as_pythons(decimals, odd, capsys):
    values = np.r_[odd, 7, 0.1, 10 ** np.random.default_rng(0).uniform(-3, 8, 500)]
    write_csv(pd.DataFrame({"é": "ü", "x": values}), decimals=decimals)
    texts = ["" if np.isnan(value) else str(value) for value in values.round(decimals).tolist()]
    assert capsys.readouterr().out.splitlines() == ["é,x", *(f"ü,{text}" for text in texts)]
