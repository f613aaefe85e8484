"""Whatever the input, the readers give valid tables or raise `InputError`."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from reader_samples import assert_valid, sumup_rows, survey

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.readers import read_cores, read_points, read_sites
from snowstan.readers.checking import check

ROWS, CORES = survey()
ROWS = ROWS.groupby("core").head(4)
ODD_TEXT = [
    *',;\t |"#%-.\n\r\0=()',
    *(
        "",
        "NA",
        "nan",
        "inf",
        "1e400",
        "1e308",
        "-1e308",
        "1e-320",
        "9" * 400,
        "-9999",
        "0",
        "True",
    ),
    *("1,5", "1,250", "79°28'S", "é", "²", "/*", "*/", "\ufeff", "\u2028", "#N/A"),
    *("core", "depth", "density", "lat", "file", "(cm)", "length", "reference", "site", "sheet"),
]
ODD_VALUES = [
    None,
    pd.NA,
    pd.NaT,
    np.inf,
    10**400,
    True,
    1j,
    b"\xff",
    [1],
    pd.Timestamp(2020, 1, 1),
]
TABLES = {
    "rows": ROWS,
    "cores": CORES,
    "everything": ROWS.merge(CORES, on="core"),
    "sumup": sumup_rows().groupby("profile_key").head(4),
    "profile": ROWS[ROWS["core"] == "Dôme C"].iloc[:, 2:].set_axis(["depth", "rho"], axis=1),
}


def damaged_frame(frame, rng, values):
    frame = frame.copy()
    for _ in range(rng.randint(0, 2)):
        column, kind = rng.randrange(frame.shape[1]), rng.randrange(7)
        if kind < 3 and len(frame):
            cells = frame.iloc[:, column].tolist()
            for row in range(len(cells)) if kind == 0 else [rng.randrange(len(cells))]:
                cells[row] = rng.choice(values)
            frame.isetitem(column, pd.Series(cells, index=frame.index, dtype=object))
        elif kind == 3:
            names = list(frame.columns)
            names[column] = rng.choice([*ODD_TEXT, *names])
            frame.columns = names
        elif kind == 4 and frame.shape[1] > 1:
            frame = frame.iloc[:, [i for i in range(frame.shape[1]) if i != column]]
        elif kind == 5 and frame.dtypes.iloc[column].kind == "f":
            factor = rng.choice([-1, 0, 100, 1e-3, 1e300, np.nan])
            frame.isetitem(column, frame.iloc[:, column] * factor)
        elif len(frame):
            frame = frame.iloc[rng.choices(range(len(frame)), k=rng.randrange(len(frame) + 3))]
    return frame


def damaged_file(frame, rng, path):
    text = damaged_frame(frame, rng, ODD_TEXT).to_csv(
        index=False, sep=rng.choice(",,;\t "), header=rng.random() < 0.9
    )
    for _ in range(rng.choice([0, 0, 1, 3])):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(ODD_TEXT) + text[at + rng.choice([0, 1, 30]) :]
    content = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    path.write_bytes(content[: rng.randrange(len(content) + 1)] if rng.random() < 0.1 else content)
    return path


def try_reading(seed, folder):
    """Whether a damaged table was accepted. Any other exception, or warning, escapes."""
    rng = random.Random(seed)
    name = rng.choice(list(TABLES))
    if rng.random() < 0.3:
        source = damaged_frame(TABLES[name], rng, ODD_TEXT + ODD_VALUES * 3)
    else:
        source = damaged_file(TABLES[name], rng, folder / "table.csv")
    sources = {"rows": (source, CORES), "cores": (ROWS, source), "profile": (source, CORES[:1])}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", SnowstanWarning)
        try:
            if name == "cores" and rng.random() < 0.5:
                points = read_points(source, optional=("temperature_c", "smb_m_we"))
                assert points["lat"].between(-90, 90).all()
                sites = read_sites(source)
                assert sites["site"].is_unique and np.isfinite(sites.iloc[:, 1:5]).all(axis=None)
            elif rng.random() < 0.2:
                assert str(check(source))
            else:
                options = {"resolution": rng.choice([None, 2]), "skip_incomplete": seed % 4 == 0}
                assert_valid(read_cores(*sources.get(name, (source,)), **options))
        except InputError as error:
            assert len(str(error)) < 2000
            return False
    return True


@pytest.mark.parametrize("block", range(4))
def test_damaged_tables_give_valid_results_or_our_error(tmp_path, block):
    accepted = [try_reading(seed, tmp_path) for seed in range(80 * block, 80 * (block + 1))]
    assert 0.1 < np.mean(accepted) < 0.9


def test_a_huge_depth_in_sumup_is_left_out_without_overflow():
    rows = TABLES["sumup"].copy()
    rows.loc[0, "stop_depth"] = 1e308
    with pytest.warns(SnowstanWarning, match="deeper than any ice") as caught:
        assert_valid(read_cores(rows))
    assert len(caught) == 1


def test_damaged_workbooks_give_valid_results_or_our_error(tmp_path):
    path = tmp_path / "book.xlsx"
    TABLES["everything"].to_excel(path, index=False)
    whole, rng, refused = path.read_bytes(), random.Random(1), 0
    for _ in range(30):
        at = rng.randrange(len(whole))
        path.write_bytes(whole[:at] + rng.randbytes(4) + whole[at + 4 :])
        try:
            assert_valid(read_cores(path))
        except InputError:
            refused += 1
    assert refused > 5
