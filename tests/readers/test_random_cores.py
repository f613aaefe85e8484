"""Simulated cores in random units, directions and layouts give the truth, or a refusal whose
advice leads to it. Never another answer."""

import re
from collections import Counter

import numpy as np
import pytest
from reader_samples import one_core

from snowstan.base.errors import InputError

PER_METRE = {"m": 1, "cm": 100, "mm": 1000, "ft": 1 / 0.3048}
KINDS = {
    "dry": (3, 200),
    "lenses": (3, 120),
    "icy foot": (2, 30),
    "snow on ice": (0.5, 10),
    "ice": (0.5, 20),
    "pit": (0.4, 3),
    "lower part": (10, 150),
}


def simulate(rng, kind):
    """Tops, bottoms and densities."""
    length = np.exp(rng.uniform(*np.log(KINDS[kind])))
    start = length * rng.uniform(0.3, 0.7) * (kind == "lower part")
    edges = np.linspace(start, length, rng.choice([3, 5, 8, 20, 60]) + 1).round(3)
    depth = (edges[1:] + edges[:-1]) / 2
    rho = 917 - (917 - rng.uniform(320, 420)) * np.exp(-depth / rng.uniform(25, 60))
    if kind == "pit":
        rho = np.interp(depth, [0, length], [rng.uniform(100, 380), rng.uniform(300, 520)])
    share = {"lenses": rng.uniform(0.05, 0.5), "ice": 1}.get(kind, 0)
    if kind in ("icy foot", "snow on ice"):
        share = (depth > length * rng.uniform(0.1, 0.8)) * (0.75 if kind == "icy foot" else 1)
    rho = np.where(rng.random(len(depth)) < share, rng.uniform(820, 910), rho)
    return edges[:-1], edges[1:], (rho + rng.normal(0, 12, len(rho))).round(1)


def write(rng, path, top, bottom, rho):
    """Write a core in some way. Returns the options that are true of the file."""
    form = rng.choice(["middle", "edges", "length"], p=[0.5, 0.35, 0.15])
    way = rng.choice(["down", "negative", "height", "named height"], p=[0.55, 0.15, 0.15, 0.15])
    if "height" in way and (form != "edges" or top[0] > 0):
        way = "down"
    header = form == "length" or way == "named height" or rng.random() < 0.7
    labelled = header and rng.random() < 0.4
    # Unlabelled mm and feet look like other cores' cm and m, which the manual says.
    units = str(rng.choice(list(PER_METRE) if labelled else ["m", "cm"]))

    def level(depth):
        return bottom[-1] - depth if "height" in way else -depth if way == "negative" else depth

    columns = {
        "middle": {"Depth": level((top + bottom) / 2)},
        "edges": {"Top": level(top), "Bottom": level(bottom)},
        "length": {"Top": level(top), "Length": bottom - top},
    }[form]
    ending = " height" * (way == "named height") + f" ({units})" * labelled
    columns = {name + ending: values * PER_METRE[units] for name, values in columns.items()}
    grams = rng.choice([1, 1000])
    ending = rng.choice(["", " [kg/m3]" if grams == 1 else " [g/cm3]"])
    if header and rng.random() < 0.2:
        columns |= {f"rho {tag}{ending}": (rho + off) / grams for tag, off in (("A", 7), ("B", -7))}
    else:
        columns[rng.choice(["Density", "Weighed density"]) + ending] = rho / grams
    rows = np.column_stack(list(columns.values()))[:: rng.choice([1, -1])]
    separator = rng.choice([",", ";", "\t"] if header else [",", " ", "\t"])
    lines = [separator.join(f"{value:.9g}" for value in row) for row in rows]
    if header:
        above = [[], ["Simulated core"], [f"Core{separator * (len(columns) - 1)}"]][rng.integers(3)]
        lines = [*above, separator.join(columns), *lines]
    path.write_text("\n".join(lines))
    order = ["depth", "density"] if form == "middle" else ["top", "bottom", "density"]
    return {
        "--depth-units": {"depth_units": units},
        "--heights": {"heights": True} if "height" in way else None,
        "--column": None if header else {"columns": {r: i + 1 for i, r in enumerate(order)}},
    }


def outcome(seed, path):
    """The kind of core, and whether it was read without advice."""
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(list(KINDS)))
    top, bottom, rho = simulate(rng, kind)
    true, options = write(rng, path, top, bottom, rho), {}
    while True:
        try:
            rows = one_core(path, keep_runs=True, **options).measurements
            break
        except InputError as error:
            advised = re.search("--[a-z-]+", str(error))
            remedy = true.pop(advised[0], None) if advised else None
            assert remedy, f"seed {seed}, {kind}: {error}"
            options |= remedy
    found = rows[["depth_m", "density_kg_m3"]].to_numpy().T
    expected = [(top + bottom) / 2, rho]
    np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=f"seed {seed}, {kind}")
    return kind, "depth_units" not in options


@pytest.mark.parametrize("block", range(3))
def test_the_truth_or_advice_that_leads_to_it(tmp_path, block):
    counts = Counter(
        outcome(seed, tmp_path / "a.txt") for seed in range(70 * block, 70 * block + 70)
    )
    # A reader that always asked would pass the rest.
    assert sum(count for (_, unasked), count in counts.items() if unasked) > 0.7 * counts.total()


@pytest.mark.parametrize("seed", range(25))
def test_one_stray_depth_never_changes_the_unit_of_the_rest(seed):
    rng = np.random.default_rng(seed)
    top, _, rho = simulate(rng, str(rng.choice(["dry", "lower part", "pit"])))
    depth, row = top + 0.05, rng.integers(len(top))
    written = depth * rng.choice([1, 100])
    written[row] *= rng.choice([10, 100])
    try:
        rows = one_core({"depth": written, "density": rho}).measurements
    except InputError as error:
        assert re.search(rf"--depth-units|row {row + 1}\b", str(error))
    else:
        assert np.isin(np.delete(depth, row).round(6), rows["depth_m"].round(6)).all()
