"""A small simulated survey, and SUMup's layouts of it, for the readers' tests."""

import warnings

import numpy as np
import pandas as pd

from snowstan.base.errors import SnowstanWarning
from snowstan.readers import read_cores

NAMES = ["NA", "007", "=1+1", "Dôme C"]
PLACE = {"lat": -79.5, "lon": -112.1, "temperature_c": -30.0, "smb_m_we": 0.2}


def firn(depth, seed=0, noise=12.0):
    rng = np.random.default_rng(seed)
    return np.round(917 - 560 * np.exp(-depth / 40) + rng.normal(0, noise, np.shape(depth)), 1)


def survey(names=NAMES):
    """Measurements and cores: a 2 m pit and three cores, each of 20 sections."""
    cores = pd.DataFrame(
        {
            "core": names,
            "campaign": ["pits", "cores", "cores", "cores"],
            "lat": [-79.5, -80.25, -77.75, -75.1],
            "lon": [-112.5, -120.0, -95.25, 123.35],
            "temperature_c": [-30.5, -27.0, -28.25, -54.5],
            "smb_m_we": [0.21, 0.135, 0.34, 0.026],
        }
    )
    parts = []
    for seed, (name, length) in enumerate(zip(names, (0.1, 1.0, 2.5, 5.0), strict=True)):
        top = np.round(np.arange(20) * length, 6)
        rho = firn(top + length / 2, seed)
        columns = {"top_m": top, "bottom_m": np.round(top + length, 6), "density_kg_m3": rho}
        parts.append(pd.DataFrame({"core": name, **columns}))
    return pd.concat(parts, ignore_index=True), cores


def read(*sources, **options):
    """`read_cores` without its warnings, which the notes repeat."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SnowstanWarning)
        return read_cores(*sources, **options)


def one_core(source, **options):
    """The cores from one profile, given as a path or as columns."""
    return read(source, {"core": "A", **PLACE}, **options)


def notes(cores):
    return "\n".join(cores.notes)


def assert_is_survey(cores):
    rows, table = survey()
    for found, wanted in (cores.table, table), (cores.measurements, rows):
        assert len(found) == len(wanted)
        for name, column in wanted.items():
            if column.dtype.kind == "f":
                np.testing.assert_allclose(found[name], column, rtol=0, atol=1e-9, err_msg=name)
            else:
                assert found[name].tolist() == column.tolist()
    middle = (rows["top_m"] + rows["bottom_m"]) / 2
    np.testing.assert_allclose(cores.measurements["depth_m"], middle, rtol=0, atol=1e-9)


def assert_valid(cores):
    """Everything that the model relies on."""
    table, rows = cores.table, cores.measurements
    assert table["core"].is_unique
    assert all(isinstance(text, str) and text for text in [*table["core"], *table["campaign"]])
    assert table["lat"].between(-90, 90).all() and table["lon"].between(-180, 180).all()
    assert table["temperature_c"].between(-90, 10).all()
    assert ((table["smb_m_we"] > 0) & (table["smb_m_we"] <= 15)).all()
    assert rows["core"].unique().tolist() == table["core"].tolist()
    assert (np.diff(cores.core_index()) >= 0).all()
    assert rows.groupby("core")["depth_m"].is_monotonic_increasing.all()
    assert rows["depth_m"].between(0, 10_000).all()
    assert rows["density_kg_m3"].between(10, 1500).all()
    assert rows["top_m"].isna().equals(rows["bottom_m"].isna())
    assert not (rows["top_m"] > rows["bottom_m"]).any()
    assert np.isfinite(cores.section_length()).all()


class FlatClimate:
    """-40 °C and 0.1 m w.e. south of 76° S, and nothing north of it."""

    description = "a flat climate"

    def at(self, lat, lon):
        inside = np.where(np.asarray(lat) < -76, 1.0, np.nan)
        return pd.DataFrame({"temperature_c": -40 * inside, "smb_m_we": 0.1 * inside})


def sumup_rows():
    """The survey in the columns of SUMup's 2024 release, with its climate added."""
    rows, cores = survey()
    rows = rows.merge(cores.assign(key=[11, 12, 13, 14], reference=[5, 7, 7, 9]), on="core")
    return pd.DataFrame(
        {
            "profile_key": rows["key"],
            "reference_key": rows["reference"],
            "method_key": 4,
            "timestamp": "2010-12-15",
            "latitude": rows["lat"],
            "longitude": rows["lon"],
            "elevation": 1800,
            "start_depth": rows["top_m"],
            "stop_depth": rows["bottom_m"],
            "midpoint": ((rows["top_m"] + rows["bottom_m"]) / 2).round(6),
            "density": rows["density_kg_m3"],
            "error": np.nan,
            "temperature_c": rows["temperature_c"],
            "smb_m_we": rows["smb_m_we"],
        }
    )


REFERENCES = {
    "key": [5, 7, 9],
    "reference": ["Simulated megadune pits", '"SEAT", simulated cores', "Simulated dôme core"],
    "reference_short": ["Pits", "Traverse", "Dôme"],
}


def write_sumup_csv(folder, rows=None, year=2024):
    rows = sumup_rows() if rows is None else rows
    word, names = ("name", "names") if year == 2025 else ("profile", "profile_names")
    stem = f"SUMup_{year}_density"
    path = folder / f"{stem}_antarctica.csv"
    rows.rename(columns={"profile_key": f"{word}_key"}).to_csv(path, index=False)
    for ending, columns in (
        (names, {"key": [11, 12, 13, 14], word: NAMES}),
        ("references", REFERENCES),
    ):
        pd.DataFrame(columns).to_csv(folder / f"{stem}_{ending}.tsv", sep="\t", index=False)
    return path
