"""Time `read_cores` against `pandas.read_csv` on a simulated file in SUMup's 2024 layout.

    python scripts/benchmark_sumup.py [--rows 730000]

Each reading runs in a new process, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from snowstan.base.csv_output import write_csv
from snowstan.readers import read_cores

PROFILES = 2000
REFERENCES = 60


def write_simulated(path: Path, rows: int) -> None:
    """Ten cores that hold two thirds of the rows, many short ones, and the two sidecars."""
    rng = np.random.default_rng(1)
    share = np.r_[np.full(10, 1 / 15), np.full(PROFILES - 10, 1 / 3 / (PROFILES - 10))]
    counts = rng.multinomial(rows, share)
    key = np.repeat(np.arange(PROFILES), counts)
    step = np.where(key < 10, 0.002, 0.1)
    top = np.concatenate([np.arange(count) for count in counts]) * step
    density = 917 - 560 * np.exp(-top / 40) + rng.normal(0, 15, rows)
    columns = {
        "profile_key": key + 1,
        "reference_key": key % REFERENCES + 1,
        "method_key": 4,
        "timestamp": "2010-12-15",
        "latitude": rng.uniform(-88, -70, PROFILES)[key],
        "longitude": rng.uniform(-180, 180, PROFILES)[key],
        "elevation": 2500,
        "start_depth": top,
        "stop_depth": top + step,
        "midpoint": top + step / 2,
        "density": np.where(rng.random(rows) < 0.001, np.nan, density),
        "error": np.nan,
        "temperature_c": rng.uniform(-55, -25, PROFILES)[key],
        "smb_m_we": rng.uniform(0.03, 0.4, PROFILES)[key],
    }
    write_csv(pd.DataFrame(columns), path, decimals=4)
    names = "".join(f"{key}\tSimulated {key}\n" for key in range(1, PROFILES + 1))
    path.with_name("simulated_profile_names.tsv").write_text(f"key\tprofile\n{names}")
    texts = "".join(f"{key}\tSimulated study {key}\tS{key}\n" for key in range(1, REFERENCES + 1))
    header = "key\treference\treference_short\n"
    path.with_name("simulated_references.tsv").write_text(header + texts)


def measure(reader: str, path: Path) -> tuple[float, float, float, int]:
    """Wall seconds, CPU seconds, the process's peak megabytes, and the rows that were read."""
    warnings.simplefilter("ignore")
    wall, cpu = time.perf_counter(), time.process_time()
    frame = pd.read_csv(path) if reader == "pandas.read_csv" else read_cores(path).measurements
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return wall, cpu, peak / (1e6 if sys.platform == "darwin" else 1e3), len(frame)


def in_new_process(function, *arguments):
    """The function's result."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    """Print both readers' times, and the target."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=730_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "simulated_density.csv"
        in_new_process(write_simulated, path, rows)
        print(f"Simulated file: {rows:,} rows, {path.stat().st_size / 1e6:.0f} MB")
        results = {
            reader: in_new_process(measure, reader, path)
            for reader in ("pandas.read_csv", "read_cores")
        }
    for reader, (wall, cpu, peak, count) in results.items():
        print(f"{reader:16} {wall:5.2f} s wall {cpu:5.2f} s CPU {peak:5.0f} MB {count:9,} rows")
    for clock, theirs, ours in zip(("wall", "CPU"), *results.values(), strict=False):
        print(f"{clock}: {ours / theirs:.1f} times pandas; the aim is under {3 * theirs + 1:.2f} s")


if __name__ == "__main__":
    main()
