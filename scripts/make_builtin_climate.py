"""Remake the built-in climate, and score it on cells that were left out of its fit.

    python scripts/make_builtin_climate.py ../shared/data

The folder needs climate/greenland.csv and climate/antarctica.csv, with lat, lon, temperature_c and
smb_m_we for each cell of a grid that has firn. Cells without firn are the rest of that grid.

Each cell is left out once, in five folds. Folds of single cells test the surfaces as they are used,
between cells. Folds of 3 by 3 blocks are harder, since the nearest cells are gone too.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import CRS
from scipy import ndimage, sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu
from scipy.special import expit

from snowstan.climate import builtin
from snowstan.climate.builtin import FIRN, Surface
from snowstan.climate.units import SMB, TEMPERATURE
from snowstan.physics.polar import to_lat_lon, to_xy

# The projection and the cell's side in km of each table's own grid.
GRIDS = {"greenland": (3413, 10), "antarctica": (3412, 25)}
KNOTS_KM = {"greenland": 50, "antarctica": 130}
FIRN_KNOTS_KM = {"greenland": 25, "antarctica": 65}
MARGIN_KM, NEAR_KM = 200, 100
FOLDS, SEED = 5, 1
SMOOTHING, FIRN_SMOOTHING = 0.003, 0.003
OUT = Path(builtin.__file__).parents[1] / "builtin" / "climate.npz"


def whole_grid(table, name):
    """Every cell of a table's grid out to a margin, with `km` from the nearest cell of the other
    kind. Those that the table lacks have no firn."""
    crs, side = CRS.from_epsg(GRIDS[name][0]), 1000 * GRIDS[name][1]
    xy = np.array(to_xy(table["lat"], table["lon"], crs))
    margin = round(1000 * MARGIN_KM / side)
    corner = xy.min(axis=1, keepdims=True) - margin * side
    steps = (xy - corner) / side
    if np.abs(steps - steps.round()).max() > 0.05:
        raise SystemExit(f"The cells of {name} are not on a grid of {side} m in {crs}.")
    column, row = steps.round().astype(int)
    firn = np.zeros((row.max() + margin + 1, column.max() + margin + 1), dtype=bool)
    firn[row, column] = True
    cells = pd.DataFrame(np.argwhere(np.ones_like(firn)), columns=["row", "column"])
    lat, lon = to_lat_lon(*(corner + side * cells[["column", "row"]].to_numpy().T), crs)
    cells["x"], cells["y"] = to_xy(lat, lon, CRS.from_epsg(builtin.EPSG[name]))
    apart = ndimage.distance_transform_edt(firn) + ndimage.distance_transform_edt(~firn)
    cells[FIRN], cells["km"] = firn.ravel(), apart.ravel() * side / 1000
    at = np.ravel_multi_index((row, column), firn.shape)
    cells.loc[at, TEMPERATURE] = table[TEMPERATURE].to_numpy()
    cells.loc[at, SMB] = np.log(table[SMB].to_numpy())
    return cells


def blank_surface(cells, knots_km):
    """A surface of zeros whose knots just cover the cells."""
    spacing = 1000.0 * knots_km
    first = np.floor(cells[["y", "x"]].min().to_numpy() / spacing) - 1
    last = np.ceil(cells[["y", "x"]].max().to_numpy() / spacing) + 1
    shape = (last - first + 1).astype(int)
    return Surface(np.zeros(shape), first[1] * spacing, first[0] * spacing, spacing)


def design(surface, cells):
    """A row of the basis functions' values for each cell."""
    rows, columns = surface.coefficients.shape

    def basis(values, first, count):
        knots = first + surface.spacing * np.arange(-2, count + 2)
        matrix = BSpline.design_matrix(values.to_numpy(), knots, 3)
        return matrix.data.reshape(-1, 4), matrix.indices.reshape(-1, 4)

    by_y, row = basis(cells["y"], surface.y0, rows)
    by_x, column = basis(cells["x"], surface.x0, columns)
    values = (by_y[:, :, None] * by_x[:, None]).ravel()
    at = (row[:, :, None] * columns + column[:, None]).ravel()
    return sparse.csr_array(
        (values, at, 16 * np.arange(len(cells) + 1)), (len(cells), rows * columns)
    )


def roughness(surface):
    """The sum of squared differences between neighbouring coefficients, as a matrix. Beyond the
    cells it levels the surface off, where a ridge would pull it to a mean."""
    rows, columns = surface.coefficients.shape
    down, across = (sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in (rows, columns))
    return sparse.kronsum(across.T @ across, down.T @ down)


def solve(matrix, target):
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(target)


def least_squares(basis, values, penalty):
    return solve(basis.T @ basis + SMOOTHING * penalty, basis.T @ values)


def logistic(basis, values, penalty):
    """Penalised logistic regression, by Newton's method."""
    coefficients = np.zeros(basis.shape[1])
    for _ in range(50):
        chance = expit(basis @ coefficients)
        slope = basis.T @ (values - chance) - FIRN_SMOOTHING * penalty @ coefficients
        curvature = basis.T @ sparse.diags(chance * (1 - chance)) @ basis
        step = solve(curvature + FIRN_SMOOTHING * penalty, slope)
        coefficients += step
        if slope @ step < 0.01:
            return coefficients
    raise SystemExit("The logistic regression did not converge.")


def estimate(cells, key, blank, block_sides=(1, 3)):
    """The surface from all the cells, and for each side of block their values when left out."""
    basis, penalty, values = design(blank, cells), roughness(blank), cells[key].to_numpy(float)
    fit = logistic if key == FIRN else least_squares
    left_out = {}
    for side in block_sides:
        block = (cells[["row", "column"]] // side).groupby(["row", "column"]).ngroup().to_numpy()
        fold = np.random.default_rng(SEED).permutation(block.max() + 1)[block] % FOLDS
        left_out[side] = np.empty(len(cells))
        for out in (fold == number for number in range(FOLDS)):
            left_out[side][out] = basis[out] @ fit(basis[~out], values[~out], penalty)
    coefficients = fit(basis, values, penalty).reshape(blank.coefficients.shape)
    return replace(blank, coefficients=coefficients), left_out


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def surfaces_of(table, name):
    """An ice sheet's three surfaces. Prints their scores."""
    cells, side_km = whole_grid(table, name), GRIDS[name][1]
    firn = cells[cells[FIRN]]
    surfaces = {}
    for key, units, scale in (TEMPERATURE, " °C", 1), (SMB, "%", 100):
        surface, left_out = estimate(firn, key, blank_surface(cells, KNOTS_KM[name]))
        errors = {side: values - firn[key].to_numpy() for side, values in left_out.items()}
        surfaces[key] = replace(surface, residual_sd=rms(errors[1]))
        for side, error in errors.items():
            error = scale * (np.expm1(error) if key == SMB else error)
            print(
                f"{name}, {key}, blocks of {side} left out: RMS {rms(error):.2f}{units} at "
                f"{len(firn):,} cells, {rms(error[firn['km'] <= side_km]):.2f}{units} at those on "
                f"the firn's edge; worst {np.abs(error).max():.1f}{units}"
            )
    surfaces[FIRN], left_out = estimate(cells, FIRN, blank_surface(cells, FIRN_KNOTS_KM[name]))
    groups = {
        "with firn": cells[FIRN],
        f"without, within {NEAR_KM} km of it": ~cells[FIRN] & (cells["km"] <= NEAR_KM),
        "of both those kinds": cells[FIRN] | (cells["km"] <= NEAR_KM),
        "on either side of the edge": cells["km"] <= side_km,
    }
    for side, odds in left_out.items():
        right = (odds > 0) == cells[FIRN]
        scores = (f"{right[at].mean():.1%} of {at.sum():,} {what}" for what, at in groups.items())
        print(f"{name}, firn, blocks of {side} left out: right at {'; '.join(scores)}")
    return surfaces


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds climate/")
    parser.add_argument("--out", type=Path, default=OUT)
    args = parser.parse_args()
    arrays = {}
    for name in builtin.ICE_SHEETS:
        table = pd.read_csv(args.data / "climate" / f"{name}.csv")
        for key, surface in surfaces_of(table, name).items():
            # A multiple of a power of two has trailing zeros, which compress away.
            step = 2.0**-4 if key == FIRN else 2.0**-10
            arrays[f"{name}.{key}"] = (np.round(surface.coefficients / step) * step).astype("f4")
            layout = surface.x0, surface.y0, surface.spacing, surface.residual_sd
            arrays[f"{name}.{key}.layout"] = np.array(layout)
    np.savez_compressed(args.out, **arrays)
    print(f"Wrote {args.out}: {args.out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
