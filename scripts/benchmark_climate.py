"""Time the mean of a simulated 40-year monthly grid, and the refusal of files above the limits.

    python scripts/benchmark_climate.py [--side 700]

Each reading runs in a new process, so that its peak memory is its own. The grid takes 2 GB of disk.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
from benchmark_sumup import in_new_process

from snowstan.base.errors import InputError
from snowstan.climate import read_climate
from snowstan.readers import read_sites
from snowstan.readers.formats.vector import MOST_FEATURES, MOST_VECTOR_BYTES

EDGES = pd.date_range("1980-01-01", "2020-01-01", freq="MS")
DAYS = (EDGES - EDGES[0]).days.to_numpy()
SEASON = np.cos(2 * np.pi * np.arange(480) / 12)
MONTHS = {"t10m": ("degC", -40 + 10 * SEASON), "smb": ("mm w.e./day", 0.3 + 0.1 * SEASON)}


def write_grid(path: Path, side: int, filled: bool = True) -> None:
    """A grid with 2-D positions, as a regional model writes it. Unfilled, it takes no room."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("time", 480), ("y", side), ("x", side):
            file.createDimension(name, size)
        file.createVariable("time", "f8", ["time"])[:] = DAYS[:-1] + 14
        file["time"].units = "days since 1980-01-01"
        x, y = np.meshgrid(*[np.linspace(-20, 20, side, dtype="f4")] * 2)
        for name, values in ("lat", np.hypot(x, y) - 90), ("lon", np.degrees(np.arctan2(x, y))):
            file.createVariable(name, "f4", ["y", "x"])[:] = values
        for name, (units, values) in MONTHS.items():
            file.createVariable(name, "f4", ["time", "y", "x"], chunksizes=(1, side, side))
            file[name].units = units
            for step, value in enumerate(values if filled else []):
                file[name][step] = np.full((side, side), value, dtype="f4")


def write_vectors(folder: Path) -> None:
    """A file just above each limit. A child inherits its parent's peak, so a child writes them."""
    for title, content in (
        ("too many features", '{"type":"Feature","geometry":null},' * (MOST_FEATURES + 1)),
        ("too many bytes", " " * MOST_VECTOR_BYTES),
    ):
        (folder / f"{title}.geojson").write_text(f'{{"features":[{content}{{}}]}}')


def measure(path: Path) -> tuple[float, float, float, str]:
    """Wall seconds, CPU seconds, the process's peak megabytes, and the outcome."""
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        found = read_climate(path).at(-80, 30) if path.suffix == ".nc" else read_sites(path)
        outcome = ", ".join(f"{value:.5f}" for value in found.iloc[0, -2:])
    except InputError as error:
        outcome = f"refused: {str(error).replace(str(path), path.name)}"
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return wall, cpu, peak / (1e6 if sys.platform == "darwin" else 1e3), outcome


def main() -> None:
    """Print each file's time, memory and outcome."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=700, help="cells along each side of the grid")
    side = parser.parse_args().side
    temperature, smb = (np.average(each, weights=np.diff(DAYS)) for _, each in MONTHS.values())
    print(f"The simulated grid's true means: {temperature:.5f}, {smb * 0.36525:.5f}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        in_new_process(write_grid, folder / "monthly.nc", side)
        in_new_process(write_grid, folder / "too many values.nc", 2100, False)
        in_new_process(write_vectors, folder)
        for path in sorted(folder.iterdir()):
            wall, cpu, peak, outcome = in_new_process(measure, path)
            print(f"{path.name}, {path.stat().st_size / 1e6:,.0f} MB:")
            print(f"  {wall:.1f} s wall, {cpu:.1f} s CPU, peak {peak:.0f} MB, {outcome}")


if __name__ == "__main__":
    main()
